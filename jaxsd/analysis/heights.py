"""Where bodies are above a wall, and which way they point there."""

import math

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxsd.analysis.dataset import RunLike
from jaxsd.analysis.samples import Samples, bin_coordinates, checked_edges, ratio_and_error
from jaxsd.analysis.shapes import pose_of
from jaxsd.errors import InputError

AT_WALL = 0.5  # radii; the widest gap of a body that counts as being at the wall
_LAYERS = 40


def height_profile(
    run: RunLike, burn_in: float = 0.0, *, layers: ArrayLike | None = None, species: str = "all"
) -> xr.Dataset:
    """The `density` of centres, `upward`, ⟨p_z⟩, and `alignment`, ⟨(3p_z² − 1)/2⟩, against the height `z`.

    The density is a probability, per radius of height. In a box, `fraction` is the local volume fraction. Alignment is
    −½ along the wall and 1 normal to it. `mean_gap` is that between a body and the nearer wall, and `at_wall` the
    share of the bodies whose gap is under half a radius.

    Args:
        layers: Edges in z. By default 40 layers, which thicken from the wall to the highest body, or
            between two walls from each to the middle.
    """
    samples = Samples(run, burn_in, species)
    if not samples.domain.wall:
        raise InputError("This run has no wall, and so no heights. Use Domain(wall=True), or `jaxsd run --wall`.")
    if samples.domain.is_layer:
        raise InputError(f"This run's bodies are held at z = {samples.domain.height:g}, and so have no profile.")
    ceiling = samples.domain.ceiling
    if default := layers is None:
        # The origin of a body of beads need not lie in one of them.
        lowest = min(sample.radius[sample.chosen].min() * (not sample.shape.rolls) for sample in samples.members())
        highest = max(sample.position[:, sample.chosen, 2].max() for sample in samples)
        layers = np.linspace(0, 1.001 * highest, _LAYERS + 1)
    if default and ceiling is not None:
        layers = ceiling / 2 - (ceiling / 2 - (1 - 1e-6) * lowest) * np.cos(np.linspace(0, np.pi, _LAYERS + 1))
    elif default and lowest:
        layers = lowest * (0.8 + np.geomspace(0.2 - 1e-6, max(1.001 * highest / lowest - 0.8, 0.21), _LAYERS + 1))
    edges = checked_edges("layers", layers)
    sums = []
    totals = []
    for sample in samples:
        z, up = (vectors[:, sample.chosen, 2] for vectors in (sample.position, sample.orientation))
        radius = sample.radius[sample.chosen]
        shape = sample.shape
        volume = np.broadcast_to((4 * np.pi / 3 * shape.volumes() + 0 * sample.radius)[sample.chosen], z.shape)
        sums.append([np.histogram(z, edges, weights=each)[0] for each in (0 * z + 1, up, 1.5 * up**2 - 0.5, volume)])
        beads = sample.position[..., 2:] + shape.arms(pose_of(sample.data))[..., 2]
        nearer = beads if ceiling is None else np.minimum(beads, ceiling - beads)
        gap = (nearer - (1 if shape.bead_radii is None else shape.bead_radii)).min(axis=-1)[:, sample.chosen]
        totals.append([z.size, len(z), gap.sum(), np.sum(gap < AT_WALL * radius)])
    count, upward, alignment, volume = np.swapaxes(sums, 0, 1)
    seen, frames, gaps, close = np.transpose(totals)
    variables: dict[str, tuple] = {
        "density": ("z", *ratio_and_error(count / np.diff(edges), seen)),
        "upward": ("z", *ratio_and_error(upward, count)),
        "alignment": ("z", *ratio_and_error(alignment, count)),
        "mean_gap": ((), *ratio_and_error(gaps, seen)),
        "at_wall": ((), *ratio_and_error(close, seen)),
    }
    if (box := samples.domain.box) is not None:
        variables["fraction"] = ("z", *ratio_and_error(volume / np.diff(edges) / math.prod(box[:2]), frames))
    result = samples.result(bin_coordinates("z", edges, "radii"), **variables)
    return result if ceiling is None else result.assign_attrs(ceiling=ceiling)
