"""Odd paths, other people's files, narrow encodings, and file systems without locks."""

import errno
import os
import subprocess
from pathlib import Path

import h5py
import pytest

import jaxsd as sd
from jaxsd.cli.main import main
from jaxsd.io import checkpoint
from jaxsd.runner.job import Job
from jaxsd.settings.run import Settings
from tests.support import COMMAND, python

BRIEF = "run --n 4 --duration 2 --quiet"


@pytest.mark.parametrize(
    "name", ["a[1]/run[2].nc", "back\\slash/r.nc", "λ *?#%20 {x}/~ü.nc", "long/" + 250 * "n" + ".nc"]
)
def test_checkpoints_work_under_any_path(tmp_path, name):
    (out := tmp_path / name).parent.mkdir()
    assert main([*BRIEF.split(), "--checkpoint-every", "1e-4", "--out", str(out)]) == 0
    assert list(out.parent.iterdir()) == [out] and sd.open_run(out).sizes["time"] == 3


def test_a_checkpoint_that_cannot_be_read_back_stops_the_run_at_once(jaxsd, monkeypatch):
    monkeypatch.setattr(checkpoint.checkpointer(), "restore", lambda place: {})
    status, _, error = jaxsd("run --n 4 --checkpoint-every 1e-4 --quiet")
    assert status == 1 and "could not be read back" in error


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["png", "pdf", "svg"])
def test_a_picture_replaces_only_its_own(jaxsd, kind):
    Path(f"mine.{kind}").write_text("mine")
    assert jaxsd(f"{BRIEF} --picture own.{kind}")[0] == 0
    assert "already exists" in jaxsd(f"run --n 4 --duration 3 --picture mine.{kind}")[2]
    assert jaxsd(f"run --n 4 --duration 3 --quiet --picture own.{kind}")[0] == 0
    assert "already exists" in jaxsd(f"{BRIEF} --lam 2 --out b.nc --picture own.{kind}")[2]
    assert "would replace" in jaxsd(f"{BRIEF} --force --out c.{kind} --picture ./c.{kind}")[2]
    assert Path(f"mine.{kind}").read_text() == "mine"


def test_no_command_takes_what_is_not_its_own(jaxsd):
    Path("run.nc.checkpoint").mkdir(), Path("run.nc.checkpoint/notes").write_text("mine")
    assert "is in the way" in jaxsd(BRIEF)[2] and Path("run.nc.checkpoint/notes").exists()
    jaxsd(f"{BRIEF} --out a.gsd")
    assert "would replace" in jaxsd("export a.gsd --to a.gsd --force")[2]
    assert "would replace" in jaxsd("fit a.csv --radius 1 --simulate a.csv --force")[2]


def test_options_without_effect_are_named(jaxsd, tmp_path):
    assert "gravity has no effect without weight" in jaxsd(f"{BRIEF} --gravity 0 -1 0")[2]
    for table in (
        {"repulsion_range": 0, "repulsion_strength": 5},
        {"s0": 0, "lam": 2},
        {"open_space": True, "own_images": True},
        {"passive_fraction": 1, "tumble_rate": 1},
        {"planar": True},
        {"dt": 2},
    ):
        assert list(Job(Settings(**table)).idle()) == [list(table)[-1]]
    with pytest.warns(sd.JaxsdWarning, match="gravity has no effect"):
        sd.run_sweep({"gravity": [0, -1, 0], "lam": [1, 2]}, tmp_path, dry_run=True)
    Path("s.toml").write_text("gravity = [0, -1, 0]\nweight = [0, 1]")
    assert not jaxsd("sweep s.toml --out out --dry-run")[2]


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_output_survives_a_narrow_encoding(encoding):
    done = subprocess.run(
        [*COMMAND, "run", "--help"], env=os.environ | {"PYTHONIOENCODING": encoding}, capture_output=True
    )
    assert done.returncode == 0 and rb"\u03bb|S\u2080|" in done.stdout


def test_a_file_system_without_locks(jaxsd, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    def opening(self, *arguments, locking=None, **options):
        if locking is not False and isinstance(arguments[0], str | Path):
            raise OSError(errno.ENOLCK, "Unable to synchronously open file (unable to lock file, errno = 37)")
        real(self, *arguments, locking=locking, **options)

    real = h5py.File.__init__
    monkeypatch.setattr("fcntl.flock", no_locks)
    monkeypatch.setattr(h5py.File, "__init__", opening)
    for duration in (2, 3):
        status, _, error = jaxsd(f"run --n 4 --duration {duration} --quiet")
        assert status == 0 and "nothing keeps a second process" in error
    assert jaxsd("export run.nc --to run.xyz")[0] == 0


def test_a_truncated_entry_of_the_cache_is_replaced_and_a_gpu_is_shared(tmp_path):
    code = """
import os, sys
from jaxsd.cli import main, startup
def compile():
    startup.start_jax()
    import jax
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.jit(lambda x: x + 1)(1.0)
main.app.command(compile)
main.main(["compile"])
print(os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"])
"""
    assert python(code, JAX_COMPILATION_CACHE_DIR=str(tmp_path)) == "false\n"
    (entry,) = tmp_path.glob("*lambda*-cache")
    entry.write_bytes(entry.read_bytes()[:20])
    python(code, JAX_COMPILATION_CACHE_DIR=str(tmp_path))
    assert entry.stat().st_size > 100
