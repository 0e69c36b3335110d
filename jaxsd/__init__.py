"""Differentiable Stokesian Dynamics of swimming micro-organisms.

The names below are the public interface. They load on first use, so that `jaxsd --help` need not wait for JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxsd.errors import InputError, JaxsdError, JaxsdWarning, SimulationError
from jaxsd.version import __version__

if TYPE_CHECKING:
    from jaxsd import analysis as analysis
    from jaxsd import plot as plot
    from jaxsd.analysis.dataset import to_dataset as to_dataset
    from jaxsd.driver.simulate import simulate as simulate
    from jaxsd.driver.simulate import simulate_ensemble as simulate_ensemble
    from jaxsd.dynamics.run import Run as Run
    from jaxsd.fit.estimate import fit_swimmer as fit_swimmer
    from jaxsd.fit.result import Fit as Fit
    from jaxsd.fit.synthetic import synthetic_tracks as synthetic_tracks
    from jaxsd.hydro.fluid import fluid_velocity as fluid_velocity
    from jaxsd.hydro.motion import Motion as Motion
    from jaxsd.hydro.motion import grand_mobility as grand_mobility
    from jaxsd.hydro.motion import motion as motion
    from jaxsd.hydro.stress import Stress as Stress
    from jaxsd.hydro.stress import bulk_stress as bulk_stress
    from jaxsd.io.export import export as export
    from jaxsd.io.run_file import open_run as open_run
    from jaxsd.io.run_file import save_run as save_run
    from jaxsd.model.domain import Domain as Domain
    from jaxsd.model.loads import HarmonicTrap as HarmonicTrap
    from jaxsd.model.model import Model as Model
    from jaxsd.model.placement import random_state as random_state
    from jaxsd.model.repulsion import Repulsion as Repulsion
    from jaxsd.model.state import State as State
    from jaxsd.model.swimmer import Swimmer as Swimmer
    from jaxsd.plot.report import write_report as write_report
    from jaxsd.sweep.execute import run_sweep as run_sweep
    from jaxsd.sweep.results import open_sweep as open_sweep
    from jaxsd.sweep.results import sweep_statistics as sweep_statistics
    from jaxsd.tracks.data import Tracks as Tracks
    from jaxsd.tracks.data import Velocities as Velocities
    from jaxsd.tracks.read import read_tracks as read_tracks

_HOMES = {
    "analysis.dataset": ["to_dataset"],
    "tracks.data": ["Tracks", "Velocities"],
    "driver.simulate": ["simulate", "simulate_ensemble"],
    "dynamics.run": ["Run"],
    "fit.estimate": ["fit_swimmer"],
    "fit.result": ["Fit"],
    "fit.synthetic": ["synthetic_tracks"],
    "hydro.fluid": ["fluid_velocity"],
    "hydro.motion": ["Motion", "grand_mobility", "motion"],
    "hydro.stress": ["Stress", "bulk_stress"],
    "io.export": ["export"],
    "io.run_file": ["open_run", "save_run"],
    "tracks.read": ["read_tracks"],
    "model.domain": ["Domain"],
    "model.loads": ["HarmonicTrap"],
    "model.model": ["Model"],
    "model.placement": ["random_state"],
    "model.repulsion": ["Repulsion"],
    "model.state": ["State"],
    "model.swimmer": ["Swimmer"],
    "model.units": ["Units"],
    "plot.report": ["write_report"],
    "sweep.execute": ["run_sweep"],
    "sweep.results": ["open_sweep", "sweep_statistics"],
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = ["InputError", "JaxsdError", "JaxsdWarning", "SimulationError", "__version__", "analysis", "plot"]
__all__ += list(_HOME_OF)


def __getattr__(name: str) -> Any:
    if name in ("analysis", "plot"):
        return import_module(f"jaxsd.{name}")
    if name not in _HOME_OF:
        raise AttributeError(f"module 'jaxsd' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"jaxsd.{_HOME_OF[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(__all__)
