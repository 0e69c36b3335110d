"""JSON, HDF5 and packed files, and what trackers get wrong."""

import gzip
import json

import numpy as np
import pandas as pd
import pytest

import jaxsd as sd
from jaxsd.text import decode
from tests.support import DATA

UNITS = {"pixel_size": 1, "frame_interval": 1}


def spots(cells=3, frames=20):
    """Every step is 2.5 long."""
    angle = np.cumsum(np.random.default_rng(0).normal(0, 0.2, (cells, frames)), axis=1)
    path = 2.5 * np.cumsum([np.cos(angle), np.sin(angle)], axis=2) + 200 * np.arange(cells)[:, None]
    track, frame = np.indices(angle.shape).reshape(2, -1)
    return pd.DataFrame({"particle": track, "frame": frame, "x": path[0].ravel(), "y": path[1].ravel()})


def by_track(table):
    return [own.drop(columns="particle").to_dict("list") for _, own in table.groupby("particle")]


FORMS = {
    **{form: lambda s, form=form: s.to_json(orient=form) for form in ("columns", "index", "records", "split", "table")},
    "lines": lambda s: s.to_json(orient="records", lines=True),
    "vectors": lambda s: json.dumps(s.to_dict("list"), indent=2),
    "tracks": lambda s: json.dumps({"tracks": by_track(s), "note": "day 2"}),
    "named tracks": lambda s: json.dumps({f"cell {index}": own for index, own in enumerate(by_track(s))}),
    "yupi": lambda s: json.dumps([{"axes": [own["x"], own["y"]], "id": "", "dt": 0.5} for own in by_track(s)]),
    "gzip": lambda s: gzip.compress(s.to_csv().encode()),
    "signed ids": lambda s: s.assign(particle=s.particle - 2).to_csv(),
    "spaces and decimal commas": lambda s: s.to_csv(sep=" ", decimal=",", index=False),
    "SLEAP": lambda s: (
        s.assign(**{"head.x": 2 * s.x, "head.y": s.y})
        .rename(columns={"x": "thorax.x", "y": "thorax.y"})
        .iloc[:, ::-1]
        .to_csv()
    ),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_tracks(form, tmp_path):
    content = FORMS[form](spots())
    (tmp_path / "file").write_bytes(content if isinstance(content, bytes) else content.encode())
    found = sd.read_tracks(tmp_path / "file", **UNITS).summary()
    assert found == pytest.approx({"tracks": 3, "points": 60, "steps": 57, "mean_speed": 2.5})


@pytest.mark.parametrize("name", ["pandas_fixed.h5", "pandas_table.h5"])
def test_the_hdf5_files_of_pandas(name):
    found = sd.read_tracks(DATA / "awkward" / name, **UNITS).summary()
    assert found == pytest.approx({"tracks": 3, "points": 60, "steps": 57, "mean_speed": 2.5})


@pytest.mark.parametrize("content", [b'{"x": [1, 2', b"[" * 100_000, b"\x1f\x8bxx", b'{"a": 1}', b"[[1, 2], [3]]"])
def test_a_broken_container_is_refused(content, tmp_path):
    (tmp_path / "file").write_bytes(content)
    with pytest.raises(sd.InputError):
        sd.read_tracks(tmp_path / "file", **UNITS)


def test_a_packed_file_is_measured_unpacked(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxsd.tracks.read.LARGEST_FILE", 10_000)
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(100_000 * b"1,2\n"))
    with pytest.raises(sd.InputError, match="the limit is"):
        sd.read_tracks(tmp_path / "a.csv.gz")


def test_a_jump_is_left_out_and_a_sudden_swim_is_kept():
    table = spots(10, 40)
    table.loc[(table.particle == 0) & (table.frame > 20), "x"] += 90
    with pytest.warns(sd.JaxsdWarning, match="Left out 1 steps"):
        assert sd.read_tracks(table, **UNITS).summary()["mean_speed"] == pytest.approx(2.5)
    table.loc[(table.particle == 0) & (table.frame > 21), "x"] += 90
    assert sd.read_tracks(table, **UNITS).summary()["steps"] == 390


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("text", ["x,px\n8.25,−1\n", "x (µm),y (µm)\n1,2\n", "# S₀ ± 5%\ns0 = 1", "name = 'Käfer'\n"])
def test_a_few_letters_among_numbers_keep_their_encoding(text, encoding):
    assert decode(text.encode(encoding)) == text
