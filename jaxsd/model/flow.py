"""Imposed flows: what a sphere feels of one, and what one must meet. A flow is a gradient G, or a function u(x, t)."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsd.errors import InputError
from jaxsd.inputs.rules import Rule
from jaxsd.model.domain import Domain
from jaxsd.model.state import State
from jaxsd.numerics.fingerprint import fingerprint
from jaxsd.numerics.products import matmul
from jaxsd.numerics.static import frozen, name_of, thawed
from jaxsd.numerics.tracing import to_numpy_if_concrete

FlowField = Callable[[Float[Array, "3"], Float[Array, ""]], Float[Array, "3"]]
_TOLERANCE = 1e-3  # of the flow's greatest speed or gradient
_POINTS = 32  # at bodies, and as many elsewhere
_TIMES = np.array([0, 0.137, 0.618, 1])  # shares of the run


class Linear(eqx.Module):
    """u = G x, as a function."""

    gradient: Float[Array, "3 3"]

    def __call__(self, point: Float[Array, "3"], time: Float[Array, ""]) -> Float[Array, "3"]:
        return matmul(self.gradient, point)


def velocity_at(flow: FlowField, point: Float[Array, "3"], time: Float[Array, ""]) -> Float[Array, "3"]:
    velocity = jnp.asarray(flow(point, time), point.dtype)
    if velocity.shape != (3,):
        raise InputError(
            f"The flow {name_of(flow)} must return one point's velocity, of shape (3,), not {velocity.shape}."
        )
    return velocity


def faxen(
    flow: FlowField, centre: Float[Array, "3"], radius: Float[Array, ""], time: Float[Array, ""]
) -> tuple[Float[Array, "3"], Float[Array, "3"], Float[Array, "3 3"]]:
    """Faxén's laws: the velocity (1 + a²∇²/6) u, the rotation ½ ∇ × u, and the gradient (1 + a²∇²/10) ∇u."""

    def velocity(point: Array) -> Array:
        return velocity_at(flow, point, time)

    def laplacian(point: Array) -> Array:
        return jnp.trace(jax.jacfwd(jax.jacfwd(velocity))(point), axis1=1, axis2=2)

    gradient = jax.jacfwd(velocity)(centre)
    return (
        velocity(centre) + radius**2 / 6 * laplacian(centre),
        rotation_of(gradient),
        gradient + radius**2 / 10 * jax.jacfwd(laplacian)(centre),
    )


def carrying(flow: FlowField, point: Float[Array, "3"], time: Float[Array, ""]) -> tuple[Array, Float[Array, "3 3"]]:
    """The velocity and its gradient at a point."""
    return velocity_at(flow, point, time), jax.jacfwd(partial(velocity_at, flow))(point, time)


def rotation_of(gradient: Float[Array, "3 3"]) -> Float[Array, "3"]:
    spin = (gradient - gradient.T) / 2
    return jnp.stack([spin[2, 1], spin[0, 2], spin[1, 0]])


def gradient_rules(flow: Any, domain: Domain) -> Iterator[Rule]:
    yield Rule(
        abs(flow.trace()) <= 1e-6 * abs(flow).max(),
        lambda: f"flow must be divergence-free, but its trace is {flow.trace():g}. Make it 0.",
    )
    if domain.planar and not domain.wall:
        yield Rule(
            ~(flow[2, :2].any() | flow[:2, 2].any()),
            lambda: "flow would move or turn spheres out of the monolayer. Zero its xz, yz, zx and zy parts.",
        )
    if domain.walls:
        yield Rule(
            (flow * ~np.outer([True, True, False], [False, False, True]) == 0).all(),
            lambda: (
                f"flow = {flow.tolist()} would slip on the wall, or pass through it. Only shear along the wall is "
                "possible, in which flow[0][2] and flow[1][2] alone are not 0."
            ),
        )


class FlowSample(NamedTuple):
    """A flow at some times and points, of which the first `_POINTS` are at bodies.

    `elsewhere` is its velocity a period further along each axis that repeats, and then on each wall.
    """

    point: Float[Any, "point 3"]
    velocity: Float[Any, "time point 3"]
    gradient: Float[Any, "time point 3 3"]
    change: Float[Any, "time point 3"]
    elsewhere: Float[Any, "time point other 3"]

    @classmethod
    def of(cls, flow: FlowField, domain: Domain, state: State, duration: float) -> "FlowSample":
        with jax.ensure_compile_time_eval():
            position, time, flow = jax.lax.stop_gradient((state.position, state.time, frozen(flow)))
            at_bodies = position[np.linspace(0, state.n - 1, _POINTS).astype(int)]
            spread = np.random.default_rng(0).uniform(size=(_POINTS, 3)) * (np.arange(3) < domain.dimensions)
            around = at_bodies + 4 * spread if domain.box is None else spread * domain.box
            points = jnp.concatenate([at_bodies, jnp.asarray(around, position.dtype)])
            if domain.ceiling is not None or domain.height is not None:
                levels = np.linspace(0.02, 0.98, _POINTS) * (
                    2 * domain.height if domain.ceiling is None else domain.ceiling
                )
                points = points.at[_POINTS:, 2].set(levels.astype(points.dtype))
            others = [points + domain.box[axis] * np.eye(3, dtype="i1")[axis] for axis in _repeating(domain)]  # type: ignore[index]
            others += [points.at[:, 2].set(jnp.asarray(wall.level, points.dtype)) for wall in domain.walls]
            times = time + (duration * _TIMES).astype(position.dtype)
        code = fingerprint(lambda flow, *place: velocity_at(thawed(flow), *place), flow, position[0], time)
        with jax.ensure_compile_time_eval():
            samples = _evaluate(flow, code, times, points, jnp.stack([points, *others], axis=1))
            return cls(*map(to_numpy_if_concrete, (points, *jax.lax.stop_gradient(samples))))

    @property
    def rate(self) -> Any:
        """How fast it strains, turns or changes."""
        speed, change, gradient = map(_greatest, (self.velocity, self.change, self.gradient))
        # An oscillation needs fewer steps for each radian than a turn does, since its errors do not add up.
        return gradient + 0.2 * change / (speed + change / 50 + 1e-30)

    def rules(self, name: str, domain: Domain) -> Iterator[Rule]:
        speed = _greatest(self.velocity)
        slope = _greatest(self.gradient)

        def small(error: Any, scale: Any, fault: str, advice: str) -> Rule:
            def complaint() -> str:
                worst = np.nan_to_num(abs(error)).reshape(len(error), len(self.point), -1).max(axis=(0, 2))
                place = ", ".join(f"{part:.3g}" for part in self.point[worst.argmax()])
                return f"The flow {name} {fault}: {worst.max():.3g} for the point ({place}). {advice}"

            return Rule(_greatest(error) <= _TOLERANCE * scale, complaint)

        finite = (abs(self.velocity[0, :_POINTS]) < np.inf).all() & (abs(self.gradient[0, :_POINTS]) < np.inf).all()
        yield Rule(finite, lambda: f"The flow {name}, or its gradient, is not finite where a body starts.")
        divergence = self.gradient.trace(axis1=2, axis2=3)
        yield small(divergence, slope, "has a divergence", "The fluid is incompressible, so make ∇·u zero.")
        if domain.planar and not domain.wall:
            leaves = "would take bodies out of the monolayer", "On z = 0, make u_z, ∂u_x/∂z and ∂u_y/∂z zero."
            yield small(self.velocity[..., 2], speed, *leaves)
            yield small(self.gradient[..., :2, 2], slope, *leaves)
        for index, axis in enumerate(_repeating(domain)):
            yield small(
                self.elsewhere[:, :, index] - self.velocity,
                speed,
                f"does not fit the periodic box, since it changes over one period along {'xyz'[axis]}",
                f"Give it the period {domain.box[axis]:.6g}, or use open space. Give simple shear as its gradient G.",  # type: ignore[index]
            )
        if domain.walls:
            on_walls = self.elsewhere[:, :, -len(domain.walls) :]
            yield small(
                on_walls,
                speed,
                "slips on the wall, or passes through it",
                "Make it vanish there, or give shear as its gradient G.",
            )


def _repeating(domain: Domain) -> list[int]:
    return [axis for axis in domain.periodic_axes if axis < domain.dimensions]


def _greatest(values: Any) -> Any:
    """A flow may well be singular at a point where no body is."""
    return (jnp if isinstance(values, jax.Array) else np).where(abs(values) < np.inf, abs(values), 0).max()


@partial(jax.jit, static_argnames="code")
def _evaluate(flow: FlowField, code: str, times: Array, points: Array, others: Array) -> tuple[Array, ...]:
    def velocity(point: Array, time: Array) -> Array:
        return velocity_at(thawed(flow), point, time)

    def at(point: Array, others: Array, time: Array) -> tuple[Array, ...]:
        values = jax.vmap(velocity, (0, None))(others, time)
        return values[0], *jax.jacfwd(velocity, (0, 1))(point, time), values[1:]

    return jax.vmap(jax.vmap(at, (0, 0, None)), (None, None, 0))(points, others, times)
