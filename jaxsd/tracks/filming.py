"""A simulation as a tracker would have seen it."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsd.errors import InputError
from jaxsd.inputs.values import positive_number, real_array, whole_number
from jaxsd.model.domain import Domain
from jaxsd.model.units import Units
from jaxsd.tracks.tracks import Tracks


def film(
    position: Float[np.ndarray, "member frame n 3"],
    interval: float,
    domain: Domain,
    units: Units,
    *,
    every: int = 1,
    noise: float = 0.0,
    edges: bool = True,
    depth: float | None = None,
    seed: int = 0,
    strain: Any = None,
) -> Tracks:
    """See `Run.to_tracks`. `position` may be NaN where a member failed."""
    if not isinstance(units, Units):
        raise InputError(f"units must be a jaxsd.Units(radius, speed), in µm and µm/s, not {units!r}.")
    if depth is not None and domain.planar:
        raise InputError("depth is that of a view into three dimensions, and this run is a monolayer. Leave it out.")
    position = position[:, :: whole_number("every", every)]
    if position.shape[1] < 2:
        raise InputError(f"With every = {every}, this run has only one frame, and so no tracks.")
    image = np.zeros_like(position)
    if edges and domain.box is not None:
        tilt = np.zeros(position.shape[:2]) if strain is None else strain[:, ::every]
        position, image = _in_view(position, tilt, domain)
    seen = np.isfinite(position).all(axis=-1)
    if depth is not None:
        seen &= (position[..., 2] >= 0) & (position[..., 2] < positive_number("depth", depth) / units.radius)

    member, body, frame = np.nonzero(seen.swapaxes(1, 2))
    if not len(frame):
        raise InputError("No body is ever in view. Raise depth, or look at another member.")
    keys = np.c_[member, body, frame - np.arange(len(frame)), image[member, frame, body]]
    track = np.r_[0, np.cumsum(np.diff(keys, axis=0).any(axis=1))]
    points = units.radius * position[member, frame, body, : 2 if depth else domain.dimensions]
    points += float(real_array("noise", noise, minimum=0)) * np.random.default_rng(seed).normal(size=points.shape)
    # Cells of different movies are no neighbours, so the movies follow one another.
    frame = frame + 2 * position.shape[1] * member
    return Tracks.in_order(
        track, frame, points, units.to_physical(every * interval, "time"), ("The tracks are simulated.",)
    )


def _in_view(
    position: np.ndarray, strain: Float[np.ndarray, "member frame"], domain: Domain
) -> tuple[np.ndarray, np.ndarray]:
    """Positions in the box, and how many of its sides each body has crossed."""
    periods = domain.space().periods * (np.arange(3) < domain.dimensions)
    sides = np.where(periods > 0, periods, np.inf)
    position = position.copy()
    rows = np.floor(position[..., 1] / sides[1])
    position[..., 0] -= strain[..., None] * periods[1] * rows
    cells = np.floor(position / sides)
    inside = position - cells * periods
    if strain.any():  # the cells of a sheared box are numbered afresh now and then
        leaves = np.abs(np.diff(inside[..., 0], axis=1, prepend=inside[:, :1, :, 0])) > periods[0] / 2
        cells[..., 0] = np.cumsum(leaves, axis=1)
    return inside, np.nan_to_num(cells)
