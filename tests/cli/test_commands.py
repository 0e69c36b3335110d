import json

import numpy as np
import pytest
import xarray as xr
from PIL import Image

from jaxsd.settings.run import OPTIONS
from tests.support import python


def test_help_needs_no_jax_and_names_every_option():
    code = "import sys; from jaxsd.cli.main import main; main(['run', '--help']); print('jax' in sys.modules)"
    text = python(code, COLUMNS="200")
    assert text.endswith("False\n") and "[default: 6000.0]" in text
    assert all(f"--{name.replace('_', '-')}" in text for name in OPTIONS if OPTIONS[name].help)


def test_run_writes_the_file_the_numbers_and_the_picture(jaxsd):
    status, out, _ = jaxsd("run --s0 -1 --duration 5 --ensemble 2 --seed 7 --picture run.png")
    assert status == 0 and "mean speed" in out
    run = xr.load_dataset("run.nc")
    assert run.velocity.dims == ("member", "time", "particle", "axis") and run.velocity.shape == (2, 6, 20, 3)
    assert run.velocity.dtype == np.float64 and (run.seed, run.s0, run.dt) == (7, -1, 0.2)
    assert {*OPTIONS, "jaxsd_version", "jax_version", "format_version"} <= set(run.attrs)
    assert np.asarray(Image.open("run.png")).std() > 10
    assert jaxsd("export run.nc --to run.gsd")[0] == 0 and "already exists" in jaxsd("export run.nc --to run.gsd")[2]


@pytest.mark.slow
def test_nothing_is_overwritten_without_force(jaxsd, tmp_path):
    jaxsd("run --duration 2 --quiet")
    before = (tmp_path / "run.nc").read_bytes()
    for line in ("run --duration 2", "run --duration 1", "run --duration 4 --lam 2"):
        status, _, error = jaxsd(line)
        assert status == 1 and "--force" in error and (tmp_path / "run.nc").read_bytes() == before
    assert jaxsd("run --duration 4 --lam 2 --force --quiet --precision float32")[0] == 0
    assert xr.load_dataset("run.nc").position.dtype == np.float32
    (tmp_path / "notes.nc").write_text("mine")
    assert jaxsd("run --out notes.nc")[0] == 1 and (tmp_path / "notes.nc").read_text() == "mine"


def test_braces_in_a_name_are_only_text(jaxsd):
    assert jaxsd("run --duration 2 --quiet --out {a}.nc")[0] == 0
    status, _, error = jaxsd("run --duration 2 --lam 2 --out {a}.nc")
    assert status == 1 and "{a}.nc already exists, and holds another run" in error


def test_a_run_that_breaks_down_says_when_and_keeps_the_rest(jaxsd):
    status, _, error = jaxsd("run --n 4 --area-fraction 0.19 --repulsion-range 0 --duration 500 --quiet")
    assert status == 1 and "Member 0 failed by t = " in error
    finite = np.isfinite(xr.load_dataset("run.nc").velocity[0]).all(["particle", "axis"])
    assert finite.argmin("time") == np.ceil(float(error.split("t = ")[1].split(":")[0])) > 0


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run --area-fraction 1.2", "area_fraction = 1.2 is impossible"),
        ("run --n 0", "n must be above 0, not 0"),
        ("run --lam nan", "lam must be finite"),
        ("run --duration -5", "duration must be above 0, not -5"),
        ("run --n 2 --area-fraction 0.5", "too short for the near field"),
        ("run --out nowhere/run.nc", "Cannot write nowhere/run.nc"),
        ("run --n 1000000 --solver fast", "PB of memory"),
        ("run --duration 1e8 --ensemble 1000", "TB of disk"),
        ("run --picture run.bmp", "must end in .png"),
        ("run --weight 1", "needs a direction"),
        ("sweep missing.toml --out here", "Cannot read missing.toml"),
        ("report missing.nc", "no file or folder"),
        ("report .", "not the folder of a sweep"),
        ("export missing.nc --to a.gsd", "no file"),
        ("tracks missing.csv", "cannot be read"),
        ("fit a.csv --radius 1 --puller --pusher", "both a --puller and a --pusher"),
        ("bench --batch 0", "batch must be"),
    ],
)
def test_bad_input_gets_a_message_and_leaves_nothing(jaxsd, tmp_path, line, message):
    status, _, error = jaxsd(line)
    assert status == 1 and message in error and not list(tmp_path.iterdir())


def test_a_sweep_prints_its_plan_and_lists_failures(jaxsd, tmp_path):
    (tmp_path / "sweep.toml").write_text("area_fraction = [0.85, 0.1]\nduration = 1\n")
    status, out, _ = jaxsd("sweep sweep.toml --out out --dry-run")
    assert status == 0 and all(word in out for word in ("2 runs", "time", "memory", "disk"))
    status, out, error = jaxsd("sweep sweep.toml --out out")
    assert status == 1 and "Failed at area_fraction = 0.85" in out and "1 of 2 points failed" in error


def test_tracks_prints_only_json(jaxsd, tmp_path):
    (tmp_path / "a.csv").write_text("particle,frame,x,y\n0,0,0,0\n0,1,3,4\n")
    found = json.loads(jaxsd("tracks a.csv --pixel-size 2 --frame-interval 0.5 --json")[1])
    assert (found["tracks"], found["points"], found["steps"], found["mean_speed"]) == (1, 2, 1, 20)


@pytest.mark.slow
def test_bench_prints_a_table(jaxsd):
    status, out, _ = jaxsd("bench --quick --batch 2")
    rows = [line.split("|") for line in out.splitlines() if line.startswith("| ")][1:]
    assert status == 0 and len(rows) == 3 and all(float(row[3]) > 0 for row in rows)


@pytest.mark.parametrize("command", ["run", "sweep"])
@pytest.mark.parametrize(
    "text",
    [
        "lam = " + "[" * 1000 + "1" + "]" * 1000,
        "lam = " + "[" * 100 + "1" + "]" * 100,
        "n = " + "9" * 5000,
        "n = 0x" + "f" * 5000,
        "lam = " + "9" * 400,
        "k" * 100_000 + " = 1",
        ".".join(2000 * "a") + " = 1",
        "[[species]]\nname = 'a'\n" + "k" * 100_000 + " = 1",
        "solver = '" + "x" * 100_000 + "'",
    ],
    ids=range(9),
)
def test_monstrous_settings_get_one_line(jaxsd, tmp_path, command, text):
    (tmp_path / "s.toml").write_text(text)
    status, _, error = jaxsd(f"{command} s.toml --out result")
    assert status == 1 and error.count("\n") == 1 and len(error) < 1000


@pytest.mark.validation
def test_the_check_says_that_it_has_no_gpu_and_agrees_with_itself(jaxsd):
    status, out, _ = jaxsd("bench --check")
    assert status == 0 and "sees no GPU" in out and out.count("| ok |") == 17 and "| 2 |" in out


def test_the_check_fails_on_a_disagreement(jaxsd, monkeypatch):
    from jaxsd.bench import check

    monkeypatch.setattr(check, "findings", lambda: [check.Finding("a chamber", "float32", float("nan"), 1e-3)])
    status, out, error = jaxsd("bench --check --batch 1")
    assert status == 1 and "DISAGREES" in out and "1 of the checks" in error
