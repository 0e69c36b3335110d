"""Random tracks, written in each layout, read back the same. Damaged files give tracks or a refusal."""

import contextlib
import io
import json
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import jaxsd as sd
from jaxsd.cli.main import main
from tests.support import DATA

UNITS = {"pixel_size": 1, "frame_interval": 1}
AWKWARD = json.loads((DATA / "awkward" / "cases.json").read_text(encoding="utf-8"))


def random_spots(seed):
    """A few tracks that start and end at different frames."""
    random, tracks = np.random.default_rng(seed), []
    for track in range(1, random.integers(3, 7)):
        frame = random.integers(4) * (track > 1) + np.arange(random.integers(5, 14))
        x, y = (random.uniform(50, 900, 2) + random.normal(size=(len(frame), 2)).cumsum(axis=0)).round(3).T
        tracks.append(pd.DataFrame({"track": track, "frame": frame, "x": x, "y": y}))
    return pd.concat(tracks, ignore_index=True)


def each(spots, head, line, foot=""):
    return "".join(
        head.format(track) + "".join(line.format(*row) for row in own.itertuples(index=False)) + foot
        for track, own in spots.groupby("track")
    )


def wide(spots):
    return spots.pivot(index="frame", columns="track").swaplevel(axis=1).sort_index(axis=1)


def wide_text(title, **options):
    def write(spots):
        table = wide(spots)
        return table.set_axis([title.format(*pair) for pair in table.columns], axis=1).to_csv(**options)

    return write


def deeplabcut(spots, individuals=False):
    table = wide(spots.assign(z=0.99)).rename(columns={"z": "likelihood"})
    if individuals:
        table = pd.concat({"head": table, "tail": table + [*[0.0] * table.shape[1]]}, axis=1).swaplevel(0, 1, axis=1)
    names = ["scorer", *["individuals"] * individuals, "bodyparts", "coords"]
    table = pd.concat({"net": table.rename(columns=lambda name: f"c{name}" if name in range(9) else name)}, axis=1)
    return table.rename_axis(index=None, columns=names).to_csv()


def saved(save, *arguments, **named):
    save(file := io.BytesIO(), *arguments, **named)
    return file.getvalue()


def icy_workbook(spots):
    text = "cells,,,,,\n" + each(spots, "track #,{0},,,,\n,,t,x,y,z\n", ",,{1},{2},{3},0\n", ",,,,,\n")
    rows = [
        [float(cell) if cell[:1].isdigit() else cell or None for cell in line.split(",")] for line in text.splitlines()
    ]
    return saved(lambda file: pd.DataFrame(rows).to_excel(file, header=False, index=False))


def cell_array(spots):
    tracks = np.empty(spots.track.nunique(), object)
    tracks[:] = [own.to_numpy()[:, 1:] for _, own in spots.groupby("track")]
    return saved(savemat, {"tracks": tracks})


def two_movies(spots, title="Video"):
    return spots.assign(track=(spots.track + 1) // 2, **{title: spots.track % 2}).to_csv(index=False)


def lost_as(mark):
    def write(spots):
        return wide(spots).fillna(mark).stack(0).reset_index().to_csv(index=False)

    return write


LAYOUTS = {
    "long": (lambda spots: spots.to_csv(index=False), None),
    "wide": (wide_text("{1}{0}"), None),
    "wide, named first": (wide_text("cell{0}_{1} (um)", sep=";", decimal=","), None),
    "wide, same titles": (wide_text("{1}", sep="\t"), None),
    "wide, no titles": (wide_text("", header=False), "frame,x,y,..."),
    "wide, by name": (
        lambda spots: wide_text("{0}{1}")(spots.assign(track=spots.track.map(lambda n: "abcdefg"[n] + "_"))),
        "frame,x,y,...",
    ),
    "DeepLabCut": (deeplabcut, None),
    "DeepLabCut, several animals": (lambda spots: deeplabcut(spots, True), None),
    "MTrackJ": (
        lambda spots: (
            "MTrackJ 1.5.1 Data File\n"
            + each(spots, "Cluster {0} F00\nTrack 1 F00 true\n", "Point 1 {2} {3} 1.0 {1}.0 1.0\n")
        ),
        None,
    ),
    "MOSAIC's report": (
        lambda spots: (
            "% Configuration:\n% Frame 0:\n%\t5 6\n%%\t 4th column: zero-order intensity moment m0\n\n"
            + each(spots, "%% Trajectory {0}\n", "{1} {2} {3} 2.5 1.{1} 0.1\n", "\n")
        ),
        None,
    ),
    "Icy's XML": (
        lambda spots: (
            "<root><trackgroup>"
            + each(spots, '<track id="{0}">', '<detection t="{1}" x="{2}" y="{3}" z="0"/>', "</track>")
            + "</trackgroup></root>"
        ),
        None,
    ),
    "Icy's workbook": (icy_workbook, None),
    "CellProfiler": (
        lambda spots: (
            spots.set_axis(["TrackObjects_Label_9", "ImageNumber", "Location_Center_X", "Location_Center_Y"], axis=1)
            .assign(ObjectNumber=spots.groupby("frame").cumcount(), FileName=spots.frame.astype(str) + ".tif")
            .to_csv(index=False)
        ),
        None,
    ),
    "blocks": (lambda spots: "t x y\n" + each(spots, "", "{1} {2} {3}\n", "\n"), None),
    "blocks under labels": (lambda spots: each(spots, "Track {0}\nframe,x,y\n", "{1},{2},{3}\n"), None),
    "blocks without titles": (lambda spots: each(spots, "", "{1}\t{2}\t{3}\n", "\n\n"), "frame,x,y"),
    "titles with spaces": (
        lambda spots: "track id frame Position X [um] Position Y [um]\n" + each(spots, "", "{0} {1} {2} {3}\n"),
        None,
    ),
    "savetxt": (lambda spots: saved(np.savetxt, spots, delimiter=",", header="particle,frame,x,y"), None),
    "R": (lambda spots: spots.to_csv(sep="\t", index_label=False), None),
    "movies": (two_movies, None),
    "movies by a strange title": (lambda spots: two_movies(spots, "Tag"), "movie=Tag"),
    "lost as 0": (lost_as(0), None),
    "lost as -1": (lost_as(-1), None),
    "MATLAB matrix": (lambda spots: saved(savemat, {"tr": spots.to_numpy(), "fps": 20}), "track,frame,x,y"),
    "MATLAB vectors": (lambda spots: saved(savemat, spots.to_dict("series")), None),
    "MATLAB cells": (cell_array, "frame,x,y"),
    "MATLAB structures": (
        lambda spots: saved(
            savemat, {"s": [own.drop(columns="track").to_dict("list") for _, own in spots.groupby("track")]}
        ),
        None,
    ),
    "npy": (lambda spots: saved(np.save, spots.to_records(index=False)), None),
    "npy of three axes": (
        lambda spots: saved(np.save, wide(spots).to_numpy().reshape(-1, spots.track.nunique(), 2)),
        "frame,track,x,y",
    ),
    "npz": (lambda spots: saved(np.savez, **spots.to_dict("series")), None),
}


@pytest.fixture
def load(tmp_path):
    def load(content, columns=None):
        (path := tmp_path / "tracks").write_bytes(content if isinstance(content, bytes) else content.encode())
        return sd.read_tracks(path, columns=columns, **UNITS)

    return load


@pytest.mark.parametrize("layout", LAYOUTS)
def test_random_tracks_read_back(load, layout):
    write, columns = LAYOUTS[layout]
    for seed in range(4):
        spots = random_spots(seed)
        tracks, steps = load(write(spots), columns), spots.groupby("track")[["x", "y"]].diff().dropna().to_numpy()
        assert tracks.summary()["tracks"] == spots.track.nunique()
        np.testing.assert_allclose(np.sort(tracks.velocity, axis=0), np.sort(steps, axis=0), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_damaged_file_gives_tracks_or_a_refusal(load, layout):
    (write, columns), random = LAYOUTS[layout], np.random.default_rng(1)
    whole = write(random_spots(0))
    whole = whole if isinstance(whole, bytes) else whole.encode()
    for trial in range(12):
        content = bytearray(whole[: random.integers(len(whole))] if trial % 3 == 0 else whole)
        for _ in range(trial % 3 * 2):
            at = random.integers(len(content))
            content[at : at + random.integers(3)] = bytes(
                random.choice(list(b'",;\n\t e-#.9\xff'), random.integers(3)).tolist()
            )
        with contextlib.suppress(sd.InputError), warnings.catch_warnings(action="ignore", category=sd.JaxsdWarning):
            assert np.isfinite(load(bytes(content), columns).summary()["mean_speed"])


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_files(name, capsys):
    case = AWKWARD[name]
    status = main(["tracks", str(DATA / "awkward" / name), *case["options"], "--json"])
    out, error = capsys.readouterr()
    if case["mean_speed"] is None:
        assert (status == 1 or "Warning" in error) and case["may_refuse_naming"] in error
    else:
        assert not error.count("Warning")
        assert json.loads(out)["mean_speed"] == pytest.approx(case["mean_speed"])


def test_cells_of_different_movies_are_never_in_one_frame(load):
    tracks = load(two_movies(spots := random_spots(0)))
    assert np.unique(tracks.frame, return_counts=True)[1].max() <= (spots.track.nunique() + 1) // 2


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda s: s.rename(columns={"x": "east", "y": "north"}).assign(speed=88.4).to_csv(index=False), "x=TITLE"),
        (lambda s: two_movies(s, "Tag"), "--columns movie=Tag reads 5 tracks"),
        (lambda s: LAYOUTS["wide, by name"][0](s), r"frame,x,y,\.\.\."),
        (lambda s: s.set_axis(["ObjectNumber", "ImageNumber", "x", "y"], axis=1).to_csv(index=False), "TrackObjects"),
        (lambda s: "frame x y mean grey\n" + each(s, "", "{1} {2} {3} 1\n"), "5 words over 4 columns"),
        (lambda s: saved(np.save, np.array([{}])), "Python objects"),
        (lambda s: b"\x89HDF\r\n\x1a\n" + bytes(range(256)), "damaged, or is no HDF5 file"),
        (lambda s: bytes(range(256)) * 20, "binary file"),
    ],
)
def test_what_could_be_misread_is_refused(load, write, message):
    with pytest.raises(sd.InputError, match=message):
        load(write(random_spots(0)))


def test_a_refusal_shows_the_first_rows_as_understood(load):
    with pytest.raises(sd.InputError, match=r"understood as:\n    a \| b \| c\n    1 \| 2 \| 3"):
        load("a;b;c\n1;2;3\n2;3;4\n")


def test_wild_steps_and_unread_cells_are_reported(load):
    spots = random_spots(0)
    assert "Only one of" in " ".join(load(LAYOUTS["wide"][0](spots), "x=x1,y=y1").notes)
    spots.loc[3, "x"] += 300
    with pytest.warns(sd.JaxsdWarning, match="Left out 2 steps that are over 12 times as long"):
        load(spots.to_csv())


def test_a_column_that_holds_its_own_title_is_no_repeated_header(load):
    spots = random_spots(0)
    assert len(load(spots.assign(checked="checked").to_csv()).position) == len(load(spots.to_csv()).position)
