import ase.io
import gsd.hoomd
import h5py
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import jaxsd as sd
from jaxsd.files import atomic
from tests.support import dataset_of, directions


def test_a_saved_run_comes_back_and_is_not_overwritten(ensemble, tmp_path):
    sd.save_run(ensemble, path := tmp_path / "run.nc")
    with sd.open_run(path) as found:
        assert found.equals(sd.to_dataset(ensemble))
    with pytest.raises(sd.InputError, match="already exists"):
        sd.save_run(ensemble, path)


def test_newer_and_damaged_files_are_refused(ensemble, tmp_path):
    sd.save_run(ensemble, path := tmp_path / "run.nc")
    with h5py.File(path, "a") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(sd.InputError, match="format version 99.*Upgrade"):
        sd.open_run(path)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(sd.InputError, match="damaged"):
        sd.open_run(path)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "kept.txt").write_text("old")
    with pytest.raises(sd.SimulationError, match="No space left"), atomic(path) as draft:
        draft.write_text("ne")
        raise OSError(28, "full")
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


@pytest.fixture(params=["sheared", "open"])
def run(request):
    random = np.random.default_rng(0)
    position, s0 = 30 * random.normal(size=(2, 4, 3, 3)), np.array([1, -1, 0])
    vectors = directions(random, (2, 4, 3), 3), random.normal(size=position.shape)
    if request.param == "open":
        return dataset_of(position, *vectors, s0=s0)
    boxed = dataset_of(position, *vectors, domain=sd.Domain((10, 12, 14)), s0=s0)
    return boxed.assign(strain=(("member", "time"), np.full((2, 4), 0.25)))


def test_gsd_reads_back(run, tmp_path):
    sd.export(run, tmp_path / "run.gsd", member=1, every=2)
    with gsd.hoomd.open(tmp_path / "run.gsd") as file:
        _, frame = file
    expected, spheres = run.isel(member=1, time=2), frame.particles
    lx, ly, lz, tilt, *_ = frame.configuration.box
    cell = np.array([[lx, 0, 0], [tilt * ly, ly, 0], [0, 0, lz]])
    assert np.abs(spheres.position @ np.linalg.inv(cell)).max() <= 0.5 and tilt == 0.25 * ("box" in run)
    np.testing.assert_allclose(spheres.position + spheres.image @ cell, expected.position, atol=1e-4)
    swimming = Rotation.from_quat(spheres.orientation.copy(), scalar_first=True).apply([0, 0, 1])
    np.testing.assert_allclose(swimming, expected.orientation, atol=1e-6)
    assert [spheres.types[kind] for kind in spheres.typeid] == ["puller", "pusher", "passive"]


def test_extended_xyz_reads_back(run, tmp_path):
    sd.export(run, tmp_path / "run.xyz")
    frames = ase.io.read(tmp_path / "run.xyz", ":")
    for column, name in (("positions", "position"), ("direction", "orientation"), ("velo", "velocity")):
        np.testing.assert_allclose([atoms.arrays[column] for atoms in frames], run[name][0], rtol=1e-10)
    assert frames[3].info["Time"] == 3
    np.testing.assert_allclose(frames[0].cell[1], [3, 12, 0] if "box" in run else 0)
