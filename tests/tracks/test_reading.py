import io

import numpy as np
import pandas as pd
import pytest

import jaxsd as sd
from jaxsd.tracks import read
from tests.support import public_tracks

UNITS = {"pixel_size": 1, "frame_interval": 1}
# Two tracks. The second misses frame 2, so the steps are 2.5, 2.5, 0.5 and 1.5 long.
ROWS = [(1, 0, 0, 0), (1, 1, 1.5, 2), (1, 2, 3, 4), (2, 0, 10, 10), (2, 1, 10.5, 10), (2, 3, 30, 10), (2, 4, 30, 11.5)]
EXPECTED = {"tracks": 2, "points": 7, "steps": 4, "mean_speed": 1.75}


def table(header="track,frame,x,y", row="{0},{1},{2},{3}", rows=ROWS):
    return "\n".join([header, *(row.format(*values) for values in rows)]) + "\n"


@pytest.fixture
def load(tmp_path):
    def load(content, **options):
        (path := tmp_path / "tracks.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return sd.read_tracks(path, **options)

    return load


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("chlamy_cc125_wellA08_btrack.csv", (179, 8671, 8492, 1.758)),
        ("sperm_trackmate7_spots.csv", (68, 1689, 1571, 0.872)),
        ("trackmate_full_faketracks.xml", (4, 233, 229, 1.4914)),
        ("mosaic_results.csv", (455, 4002, 3547, 0.2826)),
        ("trackpy_layout_tracks.txt", (455, 4002, 3547, 0.2826)),
        ("imaris_position.csv", (321, 29535, 27218, 2.7569)),
        ("chlamy_3d_single_track_noheader.txt", (1, 2231, 2230, 1.9318)),
    ],
)
def test_public_files(name, expected):
    tracks = sd.read_tracks(public_tracks(name), columns="time,x,y,z" if "noheader" in name else None, **UNITS)
    assert tuple(tracks.summary().values()) == pytest.approx(expected, abs=5e-4)


LAYOUTS = {
    "btrack": table("ID,t,x,y,z", "{0},{1},{2},{3},0.0"),
    "MOSAIC": table(" ,Trajectory,Frame,x,y,z", "9,{0},{1},{2},{3},0"),
    "trackpy": table("\tparticle\tframe\ty\tx", "0\t{0}.0\t{1}.0\t{3}\t{2}"),
    "Imaris": table(
        "\nPosition\n ==== \nPosition X,Position Y,Position Z,Unit,Time,TrackID,ID,", "{2},{3},1,um,{1},{0},{0}{1},"
    ),
    "Manual Tracking": table(" \tTrack n°\tSlice n°\tX\tY\tDistance\tVelocity", "1\t{0}\t{1}\t{2}\t{3}\t-1\t-1").encode(
        "cp1252"
    ),
    "TrackMate 6": table("Label,ID,TRACK_ID,POSITION_X,POSITION_Y,FRAME", "a,{0}{1},{0},{2},{3},{1}")
    + "b,99,None,5,5,0\n",
    "TrackMate 7": table(
        "ID,TRACK_ID,POSITION_X,POSITION_Y,POSITION_T,FRAME\n"
        "Spot ID,Track ID,X,Y,T,Frame\nSpot ID,Track ID,X,Y,T,Frame\n"
        ",,(micron),(micron),(frame),",
        "{0}{1},{0},{2},{3},{1}.0,{1}",
    ),
    "UTF-8 mark": table().encode("utf-8-sig"),
    "UTF-16": table().replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": table().encode("utf-16-le"),
    "old Mac line ends": table().replace("\n", "\r"),
    "decimal commas": table().replace(",", ";").replace(".", ","),
    "quoted decimal commas": table(row='{0},{1},"{2}","{3}"').replace(".", ","),
    "spaces": table("  Track   FRAME   X   Y", "  {0}   {1}  {2}  {3} "),
    "title and blanks": "Speed, day 2\n\n" + table(" TRACK , Frame , X , Y ", "{0}, {1}, {2}, {3}\n,,,\n"),
    "full-width": table("track,frame,x（um）,y（um）").replace("1.5", "１.５"),
    "thousands": table("track;frame;x;y", "{0};{1};1.0{2:04.1f};1 0{3:04.1f}")
    .replace(".0;", ",0;")
    .replace(".5;", ",5;"),
    "unsorted": table(rows=ROWS[::-1]),
    "named tracks": table(row="cell {0},{1},{2},{3}"),
    "no track, no position, a repeat": table() + ",1,5,5\n-1,2,5,5\n2,2,,\n1,0,0,0\n",
    "a branch": table() + "1,3,7,7\n1,3,8,8\n",
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_files_as_people_save_them(load, layout):
    assert load(LAYOUTS[layout], **UNITS).summary() == pytest.approx(EXPECTED)


def test_excel_and_dataframes(load):
    frame = pd.read_csv(io.StringIO(table()))
    with pd.ExcelWriter(book := io.BytesIO()) as writer:
        pd.DataFrame({"speed": [1, 2, 3]}).to_excel(writer, sheet_name="Speed")
        frame.to_excel(writer, sheet_name="Spots", startrow=2, index=False)
    tracks = load(book.getvalue(), **UNITS)
    assert tracks.summary() == pytest.approx(EXPECTED)
    assert sd.read_tracks(frame.set_index("frame"), **UNITS).summary() == pytest.approx(EXPECTED)
    assert sd.read_tracks(tracks.to_dataframe()).summary() == pytest.approx(EXPECTED)


@pytest.mark.parametrize(
    ("content", "options", "scale"),
    [
        (table("track,time (ms),x (µm),y (µm)", "{0},{1}00,{2},{3}").encode("cp1252"), {}, 10),
        (table("track,frame,t_s,x_mm,y_mm", "{0},{1},0.{1},{2},{3}"), {}, 1e4),
        (table("track,frame,x [px],y [px]"), {"pixel_size": 2, "frame_interval": 0.5}, 4),
        (table("track,frame,x [um],y [um]"), {"pixel_size": 2, "frame_interval": 1}, 1),
        (table("track,frame,x [um],y [um]"), {"pixel_size": 2, "frame_interval": 1, "length_unit": "pixel"}, 2),
        (table("", "{0} 0.{1} {2} {3}"), {"columns": "track,time,x,y", "length_unit": "nm", "time_unit": "s"}, 0.01),
        (table("a,b,c,d"), {"columns": {"track": "a", "frame": "b", "x": "c", "y": "d"}, **UNITS}, 1),
    ],
)
def test_units_and_names(load, content, options, scale):
    assert load(content, **options).summary() == pytest.approx(EXPECTED | {"mean_speed": 1.75 * scale})


def test_rounded_times_neither_drift_nor_hide_a_gap(load):
    frames = np.delete(np.arange(3000), 1500)
    tracks = load("t (s),x (um),y (um)\n" + "\n".join(f"{frame / 30:.2f},{frame},0" for frame in frames))
    assert tracks.summary()["steps"] == 2997 and tracks.summary()["mean_speed"] == pytest.approx(30, rel=1e-3)


def test_trackmate_xml(load):
    particles = "".join(
        "<particle>"
        + "".join(f'<detection t="{t}" x="{x}" y="{y}" z="0"/>' for own, t, x, y in ROWS if own == track)
        + "</particle>"
        for track in (1, 2)
    )
    simple = '<?xml version="1.0" encoding="UTF-16"?>'
    simple += f'<Tracks spaceUnits="µm" frameInterval="1" timeUnits="s">{particles}</Tracks>'
    assert load(simple.encode("utf-16")).summary() == pytest.approx(EXPECTED)

    spots = [(0, 0), (1, 1), (1, -3), (2, 50), (3, 60)]
    project = (
        '<TrackMate><Model spatialunits="micron" timeunits="ms">'
        + "".join(
            f'<Spot ID="{i}" FRAME="{t}" POSITION_X="{x}" POSITION_Y="0" POSITION_Z="0"/>'
            for i, (t, x) in enumerate(spots)
        )
        + '<Track TRACK_ID="0"><Edge SPOT_SOURCE_ID="0" SPOT_TARGET_ID="1"/>'
        + '<Edge SPOT_SOURCE_ID="2" SPOT_TARGET_ID="0"/></Track>'
        + '<Track TRACK_ID="1"><Edge SPOT_SOURCE_ID="3" SPOT_TARGET_ID="4"/></Track>'
        + '<FilteredTracks><TrackID TRACK_ID="0"/></FilteredTracks></Model>'
        + '<Settings><ImageData timeinterval="500"/></Settings></TrackMate>'
    )
    assert load(project).summary() == {"tracks": 1, "points": 3, "steps": 2, "mean_speed": 4}


def test_lists_and_histograms(load):
    assert load("speed (µm/s)\n1\n2\n6\n").summary()["mean_speed"] == pytest.approx(3)
    assert load("1,5\n2,5\n5\n", columns="speed", length_unit="um", time_unit="s").summary()[
        "mean_speed"
    ] == pytest.approx(3)
    velocities = load("vx (px/frame),vy (px/frame)\n3,4\n-3,4\n0,5\n", pixel_size=2, frame_interval=0.5)
    assert (velocities.dimensions, velocities.summary()["mean_speed"]) == (2, pytest.approx(20))
    histogram = load("speed [um/s];count\n5;10\n15;30\n25;0\n")
    assert (histogram.kind, histogram.count, histogram.summary()["mean_speed"]) == (
        "histogram",
        40,
        pytest.approx(12.5),
    )
    assert load("u (um/s),pdf\n-1,0.25\n0,0.5\n1,0.25\n").dimensions == 1


def test_cleaning_says_what_it_left_out(load):
    content = table(rows=[*ROWS, *((3, frame, 50 + 0.4 * (frame % 2), 0) for frame in range(20))])
    moving = load(content, min_speed=0.1, **UNITS)
    assert moving.summary() == pytest.approx(EXPECTED) and "Left out 1 tracks (20 points)" in moving.notes[-1]
    assert load(content, min_length=4, **UNITS).summary()["tracks"] == 2
    np.testing.assert_allclose(load(content, remove_drift=True, **UNITS).velocity.mean(axis=0), 0, atol=1e-12)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (table(), {}, "no unit. Give --pixel-size.*Give --frame-interval"),
        (table(""), UNITS, "4 columns and no header.*--columns"),
        (table("track,frame,a,b"), UNITS, "no column for x or y among 'track', 'frame', 'a', 'b'"),
        (table("track,frame,x,y,pos_x", "{0},{1},{2},{3},1"), UNITS, "could each be x"),
        (table("who,frame,x,y"), UNITS, "--columns track=TITLE"),
        (table(row="{0},{1}0,{2},{3}"), UNITS, "two consecutive frames"),
        (table().replace(".", ","), UNITS, "more cells than the 4 titles"),
        (table(row="{0},{1},{2}px,{3}") + "3,0,1,1\n", UNITS, "not numbers"),
        ("track,frame,x,y\n", UNITS, "no rows of numbers"),
        ("", UNITS, "no rows of numbers"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), UNITS, "neither text nor"),
        ("speed\n1\n2\n3\n", {}, "speeds have no unit"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><Tracks>&b;</Tracks>', UNITS, "entities"),
        ("<Tracks><particle>", UNITS, "not well-formed"),
        (table(), {"pixel_size": -1}, "pixel_size must be"),
    ],
)
def test_what_is_unclear_is_refused(load, content, options, message):
    with pytest.raises(sd.InputError, match=message):
        load(content, **options)


def test_a_huge_file_is_refused_unread(tmp_path):
    with (path := tmp_path / "huge.csv").open("wb") as file:
        file.truncate(read.LARGEST_FILE + 1)
    with pytest.raises(sd.InputError, match="the limit is 500 MB"):
        sd.read_tracks(path)
