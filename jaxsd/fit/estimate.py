"""The one function that fits swimmers to data, and its choice of method."""

import dataclasses
import hashlib
import math
from collections.abc import Sequence
from typing import Literal

import jax
import numpy as np

from jaxsd.driver.pool import one_blas_thread
from jaxsd.driver.progress import progress_bar
from jaxsd.errors import InputError
from jaxsd.fit.boxes import DENSEST, MEMBERS, sign_of
from jaxsd.fit.cell.camera import Camera
from jaxsd.fit.cell.course import observe_course
from jaxsd.fit.cell.life import Life, log_normal_rises
from jaxsd.fit.cell.terms import Parameters
from jaxsd.fit.claims import KINDS, claim, contradiction
from jaxsd.fit.comparison import with_comparisons
from jaxsd.fit.crowd.scene import DILUTE, DataSet
from jaxsd.fit.crowd.strength import rough_strength
from jaxsd.fit.journal import Journals
from jaxsd.fit.lively import STAGES, LivelyFit
from jaxsd.fit.movies import Subject
from jaxsd.fit.plain.fitting import fit_plain
from jaxsd.fit.plain.observation import Observation, observe
from jaxsd.fit.request import Request
from jaxsd.fit.result import Fit
from jaxsd.fit.view import THINNEST_VIEW, View, view_of
from jaxsd.io.files import PathLike
from jaxsd.model.settings import OPTIONS
from jaxsd.model.tracks import Tracks, Velocities
from jaxsd.model.units import Units
from jaxsd.model.values import positive_number

Data = Tracks | Velocities


def fit_swimmer(
    data: Data | Sequence[Data],
    *,
    radius: float,
    kind: Literal["puller", "pusher"] | None = None,
    area_fraction: float | Sequence[float] | None = None,
    volume_fraction: float | Sequence[float] | None = None,
    s0: float | None = None,
    viscosity: float = 1.0,
    spread: float | None = None,
    noise: float | None = None,
    start: float = 1.0,
    effort: float = 1.0,
    seed: int = 0,
    checkpoint_folder: PathLike | None = None,
    progress: bool = False,
    swimmer: Literal["stresslet", "squirmer"] = "stresslet",
) -> Fit:
    """Fit λ, the sign of S₀ and the cell's own life to what `read_tracks` read.

    Args:
        data: One data set, or several of the same cells.
        radius: In µm.
        kind: The sign of S₀, for where the data cannot tell it.
        area_fraction: Of a monolayer, once or for each data set. By default the tracks give it.
        volume_fraction: The same in three dimensions. Data in a plane is then a projection.
        s0: The mean |S₀|, in pN·µm. By default it is fitted.
        viscosity: In mPa·s.
        spread: The coefficient of variation of S₀ between cells, which is then log-normal. By default it is fitted.
        noise: The standard deviation of a measured coordinate, in µm. By default it is fitted to tracks.
        start: The λ to start from, without `s0`.
        effort: Scales the length of the steady-state runs. More narrows the simulation's share of the interval.
        seed: The source of the simulation's randomness.
        checkpoint_folder: Where to keep checkpoints, so that the same call takes up a fit that was interrupted.
        progress: Whether to show a progress bar.
        swimmer: The paper's swimmer, or a squirmer, for which the fit also gives B₁ and β.
    """
    data = list(data) if isinstance(data, Sequence) and not isinstance(data, str) else [data]
    observations = [observe(each, positive_number("radius", radius)) for each in data]
    fractions, planar = _concentration(area_fraction, volume_fraction, data, observations)
    squirms = OPTIONS["swimmer"].checked(swimmer) == "squirmer"
    sign = 0 if kind is None else sign_of(kind)
    request = Request(radius, viscosity, sign, planar, s0, spread, noise, start, effort, seed, progress, squirms)

    with jax.enable_x64(True), one_blas_thread(), Journals(checkpoint_folder) as journals:
        scenes = {
            index: DataSet(
                each, request.radius, view_of(each, request.radius, fraction, planar), request.seeds(index), squirms
            )
            for index, (each, fraction) in enumerate(zip(data, fractions, strict=True))
            if isinstance(each, Tracks)
        }
        if crowded := [scene.view.fraction for scene in scenes.values() if scene.view.fraction > DENSEST[planar]]:
            raise InputError(f"The cells would fill {crowded[0]:.0%} of the view. Check --radius and --pixel-size.")
        fit, plain_name = None, _plain_name(request, fractions, observations)
        if len(scenes) < len(data) or (
            sign and None not in fractions and all(map(_shows_few_neighbours, scenes.values()))
        ):
            fit = _plain(request, observations, fractions, scenes, journals, plain_name)  # type: ignore[arg-type]
        if fit is None or (len(scenes) == len(data) and not fit.good_fit):
            if fit is None:
                journals.announce_unused(plain_name)
            fit = _lively(request, list(scenes.values()), journals)
        return with_comparisons(fit, scenes, request.seed)


def _concentration(
    area_fraction: float | Sequence[float] | None,
    volume_fraction: float | Sequence[float] | None,
    data: list[Data],
    observations: list[Observation],
) -> tuple[list[float] | list[None], bool]:
    """Each data set's fraction if it is given, and whether the cells form a monolayer."""
    deep = [observation.dimensions == 3 for observation in observations]
    if not data or (area_fraction is not None and volume_fraction is not None):
        raise InputError("Give data, and either --area-fraction or --volume-fraction, or neither.")
    given = volume_fraction if area_fraction is None else area_fraction
    if given is None:
        if any(isinstance(each, Velocities) for each in data) or any(deep) != all(deep):
            raise InputError(
                "This data does not show its concentration. Give either --area-fraction, for a monolayer, or "
                "--volume-fraction, for three dimensions."
            )
        return len(data) * [None], not any(deep)
    planar = area_fraction is not None
    name = "area_fraction" if planar else "volume_fraction"
    fractions = [positive_number(name, value) for value in np.ravel(given)]
    if len(fractions) not in (1, len(data)):
        raise InputError(f"There are {len(data)} data sets and {len(fractions)} values of {name}. Give one for each.")
    if max(fractions) > DENSEST[planar]:
        raise InputError(
            f"{name} = {max(fractions):g} is too dense: a fit reaches {DENSEST[planar]}. "
            "It is a fraction, not per cent."
        )
    if planar and any(deep):
        raise InputError("The data is three-dimensional. Give --volume-fraction, not --area-fraction.")
    return fractions * (len(data) // len(fractions)), planar


def _shows_few_neighbours(scene: DataSet) -> bool:
    """As with tracks that were unwrapped from a periodic box, or with a few labelled cells among many."""
    view = scene.view
    if view.depth is not None:
        return view.fraction >= 2 * DILUTE and view.depth <= THINNEST_VIEW
    # A field of view of these sides loses this share of the pairs at its edges.
    inside = np.prod(np.maximum(1 - 0.42 * scene.reach / view.sides, 0))
    return (
        view.fraction >= 2 * DILUTE and scene.neighbours < 0.72 * inside * view.fraction * scene.reach**view.dimensions
    )


def _lively(request: Request, scenes: list[DataSet], journals: Journals) -> Fit:
    courses = [observe_course(scene.tracks, request.radius) for scene in scenes]
    parameters = Parameters(courses, request.spread, request.noise_in_radii)
    seen = [(hashlib.sha256(scene.tracks.position.tobytes()).hexdigest(), *scene.view[:2]) for scene in scenes]
    journal = journals.open(("lively", dataclasses.replace(request, progress=False), seen))
    drive = None if request.log_drive is None else math.exp(request.log_drive)
    with progress_bar("Fitting", STAGES, request.progress) as advance:
        options = (request.sign, request.start, request.effort, request.seed)
        fitting = LivelyFit(scenes, courses, parameters, drive, *options, journal, advance)
        return claim(fitting, fitting.run(), request.radius, request.viscosity)


def _plain_name(request: Request, fractions: Sequence[float | None], observations: list[Observation]) -> tuple:
    """What the plain fit's checkpoints are named for. It is fixed to the last digit, so that stored ones are found."""
    r = request
    per_stresslet = 1e3 / (6 * math.pi * r.viscosity * r.radius**2)
    log_drive = None if r.s0 is None else math.log(r.s0 * per_stresslet / r.radius)
    inputs = ("0.1.0", r.radius, r.sign, fractions, r.planar, log_drive, r.spread, r.noise, r.start, r.effort, r.seed)
    return inputs + ("squirmer",) * r.squirms, [
        (each.mean.tolist(), each.interval, each.steps) for each in observations
    ]


def _plain(
    request: Request,
    observations: list[Observation],
    fractions: list[float],
    scenes: dict[int, DataSet],
    journals: Journals,
    name: tuple,
) -> Fit:
    seen_sign, doubts = rough_strength(list(scenes.values())).plain_sign, []
    if seen_sign and request.sign != seen_sign:
        doubts += [contradiction(seen_sign)] * abs(request.sign)
        request, name = dataclasses.replace(request, sign=seen_sign), (*name, seen_sign)
    fit = fit_plain(request, observations, fractions, journals.open(name))
    life = Life(math.log(fit.swim_speed / request.radius), log_normal_rises(fit.spread))
    strength = np.resize(request.sign or [1, -1], MEMBERS) / fit.lam
    subjects = []
    for index, (seen, fraction, noise) in enumerate(zip(observations, fractions, fit.noise, strict=True)):
        # Speeds come without tracks, so their cells are shown in small movies.
        sides = np.full(max(seen.dimensions, 2), 1e3)
        small = View(seen.interval, fraction, request.planar, sides, None, 20, [np.arange(30)], 30)
        view = scenes[index].view if index in scenes else small
        if not view.planar and len(view.sides) == 2:
            view = view._replace(depth=10.0, sides=np.full(2, 1e3))
        subjects.append(
            Subject(life, strength, fraction >= DILUTE, Camera(noise / request.radius), 0.0, view, request.squirms)
        )
    if scenes and request.s0 is None:
        doubts.append(
            "The data shows few of the cells' neighbours, so λ comes from how cells turn and change speed. "
            "If they also do that by themselves, it is too low."
        )
    if not request.sign:
        doubts.append("This data cannot tell pullers from pushers, and pullers were fitted. Say --puller or --pusher.")
    units = Units(request.radius, fit.swim_speed, request.viscosity)
    extras = {"concentration": tuple(fractions), "units": units, "subjects": tuple(subjects)}
    extras |= {"kind": KINDS[seen_sign]}
    fit = dataclasses.replace(fit, warnings=(*doubts, *fit.warnings), **extras)  # type: ignore[arg-type]
    return fit.as_squirmers() if request.squirms else fit
