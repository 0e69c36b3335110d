"""The two ways in: `fit_swimmer`, which does everything, and `objective`, for a descent of the user's own."""

import dataclasses
import hashlib
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import jax
import numpy as np

from jaxsd.driver.progress import progress_bar
from jaxsd.errors import JaxsdWarning
from jaxsd.fit.claims import claim
from jaxsd.fit.comparison import with_comparisons
from jaxsd.fit.data import Data
from jaxsd.fit.journal import Journal, earlier_fits, journal_in
from jaxsd.fit.loss import Objective
from jaxsd.fit.optimise import STAGES, Search
from jaxsd.fit.problem import Problem, likely_cells
from jaxsd.fit.request import LAM_RANGE, Build, Request
from jaxsd.fit.result import Fit
from jaxsd.fit.terms import Cells
from jaxsd.io.files import PathLike
from jaxsd.model.arguments import checked
from jaxsd.model.compiling import one_blas_thread
from jaxsd.model.tracks import Tracks


@checked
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
    chamber: float | None = None,
    height: float | None = None,
    length: float | None = None,
    exposure: float | None = None,
    model: Build | None = None,
    guess: Mapping[str, Any] | None = None,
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
        effort: Scales the simulated time. More narrows the simulation's share of the interval.
        seed: The source of the simulation's randomness.
        checkpoint_folder: Where to keep checkpoints, so that the same call takes up a fit that was interrupted.
        progress: Whether to show a progress bar.
        swimmer: The paper's swimmer, or a squirmer, for which the fit also gives B₁ and β.
        chamber: From floor to ceiling, in µm. With neither this nor `height`, the fluid is open.
        height: From the floor to the cells' centres, in µm. Alone it means one wall, and by default it is midway.
        length: Of a rod-shaped cell, from end to end, in µm. `radius` is then half of its width.
        exposure: The seconds for which the shutter is open in each frame. By default it is fitted.
        model: A function `build(params, domain)` that gives a `Model` of your own, in radii and seconds.
        guess: Its first `params`, by name.
    """
    request = Request(**locals())
    with jax.enable_x64(True), one_blas_thread():
        request.start = _start_of_earlier_fit(request)
        with journal_in(checkpoint_folder, _inputs(request)) as journal:
            fit = _fitted(Problem(request, cells := likely_cells(request)), journal)
            if cells is Cells.PLAIN and not fit.good_fit and all(isinstance(each, Tracks) for each in request.data):
                fit = _fitted(Problem(request, Cells.LIVELY), journal)
            return with_comparisons(fit, request)


def objective(data: Data | Sequence[Data], **options: Any) -> Objective:
    """The loss that `fit_swimmer` descends, which takes the same keywords. Making it takes up to a minute, since it
    finds a first life for the cells, and runs their suspensions.

    Example:
        objective = sd.fit.objective(tracks, radius=5.0)
        params = objective.guess
        ensemble = objective.start(params, key)
        (loss, ensemble), gradient = jax.jit(jax.value_and_grad(objective, has_aux=True))(params, ensemble)
        objective.values(params)["lam"]
    """
    request = Request(data, **options)
    with one_blas_thread(), journal_in(request.checkpoint_folder, ("objective", _inputs(request))) as journal:
        problem = Problem(request, likely_cells(request))
        with progress_bar("Preparing", 3, request.progress) as advance:
            return Objective(problem, Search(problem, journal, advance).guess().estimate)


def _fitted(problem: Problem, journal: Journal) -> Fit:
    with progress_bar("Fitting", STAGES, problem.request.progress) as advance:
        return claim(problem, Search(problem, journal, advance).run())


def _inputs(request: Request) -> Any:
    """All that decides a fit. The user's model counts by the program that it makes at the guess."""
    options = {each.name: getattr(request, each.name) for each in dataclasses.fields(request)}
    options |= {"data": None, "checkpoint_folder": None, "progress": None}
    if request.model is not None and request.checkpoint_folder is not None:
        build, domain = request.model, request.geometry.domain(0.1, 20)
        program = jax.make_jaxpr(lambda params: build(params, domain))(request.guess)
        options["model"] = (
            str(program),
            program.consts,
            request.model.__qualname__ if hasattr(build, "__qualname__") else None,
        )
    seen = [
        hashlib.sha256(each.course.mean.tobytes() + each.response.slopes.tobytes()).hexdigest()
        for each in request.data_sets
    ]
    return options, seen, [each.course.interval for each in request.data_sets]


def _start_of_earlier_fit(request: Request) -> float:
    """An earlier method stored the logarithms of its speed and then of its λ, if it had one yet."""
    start, course = request.start, request.data_sets[0].course
    for path, stages in earlier_fits(request.checkpoint_folder):
        if abs(np.ravel(stages[0]["000000"])[0] - math.log(course.step / course.interval)) < 0.5:
            reached = [each["000001"] for each in stages if each["000000"].shape == () == each["000001"].shape]
            goes_on = bool(reached) and request.model is None
            start = float(np.clip(np.exp(reached[-1]), *LAM_RANGE)) if goes_on else start
            warnings.warn(
                f"{path} holds an unfinished fit by an earlier method. "
                + (
                    "This one goes on from the λ that it had reached. "
                    if goes_on
                    else "It has no λ yet, so the whole fit has to be redone. "
                )
                + "The folder is left as it is, and can be deleted.",
                JaxsdWarning,
                stacklevel=3,
            )
    return start
