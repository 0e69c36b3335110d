import jax
import numpy as np
import pytest

import jaxsd as sd
from jaxsd.driver import devices, resources
from jaxsd.driver.member import Member
from jaxsd.dynamics.schedule import Schedule
from jaxsd.dynamics.start import begin
from tests.support import PLANE, flat, python

PAIR = sd.State([[0, 0, 0], [4, 1, 0]], [[1, 0, 0], [-1, 0, 0]])
FIVE_MEMBERS = """
import jax, jaxsd as sd
jax.config.update("jax_enable_x64", True)
models = [sd.Model(sd.Domain(None, planar=True), sd.Swimmer(lam)) for lam in (0.5, 1, 2, 3, 40)]
run = sd.simulate_ensemble(models, sd.State([[0, 0, 0], [4, 1, 0]], [[1, 0, 0], [-1, 0, 0]]), 2)
print(jax.local_device_count(), *run.position.ravel().tolist())
"""


def leg_of(lam, steps):
    system, _, cursor = begin(sd.Model(PLANE, sd.Swimmer(lam)), PAIR, 1.0)[:3]
    return Member(system, Schedule(3, 1.0, steps), cursor).next_leg()


@pytest.mark.slow
def test_five_members_on_three_devices_equal_those_on_one():
    three, one = (
        np.array(python(FIVE_MEMBERS, XLA_FLAGS=f"--xla_force_host_platform_device_count={count}").split(), float)
        for count in (3, 1)
    )
    assert (three[0], one[0]) == (3, 1)
    np.testing.assert_allclose(three[1:], one[1:], atol=1e-9)


def test_the_lockstep_batch_of_a_gpu_equals_legs_run_singly():
    legs = [leg_of(1.0, 8), leg_of(2.0, 16), leg_of(0.5, 100)]
    together, singly = devices.run_legs(legs, lockstep=True), devices.run_legs(legs)
    assert [len(frames.position) for _, frames in together] == [4, 4, 3]
    np.testing.assert_allclose(flat(together), flat(singly), atol=1e-9)


def test_a_gpus_batch_is_cut_to_its_memory(monkeypatch):
    leg = leg_of(1.0, 8)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(resources, "device_memory", lambda: 20 * devices.leg_bytes(leg))
    assert devices.batch_limit(leg) == 10


def test_matrices_that_cannot_fit_are_refused_with_their_size(monkeypatch):
    monkeypatch.setattr(resources, "device_memory", lambda: 1000)
    with pytest.raises(sd.InputError, match="needs about 9.22 kB of memory, and 1 kB is free"):
        sd.simulate(sd.Model(PLANE), PAIR, 1)


def test_progress_is_shown_when_asked_and_a_run_summarises_itself(capsys):
    run = sd.simulate(sd.Model(PLANE), PAIR, 2, progress=True)
    assert "100%" in capsys.readouterr().err
    assert "0 to 2, in 3 frames" in run._repr_html_()


def test_every_version_of_jax_has_an_option_for_quick_compilation():
    options = devices.quick_compilation()
    assert options and jax.jit(lambda x: 2 * x, compiler_options=options)(1.0) == 2
