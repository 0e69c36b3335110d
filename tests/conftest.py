import gc
import os
import shutil
import subprocess
import sys
from pathlib import Path

# Test workers and the commands that they start share compiled code.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".pytest_cache" / "jax"))
os.environ.setdefault("MPLBACKEND", "Agg")

# Compiling is most of the suite's time, and this halves it. XLA aborts on a flag that it does not know.
if "XLA_FLAGS" not in os.environ:
    quick = "cpu_use_fusion_emitters=false", "backend_optimization_level=1"
    quick += ("backend_extra_options=xla_cpu_disable_loop_unrolling",)
    flags = {"XLA_FLAGS": " ".join(f"--xla_{each}" for each in quick)}
    probe = subprocess.run(
        [sys.executable, "-c", "import jax; jax.devices()"], env=os.environ | flags, capture_output=True
    )
    os.environ |= flags if probe.returncode == 0 else {"XLA_FLAGS": ""}

import jax
import pytest
from hypothesis import HealthCheck, settings

import jaxsd as sd
from jaxsd.cli.main import main

# Tracing makes millions of objects, and the usual thresholds spend a quarter of its time looking through them.
gc.set_threshold(50_000, 20, 20)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
settings.register_profile(
    "quick", max_examples=20, deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


def pytest_collection_modifyitems(items):
    for item in items:
        if "browser_page" in item.fixturenames:
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def ensemble():
    """Four members of the paper's case, 40 time units each."""
    domain = sd.Domain.monolayer(20, 0.1)
    return sd.simulate_ensemble(sd.Model(domain), sd.random_state(jax.random.key(0), domain, 20, members=4), 40)


@pytest.fixture(autouse=True, scope="module")
def room_for_compiled_code():
    """Linux gives a process 65,530 memory maps, and each compiled kernel takes some."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()


@pytest.fixture
def unoptimised():
    """For tests that compile much and run little. It halves their time."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def jaxsd(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def call(line):
        status = main(line.split())
        return status, *capsys.readouterr()

    return call


@pytest.fixture
def browser_page():
    from playwright.sync_api import sync_playwright

    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        pytest.skip("no Chromium or Chrome is installed")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=browser).new_page()
