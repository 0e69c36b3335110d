"""Settings files, starts, other spaces, and repeating a run."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import jaxsd as sd
from tests.support import same_frames

TABLE = "x,y,z,px,py,pz\n0,0,0,2,0,0\n3.5,1,0,0,1,0\n5,5,0,0,-1,0\n-1,6,0,1,0,0\n"


def first_frame(name):
    return xr.load_dataset(name).isel(member=0, time=0)


def test_flags_overrule_a_file_and_a_run_repeats(jaxsd):
    Path("s.toml").write_text("n = 4\nlam = 3\nvolume_fraction = 0.01\nduration = 2\nnear_field = false\n")
    assert jaxsd("run s.toml --lam 1 --area-fraction 0.1 --near-field --quiet")[0] == 0
    assert jaxsd("run --n 4 --duration 2 --out flags.nc --quiet")[0] == 0 and same_frames("run.nc", "flags.nc")
    assert jaxsd("run --like run.nc --out again.nc --quiet")[0] == 0 and same_frames("run.nc", "again.nc")
    assert jaxsd("run --like run.nc --s0 -1 --out other.nc --quiet")[0] == 0 and first_frame("other.nc").s0 == -1
    Path("s.toml").write_text("lam = [1, 2]")
    assert "use jaxsd sweep" in jaxsd("run s.toml")[2]


def test_a_file_never_runs_its_load(jaxsd, monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(tmp_path)
    Path("idle_load.py").write_text("def none(state):\n    return None, None\n")
    assert jaxsd("run --n 4 --duration 1 --load idle_load:none --quiet")[0] == 0
    assert "--load idle_load:none" in jaxsd("run --like run.nc --out b.nc")[2]


@pytest.mark.slow
def test_a_start_from_a_table_a_run_and_a_gsd_file(jaxsd):
    Path("a.csv").write_bytes(("My start\r\n\r\n" + TABLE.upper().replace(",", ";").replace(".", ",")).encode("utf-16"))
    assert jaxsd("run --start a.csv --box 11 13 9 --planar --duration 2 --quiet")[0] == 0
    np.testing.assert_allclose(first_frame("run.nc").position[:, 0], [0, 3.5, 5, -1])
    Path("a.csv").unlink()
    assert jaxsd("run --like run.nc --out again.nc --quiet")[0] == 0 and same_frames("run.nc", "again.nc")

    last = xr.load_dataset("run.nc").isel(member=0, time=-1)
    jaxsd("export run.nc --to run.gsd")
    for name in ("run.nc", "run.gsd"):
        assert jaxsd(f"run --start {name} --duration 1 --out next.nc --force --quiet")[0] == 0
        found = first_frame("next.nc")
        np.testing.assert_allclose(found.orientation, last.orientation, atol=1e-5)
        moved = (found.position - last.position).values  # GSD's box has its middle at the origin
        np.testing.assert_allclose(sd.Domain((11, 13, 9)).space().nearest(moved - moved[0]), 0, atol=1e-5)
        assert found.planar and found.box.values.tolist() == [11, 13, 9]
    assert "which this command needs" in jaxsd("run --start run.nc --force")[2]


@pytest.mark.slow
def test_open_space_in_shear_and_a_sweep_from_a_start(jaxsd):
    Path("in").mkdir(), Path("in/a.csv").write_text(TABLE)
    Path("in/s.toml").write_text('start = "a.csv"\nopen_space = true\nshear_rate = 0.1\nduration = 3\nlam = [1, 2]')
    assert jaxsd("sweep in/s.toml --out out")[0] == 0
    for path in Path("out").glob("*.nc"):
        assert "box" not in first_frame(path).data_vars and first_frame(path).position[1, 0] == 3.5
    Path("in/a.csv").write_text(TABLE.replace("3.5", "3.6"))
    assert "different sweep" in jaxsd("sweep in/s.toml --out out")[2]


@pytest.mark.parametrize(
    ("table", "flags", "message"),
    [
        (TABLE.replace("5,5,0", "4,2,0"), "", "rows 3 and 4 are 1.118 apart"),
        (TABLE, "--n 5", "4 spheres, in rows 2 to 5, and n is 5"),
        (TABLE.replace("5,5,0", "5,5,1"), "", "such as row 4, lie or point out of the monolayer"),
        (TABLE.replace("3.5", "?"), "", "such as row 3, lack a number"),
        (TABLE.replace(",0,1,0\n", ",0,0,0\n"), "", "such as row 3, have no direction"),
        (TABLE.replace("py", "q"), "", "Check py"),
        (TABLE.replace("x,", "x (um),", 1), "", "must be in radii"),
    ],
)
def test_a_bad_start_is_refused_with_its_rows(jaxsd, table, flags, message):
    Path("a.csv").write_text(table)
    status, _, error = jaxsd(f"run --start a.csv {flags}")
    assert status == 1 and message in error and not Path("run.nc").exists()


def test_a_run_and_a_sweep_extend_whatever_their_first_duration(jaxsd):
    for duration in (2.5, 6):
        status, _, error = jaxsd(f"run --n 4 --duration {duration} --quiet")
        Path("s.toml").write_text(f"n = 4\nduration = {duration}")
        assert status == 0 and jaxsd("sweep s.toml --out out")[0] == 0
    assert "goes on to 6.66667" in error and same_frames("run.nc", *Path("out").glob("*.nc"))
    assert xr.load_dataset("run.nc").sizes["time"] == 9
