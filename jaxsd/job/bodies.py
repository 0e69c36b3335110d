"""From settings to the domain, the shape and the swimmer."""

import math
from statistics import NormalDist
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsd.model.domain import Domain
from jaxsd.model.rod import Rod
from jaxsd.model.settings import OPTIONS, Settings
from jaxsd.model.shape import Shape, Sphere
from jaxsd.model.squirmer import Squirmer
from jaxsd.model.swimmer import Swimmer
from jaxsd.model.swimming import Swimming


def shape_of(settings: Settings) -> Shape:
    radius: Any = 1.0
    if settings.radius_spread or (settings.passive and settings.passive_radius != 1):
        swimmers, passive = (
            _sizes(count, settings.radius_spread) for count in (settings.n - settings.passive, settings.passive)
        )
        radius = np.r_[swimmers, settings.passive_radius * passive]
    if settings.beads == 1 and settings.activity is None:
        return Sphere(radius)
    return Rod(settings.beads, settings.spacing, settings.activity, radius)


def _sizes(count: int, variation: float) -> Float[np.ndarray, " count"]:
    """Quantiles of the log-normal law. Random draws would give every member another concentration."""
    scores = np.array([NormalDist().inv_cdf((rank + 0.5) / count) for rank in range(count)])
    if count < 2:
        return np.ones(count)
    sizes = np.exp(math.sqrt(math.log1p(variation**2)) * scores / scores.std())
    return sizes / sizes.mean()


def domain_of(settings: Settings, shape: Shape) -> Domain:
    if settings.volume_fraction is not None:
        domain = Domain.bulk(settings.n, settings.volume_fraction, shape=shape)
    elif settings.area_fraction is not None:
        domain = Domain.monolayer(settings.n, settings.area_fraction, settings.depth, shape=shape)
    else:
        return Domain(settings.box, settings.planar, settings.wall)
    return Domain(domain.box, settings.planar, wall=True) if settings.wall else domain


def swimmer_of(settings: Settings, shape: Shape) -> Swimming:
    squirms, parameters = settings.swimmer == "squirmer", {}
    swims = np.arange(settings.n) < settings.n - settings.passive
    volume = shape.count * (1 if shape.size is None else np.asarray(shape.size) ** 3)
    for name, option in OPTIONS.items():
        if option.of is not None and name not in (("lam", "s0") if squirms else ("b1", "b2")):
            value = getattr(settings, name)
            if value:
                value = value * volume if name in ("weight", "bottom_heaviness") else value
                value = value * swims if option.of == "swimmer" and settings.passive else value
            parameters[name] = value
    return Squirmer(**parameters) if squirms else Swimmer(**parameters)
