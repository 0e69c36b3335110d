"""The `Shape` of bodies that are `Beads` or a `Gait`, alike or not, in one table of their beads."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsd.errors import InputError
from jaxsd.inputs.rules import Rule, enforce
from jaxsd.inputs.values import real_array
from jaxsd.model.beads import Beads, Gait
from jaxsd.model.grouping import Grouping
from jaxsd.model.pose import Pose
from jaxsd.model.shape import Shape, Sphere
from jaxsd.model.stroke import Outline, Stroke, Survey
from jaxsd.numerics.products import einsum, namespace
from jaxsd.numerics.static import frozen, name_of
from jaxsd.numerics.tracing import concrete_or_none, in_precision, is_traced, replaced, to_numpy_if_concrete

ShapeLike = Shape | Beads | Gait | Sequence[Shape | Beads | Gait]
_USUAL = {"spin": (0, 0, 0), "activity": 0, "axis": (1, 0, 0)}


class Bodies(Shape):
    """Bodies with a full orientation. A body's `radius` is that of its largest bead.

    Attributes:
        table: Every body's beads at t = 0, or one body's for all. A shorter body's last bead fills its other places.
        strokes: They take the place of their bodies' rows at other times.
    """

    table: Beads
    outline: Outline
    strokes: tuple[Stroke, ...] = ()

    rolls = True
    noun = "body"

    @property
    def bead_radii(self) -> Float[Array, "#n count"]:
        return self.table.radius

    @property
    def is_driven(self) -> bool:
        return self.table.activity is not None

    @property
    def weights(self) -> Float[Array, "#n count"]:
        activity = self.table.activity
        return np.zeros((1, 1), np.int8) if activity is None else activity * self.grouping.present  # type: ignore[return-value]

    @property
    def length(self) -> Float[Array, " #n"]:
        return self.outline.length

    @property
    def half_length(self) -> Float[Array, " #n"]:
        return self.outline.reach

    @property
    def steps(self) -> Float[Array, " #n"]:
        return self.outline.steps

    @property
    def moves(self) -> Any:
        """Whether each body's beads move or spin."""
        return self.outline.steps > 0

    def local(self, time: Any) -> tuple[Float[Array, "#n count 3"], Float[Array, "#n count 3"] | None]:
        """The beads' positions and spins, in their bodies' frames."""
        table = self.table
        position = table.position
        spin = table.spin
        for stroke in self.strokes:
            beads = _padded(stroke.at(jnp.asarray(time, position.dtype)), self.count)
            rows = np.s_[:] if stroke.bodies is None else np.array(stroke.bodies)
            position = jnp.asarray(position).at[rows].set(beads.position.astype(position.dtype))
            if beads.spin is not None:
                spin = jnp.asarray(spin).at[rows].set(beads.spin.astype(position.dtype))
        return position, spin

    def at(self, time: Any) -> Self:
        if not self.strokes:
            return self
        with jax.ensure_compile_time_eval():
            position = self.table.position if concrete_or_none(time) == 0 else self.local(time)[0]
        return replaced(self, table=replaced(self.table, position=position), strokes=())

    def arms(self, pose: Pose) -> Float[Any, "... n count 3"]:
        return _in_laboratory(self.local(pose.time)[0], pose)

    def bead_axes(self, pose: Pose) -> Float[Array, "n count 3"] | None:
        if (axis := self.table.axis) is None:
            return None
        return _in_laboratory(axis / jnp.linalg.norm(axis, axis=-1, keepdims=True), pose)

    def gait(self, pose: Pose) -> tuple[Float[Array, "bead 3"], Float[Array, "bead 3"]] | None:
        if not self.strokes and self.table.spin is None:
            return None
        time = jnp.asarray(pose.time, pose.orientation.dtype)
        (_, spin), (velocity, _) = jax.jvp(self.local, (time,), (jnp.ones_like(time),))
        spin = jnp.zeros_like(velocity) if spin is None else spin
        return self.grouping.by_bead(_in_laboratory(velocity, pose)), self.grouping.by_bead(_in_laboratory(spin, pose))

    def volumes(self, dimensions: int = 3) -> Any:
        radii = concrete_or_none(self.table.radius)
        return self.grouping.sizes if radii is None else np.sum(self.grouping.present * radii**dimensions, axis=-1)

    def check_count(self, n: int) -> None:
        if (rows := self.table.position.shape[-3]) not in (1, n):
            raise InputError(f"The shapes or their phases are for {rows} bodies, and there are {n}. Give one for each.")

    def describe(self) -> dict[str, object]:
        gaits = ", ".join(dict.fromkeys(name_of(stroke.gait) for stroke in self.strokes))
        return {"beads": np.unique(self.grouping.sizes), "gait": gaits or None, "largest radius": self.radius}

    def rules(self) -> Iterator[Rule]:
        yield Rule(
            (to_numpy_if_concrete(self.outline.is_sound) > 0).all(),
            lambda: "A body's beads overlap, or are not finite.",
        )


def as_shape(shape: ShapeLike | None) -> Shape:
    """What a user may give as a shape, in the form that a model keeps."""
    if shape is None or isinstance(shape, Shape):
        return Sphere() if shape is None else shape
    with jax.ensure_compile_time_eval():
        if isinstance(shape, Sequence) and not isinstance(shape, str) and len(shape):
            return _of_several(shape)
        body = _as_body(shape)
        outline = _outline(body)
        strokes = (Stroke(body),) if isinstance(body, Gait) else ()
        table = strokes[0].at(jnp.zeros(())) if strokes else jax.tree.map(lambda part: part[None], body)
        return _bodies(table, _stacked([outline]), Grouping(table.radius.shape[1]), strokes)


def _of_several(shapes: Sequence[Any]) -> Bodies:
    distinct = {id(shape): shape for shape in shapes}
    bodies = {key: _as_body(shape) for key, shape in distinct.items()}
    outlines = {key: _outline(body) for key, body in bodies.items()}
    alike = defaultdict(list)
    for index, body in enumerate(bodies[id(shape)] for shape in shapes):
        if isinstance(body, Gait) and np.ndim(body.phase):
            raise InputError(f"In a list of shapes, the gait {name_of(body)} is one body's, and takes one phase.")
        leaves, structure = jax.tree.flatten(body)
        alike[structure, *map(np.shape, leaves)].append(index)

    strokes = []
    tables = []
    for rows in alike.values():
        stacked = _stacked([bodies[id(shapes[row])] for row in rows])
        if isinstance(stacked, Gait):
            strokes.append(Stroke(stacked, tuple(rows)))
        tables.append(strokes[-1].at(jnp.zeros(())) if isinstance(stacked, Gait) else stacked)
    order = np.argsort(np.concatenate(list(alike.values())))
    grouping = Grouping.of(np.concatenate([len(each.radius) * [each.radius.shape[1]] for each in tables])[order])
    wanted = [name for name in _USUAL if any(getattr(each, name) is not None for each in tables)]
    tables = [_padded(_with_all(each, wanted), grouping.count) for each in tables]
    table = jax.tree.map(lambda *parts: jnp.concatenate(parts)[order], *tables)
    return _bodies(table, _stacked([outlines[id(shape)] for shape in shapes]), grouping, tuple(strokes))


def _bodies(table: Beads, outline: Outline, grouping: Grouping, strokes: tuple[Stroke, ...]) -> Bodies:
    return Bodies(table, outline, strokes, radius=table.radius.max(axis=1), grouping=grouping)


def _as_body(shape: Any) -> Any:
    """`Beads`, or a frozen `Gait`."""
    if isinstance(shape, Gait):
        phase = None if shape.phase is None else real_array("phase", shape.phase)
        if np.ndim(phase) > 1:  # type: ignore[arg-type]
            raise InputError(f"phase must be one number, or one for each body, not of shape {np.shape(phase)}.")  # type: ignore[arg-type]
        return in_precision(frozen(replaced(shape, phase=phase)))
    if isinstance(shape, Beads):
        return in_precision(shape)
    if not isinstance(shape, Shape) or shape.rolls:
        raise InputError(f"shape must be a jaxsd.Sphere, Rod, Beads or Gait, or a list of those, not {shape!r}.")
    shape.check_count(1)
    along = jnp.ravel(shape.offsets) * shape.bead_radius
    activity = 1.0 if shape.weights is None else shape.weights.ravel()
    return Beads(along[:, None] * np.eye(3)[0], shape.bead_radius, activity=activity)


def _outline(body: Any) -> Outline:
    outline, rules = Survey.of(body).outline()
    enforce(rules)
    return outline


def _stacked(trees: Sequence[Any]) -> Any:
    return jax.tree.map(
        lambda *leaves: jnp.stack(leaves) if is_traced(leaves) else jnp.asarray(np.stack(leaves)), *trees
    )


def _with_all(beads: Beads, names: list[str]) -> Beads:
    missing = [name for name in names if getattr(beads, name) is None]
    usual = {name: np.asarray(_USUAL[name], beads.radius.dtype) for name in missing}
    return replaced(beads, **{name: np.broadcast_to(v, beads.radius.shape + v.shape) for name, v in usual.items()})


def _padded(beads: Beads, count: int) -> Beads:
    own = beads.radius.shape[1]
    return beads if own == count else jax.tree.map(lambda part: part[:, np.minimum(np.arange(count), own - 1)], beads)


def _in_laboratory(vectors: Float[Any, "*frame #n count 3"], pose: Pose) -> Float[Any, "*frame n count 3"]:
    axes = pose.axes
    if namespace(vectors, axes) is np:
        return einsum("...bi,...ij->...bj", vectors, axes)
    return sum(vectors[..., axis, None] * axes[..., None, axis, :] for axis in range(3))
