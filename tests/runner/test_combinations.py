"""Every kind of body combines with every other feature, but for a stress by a wall."""

import itertools

import gsd.hoomd
import numpy as np
import pytest
import xarray as xr

pytestmark = pytest.mark.usefixtures("unoptimised")

FLAGS = {
    "Squirmers": "--b2 -2",
    "Rods": "--beads 2 --activity 1 0.5",
    "Sizes": "--radius-spread 0.2",
    "Heat": "--thermal-energy 0.002",
    "Wall": "--wall",
    "Two walls": "--ceiling 12",
    "Shear": "--shear-rate 0.1",
    "Monolayer": "--planar",
    "Iterative solver": "--solver iterative",
    "Stress": "--stress",
}
# Between them they hold every pair that is allowed.
CROWDED = {
    "wall": [*FLAGS][:5] + ["Shear"],
    "iterative": [name for name in FLAGS if "all" not in name],
    "iterative layer": [name for name in FLAGS if name != "Stress"],
}


REFUSED = [("Wall", "Stress"), ("Two walls", "Stress")]


def command(features):
    return "run --box 24 24 12 --n 4 --quiet " + " ".join(FLAGS[name] for name in features)


def test_every_pair_runs_below_or_is_refused():
    tried = {pair for features in CROWDED.values() for pair in itertools.product(features, features)}
    assert set(itertools.product([*FLAGS][:6], FLAGS)) - tried == set(REFUSED)


@pytest.mark.parametrize("pair", REFUSED, ids=" and ".join)
def test_the_rest_is_refused_by_name(jaxsd, tmp_path, pair):
    status, _, error = jaxsd(command(pair))
    assert (
        status == 1
        and all(name.lower().replace("two walls", "wall") in error.lower() for name in pair)
        and not list(tmp_path.iterdir())
    )


@pytest.mark.validation
@pytest.mark.parametrize("features", CROWDED.values(), ids=CROWDED)
def test_everything_at_once_extends_exactly_and_is_drawn_at_its_true_size(jaxsd, features):
    for line in ("--duration 2 --out whole.nc --picture whole.png", "--duration 1", "--duration 2"):
        assert jaxsd(f"{command(features)} --precision float32 {line}")[0] == 0
    whole = xr.load_dataset("whole.nc")
    assert np.isfinite(whole.velocity).all()
    xr.testing.assert_equal(xr.load_dataset("run.nc"), whole)

    assert jaxsd("export run.nc --to run.gsd")[0] == 0
    with gsd.hoomd.open("run.gsd") as frames:
        np.testing.assert_allclose(frames[-1].particles.diameter, 2 * whole.particle_radius[0].values.repeat(2))
