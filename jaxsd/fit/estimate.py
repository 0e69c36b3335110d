"""The two ways in: `fit_swimmer`, which does everything, and `objective`, for a descent of the user's own."""

import dataclasses
import hashlib
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import jax
import numpy as np

from jaxsd import migrate
from jaxsd.errors import JaxsdWarning
from jaxsd.files import PathLike
from jaxsd.fit.claims import build_result
from jaxsd.fit.comparison import with_comparisons
from jaxsd.fit.data import Data
from jaxsd.fit.journal import Journal, earlier_fits, journal_in
from jaxsd.fit.loss import Objective
from jaxsd.fit.optimise import Optimiser
from jaxsd.fit.problem import FitProblem, likely_cells
from jaxsd.fit.request import LAM_RANGE, Build, Request
from jaxsd.fit.result import Fit
from jaxsd.fit.terms import Cells, Parameters
from jaxsd.inputs.arguments import checked
from jaxsd.numerics.compiling import one_blas_thread
from jaxsd.runner.progress import progress_bar
from jaxsd.tracks.tracks import Tracks
from jaxsd.version import FORMAT_VERSION

_COMPARING = 0.05  # of the progress bar, on top of the search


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
    open_fluid: bool = False,
) -> Fit:
    """Fit λ, the sign of S₀ and the cell's own behaviour to what `read_tracks` read.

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
        chamber: From floor to ceiling, in µm. Without this, `height` or `open_fluid`, intervals cover any chamber.
        height: From the floor to the cells' centres, in µm. Alone it means one wall, and by default it is midway.
        length: Of a rod-shaped cell, from end to end, in µm. `radius` is then half of its width.
        exposure: The seconds for which the shutter is open in each frame. By default it is fitted.
        model: A function `build(params, domain)` that gives a `Model` of your own, in radii and seconds.
        guess: Its first `params`, by name.
        open_fluid: Whether no wall is near.
    """
    request = Request(**locals())
    with jax.enable_x64(True), one_blas_thread():
        request.start = _start_of_earlier_fit(request)
        with journal_in(checkpoint_folder, _inputs(request)) as journal:
            return _fitted(FitProblem(request, likely_cells(request)), journal)


def objective(data: Data | Sequence[Data], **options: Any) -> Objective:
    """The misfit that `fit_swimmer` minimises, as a function that JAX differentiates. It takes the same keywords.

    Making it takes up to a minute, since it first fits the cells' behaviour, and runs their suspensions.

    Example:
        objective = sd.fit.objective(tracks, radius=5.0)
        params = objective.guess
        ensemble = objective.start(params, key)
        (loss, ensemble), gradient = jax.jit(jax.value_and_grad(objective, has_aux=True))(params, ensemble)
        objective.values(params)["lam"]
    """
    request = Request(data, **options)
    with one_blas_thread(), journal_in(request.checkpoint_folder, ("objective", _inputs(request))) as journal:
        problem = FitProblem(request, likely_cells(request))
        with progress_bar("Preparing", 1, request.progress) as advance:
            optimiser = Optimiser(problem, journal, advance)
            return Objective(problem, optimiser.finished(optimiser.guess()).estimate)


def _fitted(problem: FitProblem, journal: Journal) -> Fit:
    request = problem.request
    with progress_bar("Fitting", 1 + _COMPARING, request.progress) as advance:
        fit = build_result(problem, Optimiser(problem, journal, advance).run())
        has_tracks = all(isinstance(each, Tracks) for each in request.data)
        if fit.good_fit or problem.cells is not Cells.PLAIN or not has_tracks:
            fit = with_comparisons(fit, request)
            advance(_COMPARING)
            return fit
    return _fitted(FitProblem(request, Cells.LIVELY), journal)


def _inputs(request: Request) -> Any:
    """All that decides a fit. The user's model counts by the program that it makes at the guess."""
    options = {each.name: getattr(request, each.name) for each in dataclasses.fields(request)}
    options |= {"data": None, "checkpoint_folder": None, "progress": None}
    del options["open_fluid"]  # it changes only what is claimed
    if request.model is not None and request.checkpoint_folder is not None:
        build = request.model
        domain = request.geometry.domain(0.1, 20)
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
    layout = Parameters(request, Cells.LIVELY).start.tolist()
    return FORMAT_VERSION, options, seen, layout, [each.course.interval for each in request.data_sets]


def _start_of_earlier_fit(request: Request) -> float:
    """The λ to start from: that of an unfinished fit of the same cells by an earlier method, or else the request's."""
    start = request.start
    course = request.data_sets[0].course
    for path, stages in earlier_fits(request.checkpoint_folder):
        if abs(math.log(migrate.speed_of_earlier_fit(stages) * course.interval / course.step)) >= 0.5:
            continue
        lam = migrate.lam_of_earlier_fit(stages)
        if lam is not None and request.model is None:
            start = float(np.clip(lam, *LAM_RANGE))
            outcome = "This one goes on from the λ that it had reached."
        else:
            outcome = "It has no λ yet, so the whole fit has to be redone."
        warnings.warn(
            f"{path} holds an unfinished fit by an earlier method. {outcome} "
            "The folder is left as it is, and can be deleted.",
            JaxsdWarning,
            stacklevel=3,
        )
    return start
