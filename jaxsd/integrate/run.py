"""The result of a run, and what it says of failures."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsd.display import summary_table
from jaxsd.errors import InputError, SimulationError
from jaxsd.inputs.arguments import checked
from jaxsd.integrate.stress import Stress
from jaxsd.model.beads import Beads
from jaxsd.model.domain import Domain
from jaxsd.model.shape import Shape, Sphere, plural
from jaxsd.model.state import State
from jaxsd.model.status import SETTLED, Status
from jaxsd.model.units import Units
from jaxsd.tracks.filming import film
from jaxsd.tracks.tracks import Tracks


class Run(eqx.Module):
    """The saved frames, from the start to the end inclusive. An ensemble has a leading member axis on every array.

    Attributes:
        position: Not wrapped into the box.
        velocity: That of the step which starts at the frame, in the laboratory.
        strain: The tilt of a sheared box, or None.
        stress: The bulk stress, if it was asked for.
        s0: Each body's whole stresslet.
        final: The state from which to go on.
        shortened_steps: How many steps were cut short to keep spheres apart.
        displacement: In an imposed flow, how far each sphere has moved relative to it; else None.
        sample_every: The time between frames, with all its digits.
        solver: The name of the solver that made the run.
        shape, speed: The bodies' shape, and each one's speed when alone; None for the paper's swimmers of unit radius.
        recorded: What `record` returned, with one entry for each frame; or None.
        status: A `Status` code, which says why the run failed if it did.
        dt: The step. A default step that was shortened on the way has its last length.
        stiffness: The step over the shortest time of a load, a pair force or a flow; None without those.
        wrapped: In float32, each position within its cell, which keeps the digits that `position` loses.
        flow_velocity: In a flow u(x, t), the velocity that it alone gives each body in that step; else None.
        species: Each body's name, if the model has names.
        normal: Each body's y axis, for `Beads` and gaits; else None.
        power: In the step that starts at the frame, for `Beads`, gaits and squirmers that follow time; else None.
        bead_position: In a gait, where each bead is in its body's frame; else None.
        obstacles: Those of the model.
        parameters, options: The model's other settings, as arrays and as (name, value) pairs.
    """

    time: Float[Array, "*member frame"]
    position: Float[Array, "*member frame n 3"]
    orientation: Float[Array, "*member frame n 3"]
    velocity: Float[Array, "*member frame n 3"]
    strain: Float[Array, "*member frame"] | None
    stress: Stress | None
    final: State
    dt: Float[Array, "*member"]
    lam: Float[Array, "*member n"]
    s0: Float[Array, "*member n"]
    flow: Float[Array, "*member 3 3"] | None
    shortened_steps: Int[Array, "*member"]
    domain: Domain
    displacement: Float[Array, "*member frame n 3"] | None = None
    sample_every: float | None = eqx.field(static=True, default=None)
    solver: str | None = eqx.field(static=True, default=None)
    shape: Shape | None = None
    speed: Float[Array, "*member n"] | None = None
    recorded: Any = None
    status: Int[Array, "*member"] | None = None
    stiffness: Float[Array, "*member"] | None = None
    wrapped: Float[Array, "*member frame n 3"] | None = eqx.field(repr=False, default=None)
    flow_velocity: Float[Array, "*member frame n 3"] | None = None
    normal: Float[Array, "*member frame n 3"] | None = None
    power: Float[Array, "*member frame"] | None = None
    bead_position: Float[Array, "*member frame n count 3"] | None = None
    obstacles: Beads | None = None
    species: tuple[str, ...] | None = eqx.field(static=True, default=None)
    parameters: dict[str, Array] | None = eqx.field(repr=False, default=None)
    options: tuple[tuple[str, Any], ...] = eqx.field(static=True, repr=False, default=())

    @property
    def ok(self) -> Bool[Array, "*member"]:
        """Whether the run stayed finite and stable. Frames after a failure are NaN, and those before it stand."""
        return jnp.isfinite(self.velocity).all(axis=(-3, -2, -1)) & (self.status is None or self.status == Status.OK)

    def failures(self) -> list[str]:
        """When and why each failed member failed."""
        time: Any = np.asarray(self.time).reshape(-1, self.time.shape[-1])
        finite: Any = np.isfinite(self.velocity).all(axis=(-2, -1)).reshape(time.shape)
        status = np.resize(Status.OK if self.status is None else self.status, len(time))
        return [
            describe_instability(np.ravel(self.dt)[member], np.ravel(self.stiffness)[member], member)  # type: ignore[arg-type]
            if finite[member].all()
            else describe_failure(time[member, finite[member].argmin()], member, status[member], dict(self.options))
            for member in np.flatnonzero(~finite.all(axis=1) | (status == Status.UNSTABLE)).tolist()
        ]

    @checked
    def to_tracks(
        self,
        units: Units,
        *,
        every: int = 1,
        noise: float = 0.0,
        edges: bool = True,
        depth: float | None = None,
        species: str = "all",
        seed: int = 0,
    ) -> Tracks:
        """The run as a tracker would have written it, in µm and seconds. Each member of an ensemble is a movie.

        Args:
            units: The radius of a unit sphere, and the speed of a swimmer with λ|S₀| = 1.
            every: Keep every n-th frame.
            noise: The standard deviation of a measured coordinate, in µm.
            edges: Show a periodic box as a field of view, at whose edges tracks end. Otherwise they are unwrapped.
            depth: In three dimensions, look down on the layer from z = 0 to this many µm. By default z is seen too.
            species: The name of the only species that is tracked.
            seed: The source of the noise.
        """
        shape = (-1, *self.position.shape[-3:])
        position = np.asarray(self.position, float).reshape(shape)
        names = np.array(self.species or shape[2] * ["all"])
        if species != "all" and species not in names:
            raise InputError(f"This run has no species {species!r}. Use one of {sorted({'all', *names.tolist()})}.")
        strain = None if self.strain is None else np.asarray(self.strain, float).reshape(shape[:2])
        interval = self.sample_every or float(np.ravel(self.time)[1] - np.ravel(self.time)[0])
        camera: dict[str, Any] = {"every": every, "noise": noise, "edges": edges, "depth": depth, "seed": seed}
        return film(
            position[:, :, (names == species) | (species == "all")],
            interval,
            self.domain,
            units,
            strain=strain,
            **camera,
        )

    def check(self) -> "Run":
        """Raise `SimulationError` if a member failed. Use it on what comes out of `jit` or `vmap`."""
        if failures := self.failures():
            raise SimulationError(" ".join(failures))
        return self

    def _repr_html_(self) -> str:
        *members, frames, n, _ = self.position.shape
        shape = jax.tree.map(lambda leaf: np.asarray(leaf)[len(members) * (0,)], self.shape or Sphere())
        rows = {
            "members": int(np.prod(members)),
            plural(shape.noun): n,
            "area fraction" if self.domain.planar else "volume fraction": self.domain.fraction(n, shape),
            "time": f"{self.time.min():g} to {self.time.max():g}, in {frames} frames",
            "dt": np.unique(self.dt),
            "lam": np.unique(self.lam),
            "s0": np.unique(self.s0),
            "mean speed": np.nanmean(np.linalg.norm(self.velocity, axis=-1)),
            "status": " ".join(self.failures()) or "complete",
        }
        return summary_table("Run", rows)


def describe_failure(time: float, member: int, status: Any, names: Mapping[str, Any]) -> str:
    cause = Status(max(int(status), Status.NOT_FINITE)).cause(names)
    return f"Member {member} failed by t = {time:g}: {cause}. Its earlier frames are kept."


def describe_instability(dt: float, stiffness: float, member: int) -> str:
    shorter = SETTLED * dt / stiffness
    return f"Member {member} is unstable at dt = {dt:.3g}: {Status.UNSTABLE.cause()}, such as {shorter:.2g}."


def describe_shortening(shortened: int, steps: float) -> list[str]:
    """A warning, if enough steps were cut short to slow the suspension by a thousandth."""
    if shortened <= max(1e-3 * steps, 1):
        return []
    return [f"{shortened} of {steps:.0f} steps were cut short to keep spheres apart. Use a smaller dt."]
