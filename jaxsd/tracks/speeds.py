"""From a table of velocities, of speeds or of histogram bins to a distribution of speed."""

import numpy as np
from jaxtyping import Float

from jaxsd.errors import InputError
from jaxsd.tracks.table import Table
from jaxsd.tracks.tracks import Velocities
from jaxsd.tracks.units import FRAME, Calibration, UnitsMissing, canonical

_VALUES_PER_BIN = 16


def velocities_of_table(
    table: Table, calibration: Calibration, dimensions: int | None, count: int | None
) -> Velocities:
    notes = calibration.notes
    roles: list[str] = [role for role in ("vx", "vy", "vz") if role in table.columns] or ["speed"]
    height = next((role for role in ("count", "density") if role in table.columns), None)
    values = np.stack([table.numbers(role) * _scale(table.columns[role].unit, calibration) for role in roles], axis=1)
    heights = np.ones(len(values)) if height is None else table.numbers(height)
    notes += table.notes
    good = np.isfinite(values).all(axis=1) & np.isfinite(heights)
    if lost := np.sum(~good & table.cells.notna().any(axis=1).to_numpy()):
        notes.append(f"Left out {lost} rows with a missing value.")
    values = values[good]
    heights = heights[good]
    if len(values) < 3:
        raise InputError(f"It has {len(values)} usable rows, which is no distribution.")

    if roles != ["speed"]:
        dimensions = min(len(roles), 2) + int(len(roles) == 3 and values[:, 2].any())
    elif (values < 0).any():
        if (values < 0).mean() < 0.2:
            raise InputError("A few of its speeds are negative. Remove them, or say --columns vx if it is a component.")
        dimensions = 1
    elif dimensions is None:
        dimensions = 2
        notes.append("The speeds are taken as seen in a plane. If they are three-dimensional, say --dimensions 3.")
    what = "one component of the velocity" if dimensions == 1 else f"speeds in {dimensions} dimensions"
    notes.append(f"It is a {'list' if height is None else 'histogram'} of {what}.")
    if height is None:
        speed = np.linalg.norm(values, axis=1)
        weight = heights / len(heights)
        return Velocities(speed, weight, dimensions, "list", len(speed), calibration.frame_interval, tuple(notes))

    if len(roles) > 1:
        raise InputError("A histogram has one column of bins. Name it and the heights with --columns.")
    counted = height == "count" and (heights == np.round(heights)).all()
    speed, weight = _spread(values[:, 0], heights, per_bin=counted)
    count = count or (int(heights.sum()) if counted else None)
    return Velocities(speed, weight, dimensions, "histogram", count, calibration.frame_interval, tuple(notes))


def _scale(stated: str | None, calibration: Calibration) -> float:
    """µm/s in one of the file's units."""
    length, _, time = (canonical(stated or "") or "").partition("/")
    seconds = calibration.seconds(time)
    if seconds is None and time != FRAME:
        raise UnitsMissing(
            f"Its speeds {f'are in {stated!r}' if stated else 'have no unit'}. Give --length-unit um --time-unit s, "
            "or put the unit in the title, as in 'speed (um/s)' or 'speed (px/frame)'."
        )
    return calibration.microns(length or None) / (seconds or calibration.interval(None))


def _spread(
    centres: Float[np.ndarray, " bin"], heights: Float[np.ndarray, " bin"], per_bin: bool
) -> tuple[Float[np.ndarray, " value"], Float[np.ndarray, " value"]]:
    """Values that fill each bin evenly. Bins meet halfway between their centres."""
    order = np.argsort(centres)
    centres = centres[order]
    heights = heights[order]
    # A digitised point may fall just below the axis.
    if (np.diff(centres) == 0).any() or heights.max() <= 0 or heights.min() < -0.05 * heights.max():
        raise InputError("A histogram needs each bin once, and heights that are not negative.")
    middles = (centres[1:] + centres[:-1]) / 2
    edges = np.r_[2 * centres[0] - middles[0], middles, 2 * centres[-1] - middles[-1]]
    edges = np.maximum(edges, 0) if centres[0] >= 0 else edges
    width = np.diff(edges)
    mass = np.maximum(heights, 0) * (1 if per_bin else width)
    values = edges[:-1, None] + width[:, None] * (np.arange(_VALUES_PER_BIN) + 0.5) / _VALUES_PER_BIN
    return np.abs(values.ravel()), np.repeat(mass / mass.sum() / _VALUES_PER_BIN, _VALUES_PER_BIN)
