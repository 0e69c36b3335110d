"""Point tracers, which follow the fluid.

The paper's swimmer moves through the fluid without pushing it aside, and a step of finite length cuts corners. So a
tracer that would end a step inside a body or a wall is put back on its surface, along which it then slides.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsd.hydro.batches import map_in_batches
from jaxsd.hydro.disturbance import Disturbance
from jaxsd.hydro.instant import Instant, Vectors
from jaxsd.model.arrays import matmul
from jaxsd.model.flow import faxen

_PAIRS_AT_ONCE = 4096
_SKIN = 1.001  # in a bead's radii: as near as a tracer comes


def tracer_motion(
    instant: Instant, disturbance: Disturbance, velocity: Vectors, spin: Vectors, dt: Float[Array, ""] | None
) -> tuple[Float[Array, "tracer 3"], Float[Array, "tracer 3"]]:
    """Their velocity and the imposed flow's rotation, less those of a linear flow, given the same of the bodies."""
    start, beads, model = instant.system.space.tilted(instant.state.strain), instant.beads, instant.system.model
    centres, radius = instant.on_beads(), 1.0 if beads.radius is None else beads.radius[:, None]
    moving = beads.grouping.repeated(velocity)
    moving += 0 if beads.arm is None else jnp.cross(beads.grouping.repeated(spin), beads.bead_arms)

    halfway = instant.halfway + jnp.zeros_like(instant.wrapped)
    of_beads = beads.grouping.repeated(instant.system.grouping.solid(halfway))
    if beads.arm is not None:
        of_beads += disturbance.beads.bead_arms - beads.bead_arms

    def one(tracer: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        *place, shift = tracer
        both = (jnp.concatenate([own[None], others]) for own, others in zip(place, centres, strict=True))
        offset = start.separations(*both, lambda values: values[0] - values[1:])  # type: ignore[call-arg, arg-type]
        origin = start.in_flow(*place)
        point, midway = origin + shift, offset + shift - of_beads
        if dt is not None and model.flow_gradient is not None:  # the images of a sheared box slide too
            to_image = offset - (origin - start.in_flow(*centres))
            midway += dt / 2 * matmul(to_image, model.flow_gradient.T)
        flow, turning = disturbance.among_bodies(point[2], _out_of(midway, radius).T), jnp.zeros_like(point)
        if model.flow_field is not None:
            imposed, turning, _ = faxen(model.flow_field, point, jnp.zeros((), point.dtype), instant.state.time)
            flow += imposed
        if dt is not None:
            sheared = 0 if model.flow_gradient is None else matmul(offset, model.flow_gradient.T)
            end = offset + dt * (flow - moving + sheared)
            flow += jnp.sum(_out_of(end, radius) - end, axis=0) / dt
            for wall in start.walls_in_reach:
                flow -= jnp.minimum(wall.distance(origin + dt * flow), 0) / dt * wall.normal.astype(flow.dtype)
        in_plane = jnp.array([1, 1, 0] if model.domain.planar else [1, 1, 1], flow.dtype)
        return flow * in_plane, turning * (1 - in_plane if model.domain.planar else 1)

    tracers = jax.tree.map(instant.system.grouping.tracers, (instant.wrapped, instant.cells, halfway))
    return map_in_batches(one, tracers, _PAIRS_AT_ONCE / len(moving))


def carried(instant: Instant, flow: Callable[[Vectors], Vectors]) -> tuple[Vectors, Vectors]:
    """The same in a smoothed `flow`, in which nothing keeps a tracer out of a body."""
    points, field = instant.system.grouping.tracers(instant.points), instant.system.model.flow_field
    if field is None:
        return flow(points), jnp.zeros_like(points)
    imposed, turning, _ = jax.vmap(lambda point: faxen(field, point, 0 * point[0], instant.state.time))(points)
    return flow(points) + imposed, turning


def _out_of(offset: Float[Array, "bead 3"], radius: Array | float) -> Float[Array, "bead 3"]:
    distance = jnp.sqrt(jnp.sum(offset**2, axis=-1, keepdims=True) + 1e-12)
    return (offset + 1e-6 * (distance < 2e-6)) * jnp.maximum(_SKIN * radius / distance, 1)
