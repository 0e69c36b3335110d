"""A few small suspensions that stand for one data set, and are filmed as it was. They move by `step`.

A suspension is chaotic, so the `objective` follows a derivative for only a few radii of swimming. It is then too small,
but it points the right way, and that is all that a descent needs.
"""

import math
from contextlib import nullcontext
from functools import cache, partial
from threading import Lock
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsd.behaviours import Lively, LivelyMemory
from jaxsd.errors import InputError
from jaxsd.fit.camera import TICKS, Acquisition, Camera, Errors, film, stay_score
from jaxsd.fit.geometry import Geometry
from jaxsd.fit.life import CellParameters, CellScores, diffusivities, lively, relative_speeds
from jaxsd.fit.lone import SPAN_TICKS
from jaxsd.fit.pair_table import PairTable
from jaxsd.fit.request import Build
from jaxsd.fit.statistics.course import SPAN, Scales, simulated_features
from jaxsd.fit.statistics.response import BANDS, REGRESSORS, Regression, design_in_box, solved
from jaxsd.integrate.cursor import Cursor
from jaxsd.integrate.schedule import CROWDED, SHORT, USUAL
from jaxsd.model.domain import Domain
from jaxsd.model.model import Model
from jaxsd.numerics.compiling import quick_jit
from jaxsd.numerics.vectors import length, rotate
from jaxsd.runner.starts import random_state
from jaxsd.runner.stepping import init, step

MEMBERS = 4
# In radii of swimming.
_HORIZON = 4.0
_SETTLING = 30.0
_STRETCHES = (4, 6, 8, 12, 16, 24, 40)  # in frames; few, so that like movies share their programs
_WILDEST = 6.0  # radii that a cell may move for a unit change of a parameter; only collisions do more
_NO_KICK = 1e-6  # of Dᵣ dt; a random turn whose square is less was blocked
_REMEMBERED = 20  # stretches, over which the information of the response is averaged


class OwnModel(NamedTuple):
    """The user's `build`, and the names and shapes of its parameters."""

    build: Build
    shapes: tuple[tuple[str, tuple[int, ...]], ...]

    def unpack(self, vector: Float[Any, " driven"]) -> dict[str, Any]:
        ends = np.cumsum([0, *(math.prod(shape) for _, shape in self.shapes)])
        return {name: vector[ends[at] : ends[at + 1]].reshape(shape) for at, (name, shape) in enumerate(self.shapes)}

    def model(self, vector: Float[Any, " driven"], domain: Domain) -> Model:
        if not isinstance(model := self.build(self.unpack(vector), domain), Model):
            raise InputError(f"model= must return a jaxsd.Model, not {type(model).__name__}.")
        if (model.domain.box, model.domain.planar) != (domain.box, domain.planar):
            raise InputError("model= must build its Model on the domain that it is given.")
        return model


class _InLongSteps(Lively):
    """Cells that tumble in the middle of a step of length `dt`, and so cover only the chord of that corner."""

    dt: Any = 0.0

    def in_own_axes(self, memory: LivelyMemory) -> tuple[Float[Array, " n"], Float[Array, "n 2"]]:
        activity, turn = super().in_own_axes(memory)
        return activity * jnp.cos(self.dt / 2 * length(memory.tumble)), turn


class Suspension(NamedTuple):
    """All that a suspension's programs are compiled for.

    Attributes:
        lone_speed: That of a cell with λ|S₀| = 1.
        frames, substeps: In one stretch, and in one tick of a frame. See `pace`.
        stride: That of the response's windows, or 0 if the data has no response.
        lives: Whether the cells have a life of their own. It can imitate all that neighbours do to a cell's course,
            so the course is then taken from the stretch before, and only the response has a derivative in κ.
    """

    geometry: Geometry
    fraction: float
    lone_speed: float
    frames: int
    substeps: int
    axes: int
    stride: int
    lives: bool
    own: OwnModel | None

    @property
    def n(self) -> int:
        return self.geometry.cells_in_box(self.fraction)

    @property
    def domain(self) -> Domain:
        return self.geometry.domain(self.fraction, self.n)

    @property
    def side(self) -> float:
        return self.domain.box[0]  # type: ignore[index]

    @property
    def kept(self) -> int:
        return self.frames + max(SPAN, 2 * self.stride)

    def model(
        self, setting: "DataSetNumbers", driven: Float[Array, " driven"], traits: CellScores
    ) -> tuple[Model, Any]:
        """The cells' model, and its step. `driven` is κ, or the parameters of the user's model."""
        seconds = setting.lens.interval / (TICKS * self.substeps)
        if self.own is not None:
            return self.own.model(driven, self.domain), seconds
        life = setting.life
        second = jnp.exp(life.log_speed)
        dt = second * seconds
        strength = driven[0] + jnp.where(abs(driven[0]) < 1e-3, 2e-3, 0)
        behaviour = _InLongSteps(**vars(lively(life, traits, second)), dt=dt) if self.lives else _InLongSteps()
        drive = relative_speeds(life, traits) / self.lone_speed
        return self.geometry.model(self.domain, drive, strength, behaviour=behaviour), dt


class DataSetNumbers(NamedTuple):
    """The numbers of one data set. `thinning` is the share of the cells in a deep view that one box holds."""

    life: CellParameters
    camera: Camera
    lens: Acquisition
    scales: Scales
    table: PairTable
    regression: Regression
    stiffness: Float[np.ndarray, "2"]
    thinning: Any


class Ensemble(NamedTuple):
    """The simulated cells between two stretches.

    `path` has the last `Suspension.kept` frames, and `pushes` is as in `Paths`.
    """

    cursors: Cursor
    traits: CellScores
    path: Float[Array, "member tick n axis"]
    pushes: Float[Array, "member tick n push"]
    information: Float[Array, "2 regressor regressor"]
    stretches: Array
    key: PRNGKeyArray


class Features(NamedTuple):
    """Each member's features in one stretch."""

    course: Float[Array, "member feature"]
    response: Float[Array, "member 2*band"]


def pace(step: float, fraction: float) -> tuple[int, int]:
    """A scene's `frames` and `substeps`, for cells that swim `step` radii in a frame."""
    frames = min(_STRETCHES, key=lambda frames: abs(math.log(frames * step / _HORIZON)))
    stride = SHORT if fraction > CROWDED else USUAL
    return frames, max(math.ceil(step / TICKS / stride.length - stride.slack), 1)


def begin(
    scene: Suspension, setting: DataSetNumbers, driven: Float[Any, " driven"], random: np.random.Generator
) -> Ensemble:
    """Suspensions in their steady state."""
    traits = CellScores(*(part.reshape(MEMBERS, -1) for part in CellScores.deal(random, MEMBERS * scene.n)))
    ensemble = compiled(_first, True)(scene, setting, driven, traits, jax.random.key(random.integers(2**31)))
    filling = -(-scene.kept // scene.frames)
    for stretch in range(filling + min(math.ceil(_SETTLING / (scene.frames * setting.scales.typical[0])), 40)):
        ensemble = run(scene, setting, driven, ensemble._replace(stretches=ensemble.stretches * (stretch > filling)))[1]
    return ensemble


def run(
    scene: Suspension, setting: DataSetNumbers, driven: Float[Any, " driven"], ensemble: Ensemble
) -> tuple[Features, Ensemble]:
    """`simulate_features`, compiled."""
    return compiled(simulate_features)(scene, setting, driven, ensemble)


def simulate_features(
    scene: Suspension, setting: DataSetNumbers, driven: Float[Array, " driven"], before: Ensemble
) -> tuple[Features, Ensemble]:
    """One more stretch, and what the camera makes of it."""
    cursors, path, pushes = each_member(partial(_stretch, scene, setting, driven), before.traits, before.cursors)
    path = jnp.concatenate([before.path[:, path.shape[1] :], _clip_tangent(path)], axis=1)
    pushes = jnp.concatenate([before.pushes, pushes], axis=1)[:, -SPAN_TICKS:]

    # A member whose step failed is left out, and goes on as a copy of the first good one.
    good = cursors.ok
    source = jnp.where(good, jnp.arange(MEMBERS), jnp.argmax(good))
    cursors, path, pushes = jax.tree.map(lambda part: part[source], (cursors, path, pushes))
    key, *keys = jax.random.split(before.key, MEMBERS + 1)
    course, information, score = jax.vmap(partial(_features, scene, setting))(
        before.traits, before.path if scene.lives else path, path, jnp.stack(keys)
    )
    slopes = (
        setting.regression.coefficients
        + setting.thinning * solved(before.information, score) / setting.stiffness[:, None]
    )
    share = 1 / jnp.minimum(before.stretches + 1, _REMEMBERED)
    information = before.information + share * (information.mean(axis=0) - before.information)
    after = Ensemble(cursors, before.traits, path, pushes, information, before.stretches + 1, key)
    return Features(course, slopes[..., :BANDS].reshape(MEMBERS, -1)), after


def filmed(
    scene: Suspension, setting: DataSetNumbers, traits: CellScores, path: Float[Array, "tick n axis"], key: PRNGKeyArray
) -> Array:
    """Where three dimensions are seen from above, the true height is kept as the last axis."""
    frames = len(path) // TICKS
    keys = jax.random.split(key)
    normal = jax.random.normal(keys[0], (frames, scene.n, scene.axes + 1), path.dtype)
    errors = Errors.of(normal, jax.random.uniform(keys[1], (scene.n, scene.axes), path.dtype))
    seen = film(path, setting.camera, setting.lens, errors, diffusivities(setting.life, traits) * (scene.own is None))
    return jnp.concatenate([seen, path[1::TICKS, :, scene.axes :]], axis=-1)


@cache
def compiled(function: Any, brief: bool = False) -> Any:
    """Compile a function of a scene. Two threads that need a new program wait for one compilation."""
    jitted = quick_jit(function, brief, static_argnums=0)
    lock = Lock()
    ready = set()

    def call(scene: Any, *arguments: Any) -> Any:
        with nullcontext() if scene in ready else lock:
            result = jitted(scene, *arguments)
            ready.add(scene)
        return result

    return call


def each_member(function: Any, *members: Any) -> Any:
    """Map a function over members.

    On a CPU, members that go one after another do not wait for each other's contacts.
    """
    if jax.default_backend() == "cpu":
        return jax.lax.map(lambda member: function(*member), members)
    return jax.vmap(function)(*members)


def _first(
    scene: Suspension, setting: DataSetNumbers, driven: Array, traits: CellScores, key: PRNGKeyArray
) -> Ensemble:
    def started(traits: CellScores, key: PRNGKeyArray) -> Cursor:
        model, dt = scene.model(setting, driven, traits)
        placing, key = jax.random.split(key)
        state = random_state(placing, model.domain, scene.n, shape=model.shape)
        return init(model, state, dt, key)

    keys = jax.random.split(key, MEMBERS + 1)
    dimensions = scene.geometry.dimensions
    cursors = each_member(started, traits, keys[1:])
    path = jnp.repeat(cursors.state.position[:, None, :, :dimensions], TICKS * scene.kept + 1, axis=1)
    pushes = jnp.zeros((MEMBERS, SPAN_TICKS, scene.n, 2 * dimensions), path.dtype)
    information = jnp.zeros((2, REGRESSORS, REGRESSORS), path.dtype)
    return Ensemble(cursors, traits, path, pushes, information, jnp.zeros((), path.dtype), keys[0])


def _stretch(
    scene: Suspension, setting: DataSetNumbers, driven: Array, traits: CellScores, cursor: Cursor
) -> tuple[Cursor, Array, Array]:
    model, dt = scene.model(setting, driven, traits)
    dimensions = scene.geometry.dimensions

    def pushes(cursor: Cursor, kick: Float[Array, "n 3"]) -> Float[Array, "n push"]:
        if scene.own is not None:
            return jnp.zeros((scene.n, 2 * dimensions), driven.dtype)
        memory = cursor.state.memory
        ahead = cursor.state.orientation
        moving = cursor.motion
        axes = jnp.stack([ahead, jnp.cross(memory.up, ahead), memory.up], axis=1)
        axes = rotate(axes, dt / 2 * moving.angular_velocity[:, None])
        activity, turn = model.behaviour.in_own_axes(memory)  # type: ignore[union-attr]
        velocity = jnp.vecdot(axes, moving.velocity[:, None]) - memory.slide
        velocity = velocity.at[:, 0].add(-activity * relative_speeds(setting.life, traits))
        turn = jnp.vecdot(axes[:, :0:-1], moving.angular_velocity[:, None]) - turn
        blocked = jnp.zeros(scene.n, bool)
        if scene.lives and scene.geometry.length:
            blocked = jnp.vecdot(kick, kick) < _NO_KICK * dt * model.behaviour.rotational_diffusion  # type: ignore[union-attr]
        return jnp.concatenate([velocity[:, :dimensions], turn[:, : dimensions - 1], blocked[:, None]], axis=1)

    def one_step(cursor: Cursor, _: None) -> tuple[Cursor, tuple[Array, Array]]:
        later = step(model, cursor)
        kick = later.state.orientation - rotate(cursor.state.orientation, dt * cursor.motion.angular_velocity)
        position = later.state.position + _rounding(later, kick, dt)
        return later, (position[:, :dimensions], jax.lax.stop_gradient(pushes(later, kick)))

    cursor, (path, pushed) = jax.lax.scan(one_step, cursor, length=scene.frames * TICKS * scene.substeps)
    by_tick = pushed.reshape(-1, scene.substeps, *pushed.shape[1:]).mean(axis=1)
    return cursor, path[scene.substeps - 1 :: scene.substeps], by_tick


def _rounding(after: Cursor, kick: Float[Array, "n 3"], dt: Array) -> Float[Array, "n 3"]:
    """What rounds off the corner that random turning makes between two steps (Euler and Maclaurin).

    With two steps in a frame, turns between frames would otherwise have an eighth too much variance.
    """
    return dt / 12 * jnp.vecdot(after.motion.velocity, after.state.orientation)[:, None] * kick


def _features(
    scene: Suspension, setting: DataSetNumbers, traits: CellScores, course: Array, path: Array, key: PRNGKeyArray
) -> tuple[Array, Array, Array]:
    seen = filmed(scene, setting, traits, course, key)
    depth = setting.lens.depth
    stay = stay_score(setting.camera, traits)
    features = simulated_features(seen[..., : scene.axes], stay, seen[..., -1] / depth, setting.scales, scene.frames)
    if not scene.stride:
        return features, jnp.zeros((2, REGRESSORS, REGRESSORS), path.dtype), jnp.zeros((2, REGRESSORS), path.dtype)
    seen = filmed(scene, setting, traits, path, key)[-(scene.frames + 2 * scene.stride) :]
    in_focus = seen[..., -1] % scene.side < depth
    reach = scene.geometry.reach(scene.fraction)
    design = design_in_box(
        seen[..., : scene.axes], scene.stride, scene.side, in_focus, scene.geometry, setting.table, reach
    )
    regression = setting.regression._replace(coefficients=setting.regression.coefficients / setting.thinning)
    information, scores = regression.equations(design)
    return features, information, scores.sum(axis=0)


@jax.custom_jvp
def _clip_tangent(path: Array) -> Array:
    """The path itself, with no wild derivative."""
    return path


@_clip_tangent.defjvp
def _tamed_change(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    change = jnp.nan_to_num(tangents[0], nan=0, posinf=0, neginf=0)
    return primals[0], change * _WILDEST / jnp.maximum(jnp.linalg.norm(change, axis=-1, keepdims=True), _WILDEST)
