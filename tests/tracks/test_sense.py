"""Readings that make no sense are doubted, and advice is given only where it works."""

import re
import shlex
import sys
import warnings

import h5py
import numpy as np
import pandas as pd
import pytest

import jaxsd as sd

UNITS = {"pixel_size": 1, "frame_interval": 1}
pytestmark = pytest.mark.filterwarnings("error::jaxsd.errors.JaxsdWarning")


def walks(seed, cells=8, frames=25, step=1.0):
    random = np.random.default_rng(seed)
    path = random.uniform(0, 400, (cells, 1, 2)) + step * random.normal(size=(cells, frames, 2)).cumsum(axis=1)
    track, frame = np.indices((cells, frames)).reshape(2, -1)
    return pd.DataFrame({"track": track, "frame": frame, "x": path[..., 0].ravel(), "y": path[..., 1].ravel()})


def speed_of(source, **options):
    return sd.read_tracks(source, **UNITS | options).summary()["mean_speed"]


def said(source, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            speed_of(source, **options)
        except sd.InputError as error:
            return str(error)
    return " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize("seed", range(5))
def test_spots_that_were_never_linked_are_doubted_and_true_tracks_are_not(seed):
    spots = walks(seed)
    assert not said(spots)
    shuffled = spots.sample(frac=1, random_state=seed)
    assert "never linked" in said(shuffled.assign(track=shuffled.groupby("frame").cumcount()))
    assert "of the view" in said(shuffled[["x", "y"]])


@pytest.mark.parametrize(("scale", "unit"), [(1e-6, "m"), (1e-3, "mm")])
def test_lengths_that_no_microscope_sees_get_the_unit_that_works(scale, unit):
    spots = walks(0)
    advice = said(spots.assign(x=spots.x * scale, y=spots.y * scale))
    assert f"With --length-unit {unit} the mean speed is {speed_of(spots):.3g} µm/s" in advice


@pytest.mark.parametrize(
    "spoil",
    [
        lambda spots: spots.rename(columns={"track": "who"}),
        lambda spots: spots.rename(columns={"x": "east", "y": "north"}),
        lambda spots: spots.rename(columns={"track": "who", "frame": "when"}).assign(shade=spots.index % 3),
        lambda spots: spots.assign(who=spots.track, track=(spots.track + spots.frame) % 8),
        lambda spots: spots.assign(frame=spots.frame / 4),
        lambda spots: spots.to_numpy(),
        lambda spots: spots[["x", "y", "frame", "track"]].to_numpy(),
    ],
)
def test_all_advice_on_columns_gives_the_true_speed(spoil):
    for seed in range(3):
        spots = walks(seed)
        advised = re.findall(r"--columns ('[^']*'|\S+) reads", said(spoil(spots)))
        assert advised
        for columns in advised:
            assert speed_of(spoil(spots), columns=shlex.split(columns)[0]) == pytest.approx(speed_of(spots))


def test_a_column_that_only_parts_the_spots_is_not_advised():
    spots = walks(0).sample(frac=1, random_state=0)
    assert "reads" not in said(spots.assign(track=0, rank=spots.groupby("frame").cumcount()))


def test_cellprofilers_movies_are_parted_by_the_parent_columns():
    titles = ["ImageNumber", "ObjectNumber", "Location_Center_X", "Location_Center_Y", "TrackObjects_Label_50"]
    titles += ["TrackObjects_ParentImageNumber_50", "TrackObjects_ParentObjectNumber_50"]
    rows = [
        (image, cell, 200 * movie + 2 * frame, 90 * cell, cell, *((image - 1, cell) if frame else (0, 0)))
        for movie in range(3)
        for frame in range(9)
        for cell in (1, 2)
        for image in [9 * movie + frame + 1]
    ]
    found = sd.read_tracks(pd.DataFrame(rows, columns=titles), **UNITS).summary()
    assert (found["tracks"], found["mean_speed"]) == (6, 2)


@pytest.mark.parametrize("axes", [[f"centroid-{i}" for i in range(3)], [f"AreaShape_Center_{a}" for a in "ZYX"]])
def test_no_axis_is_lost_and_slices_have_their_own_spacing(axes):
    rows = [(cell, frame, frame, 50 * cell + 2 * frame, 2 * frame) for cell in (1, 2) for frame in range(9)]
    table = pd.DataFrame(rows, columns=["track_id", "frame", *axes])
    assert speed_of(table) == pytest.approx(3)
    assert "--z-step" in said(table, pixel_size=0.5)
    np.testing.assert_allclose(
        sd.read_tracks(table, pixel_size=0.5, frame_interval=1, z_step=3).velocity, [[1, 1, 3]] * 16
    )


def test_landmarks_second_tables_and_missing_columns(tmp_path):
    lines = ["scorer" + ",net" * 6, "individuals" + ",cell" * 3 + ",single" * 3, "bodyparts" + ",head" * 6]
    lines += ["coords" + ",x,y,likelihood" * 2, *(f"{frame},{2 * frame},50,1,5,7,1" for frame in range(9))]
    (path := tmp_path / "a.csv").write_text("\n".join(lines))
    assert speed_of(path) == 2
    path.write_text(walks(0).to_csv(index=False) + "\nTrack,Length,Distance,Frames\n1,40,40,10\n2,18,18,11\n")
    with pytest.warns(sd.JaxsdWarning, match="Another table"):
        assert speed_of(path) == pytest.approx(speed_of(walks(0)))
    wide = pd.DataFrame({"frame": range(4), "x1": range(4), "y1": 0, "x2": range(4), "y2": 9})
    assert "asks for track = 'x'" in said(wide, columns="track=x")


def test_matlabs_text_is_no_table(tmp_path):
    with h5py.File(path := tmp_path / "a.mat", "w", userblock_size=512) as file:
        for title, kind, value in (("spots", b"double", walks(0).to_numpy()), ("name", b"char", np.ones((1, 9), "u2"))):
            file.create_dataset(title, data=value.T).attrs["MATLAB_class"] = np.bytes_(kind)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    assert speed_of(path, columns="track,frame,x,y") == pytest.approx(speed_of(walks(0)))


def test_a_missing_engine_is_no_damaged_file(tmp_path, monkeypatch):
    walks(0).to_excel(path := tmp_path / "a.xlsx", index=False)
    assert speed_of(path) == pytest.approx(speed_of(walks(0)))
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    assert "missing or too old" in said(path)


def test_the_picture_of_what_was_read(jaxsd, tmp_path):
    walks(0).to_csv("a.csv")
    assert jaxsd("tracks a.csv --pixel-size 1 --frame-interval 1 --picture a.png")[0] == 0
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert "already exists" in jaxsd("tracks a.csv --pixel-size 1 --frame-interval 1 --picture a.png")[2]
    assert len(sd.plot.tracks(sd.read_tracks(walks(0), **UNITS)).collections[0].get_segments()) == 8 * 24
