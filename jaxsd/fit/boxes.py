"""The periodic boxes that stand for an experiment, and the range that a fit covers."""

import math
from typing import Any

import numpy as np

from jaxsd.dynamics.cursor import Cursor
from jaxsd.errors import InputError
from jaxsd.hydro.system import System
from jaxsd.model.checks import NEAR_FIELD_RANGE
from jaxsd.model.domain import Domain
from jaxsd.model.model import Model
from jaxsd.model.shape import sphere_measure
from jaxsd.model.squirmer import Squirmer
from jaxsd.model.status import Status
from jaxsd.model.swimmer import Swimmer
from jaxsd.model.values import replaced

MEMBERS = 8
_SPHERES = 20
LAM_RANGE = (0.1, 30.0)
WIDEST_USEFUL = 3.0  # the ratio of the ends of an interval of λ
DENSEST = {True: 0.7, False: 0.5}  # in a monolayer, and in three dimensions


def sign_of(kind: str) -> int:
    if kind not in ("puller", "pusher"):
        raise InputError(f"kind must be 'puller' or 'pusher', not {kind!r}.")
    return 1 if kind == "puller" else -1


def concentration(area_fraction: Any, volume_fraction: Any) -> tuple[Any, bool]:
    """The fraction that was given, and whether it is a monolayer's."""
    if (area_fraction is None) == (volume_fraction is None):
        raise InputError("Give either --area-fraction, for a monolayer, or --volume-fraction, for three dimensions.")
    return (volume_fraction, False) if area_fraction is None else (area_fraction, True)


def domain_for(fraction: float, planar: bool, n: int | None = None) -> tuple[Domain, int]:
    """By default the paper's 20 spheres, or as many more as make the box wide enough for the near field."""
    dimensions = 2 if planar else 3
    n = n or max(_SPHERES, math.ceil(fraction * (2.01 * NEAR_FIELD_RANGE) ** dimensions / sphere_measure(dimensions)))
    return (Domain.monolayer(n, fraction) if planar else Domain.bulk(n, fraction)), n


def model_for(domain: Domain, squirms: bool) -> Model:
    return Model(domain, Squirmer() if squirms else Swimmer())


def with_drive(system: System, lam: Any, s0: Any) -> System:
    """Its swimmers get this speed λ|S₀| and stresslet, whichever way they swim."""
    swimmer = system.model.swimmer
    values = {"b1": 1.5 * lam * abs(s0), "b2": 1.5 * s0} if swimmer.slips else {"lam": lam, "s0": s0}
    return replaced(system, model=replaced(system.model, swimmer=replaced(swimmer, **values)))


def restarted(cursor: Cursor) -> Cursor:
    """Its velocity belongs to other parameters, so it is solved for again before anything moves."""
    parts: dict[str, Any] = {"steps": np.int32(-1), "share": np.float64(0), "status": np.int32(Status.OK)}
    clock, ahead = cursor.clock._replace(steps=parts["steps"]), cursor.next_step._replace(share=parts["share"])
    return cursor._replace(clock=clock, next_step=ahead, status=parts["status"])


def without_trend(cursor: Cursor) -> Cursor:
    """For cells that change their speed and course between steps."""
    return cursor._replace(next_step=cursor.next_step._replace(trend=None, next_trend=None))
