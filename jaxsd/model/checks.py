"""Checks that need a model and a state together."""

import numpy as np
from jaxtyping import Array, Float

from jaxsd.errors import InputError
from jaxsd.model.domain import Domain, nearest_image
from jaxsd.model.model import Model
from jaxsd.model.state import State
from jaxsd.model.values import known

NEAR_FIELD_RANGE = 4.0
# Rounding may leave spheres that touch this far inside each other.
OVERLAP_TOLERANCE = 1e-6
_ROWS_AT_ONCE = 256


def check_configuration(model: Model, state: State) -> None:
    """Refuse a state that the model cannot move."""
    if not isinstance(model, Model) or not isinstance(state, State):
        raise InputError(f"Expected a Model and a State, not {type(model).__name__} and {type(state).__name__}.")
    if state.position.ndim != 2:
        raise InputError(
            f"position must have shape (N, 3), not {state.position.shape}. "
            "For several states, use simulate_ensemble or jax.vmap."
        )
    for name, value in model.swimmer.parameters().items():
        if value.shape not in ((), (1,), (state.n,)):
            raise InputError(f"{name} must be a scalar or have shape ({state.n},), one per sphere, not {value.shape}.")
    check_box(model.domain, state.n, model.near_field)
    if model.domain.planar:
        check_zero("position", state.position, "z")
        check_zero("orientation", state.orientation, "z")
    _check_apart(model.domain, state)


def check_box(domain: Domain, n: int, near_field: bool) -> None:
    """Each side must leave a pair one image, at most, in range, and a sphere none of its own."""
    if domain.box is None:
        return
    reach = NEAR_FIELD_RANGE if near_field else 2.1
    for axis, side in enumerate(domain.box):
        shortest = 2 * reach if n > 1 and axis < domain.dimensions else (reach if near_field else 2.0)
        if side < shortest:
            raise InputError(
                f"The periodic side L{'xyz'[axis]} = {side:.4g} is too short for "
                f"{'the near field' if near_field else 'the spheres'}: it must be at least {shortest:g} radii. "
                + ("Use more spheres or a lower fraction" if axis < domain.dimensions else "Use a greater depth")
                + (", or switch the near field off." if near_field else ".")
            )


def check_zero(name: str, vectors: Float[Array, "n 3"], axes: str) -> None:
    """Refuse components that would take a sphere out of the monolayer."""
    values = known(vectors)
    if values is None:
        return
    for axis in axes:
        component = values[:, "xyz".index(axis)]
        sphere = int(np.abs(component).argmax())
        if abs(component[sphere]) > 1e-9:
            raise InputError(
                f"The {name} of sphere {sphere} has {axis} = {component[sphere]:g}, out of the monolayer's plane. "
                "Set it to 0, or use a three-dimensional domain."
            )


def check_flow_can_run(model: Model) -> None:
    """A periodic box can follow simple shear for ever, and no other flow."""
    gradient = known(model.flow)
    if model.domain.box is not None and gradient is not None and np.delete(gradient.ravel(), 1).any():
        raise InputError(
            f"A periodic box cannot follow flow = {gradient.tolist()}. It can follow only the simple shear "
            "u_x = rate × y, in which flow[0][1] alone is not 0. Use that, or open space: Domain(box=None)."
        )


def _check_apart(domain: Domain, state: State) -> None:
    position, strain = known(state.position), known(state.strain)
    if position is None or (strain is None and state.strain is not None):
        return
    box = None if domain.box is None else np.array(domain.box)
    for start in range(0, state.n, _ROWS_AT_ONCE):
        separation = nearest_image(position[start : start + _ROWS_AT_ONCE, None] - position, box, strain)
        square = np.einsum("ijk,ijk->ij", separation, separation)
        np.fill_diagonal(square[:, start:], np.inf)
        if square.min() < (2 - OVERLAP_TOLERANCE) ** 2:
            first, second = divmod(int(square.argmin()), state.n)
            raise InputError(
                f"Spheres {start + first} and {second} overlap: their centres are "
                f"{np.sqrt(square.min()):.6g} radii apart. Move them at least 2 apart, or use random_state."
            )
