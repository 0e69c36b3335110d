"""How a run stands, as one code that survives `jit`, and what to tell the user about it."""

from collections.abc import Iterable, Mapping
from enum import IntEnum
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Int

STABLE = 1.8  # the most that a step may be over a force's time of relaxation. Steps diverge at 2
SETTLED = 0.5  # to which a step that was too long is brought


class Status(IntEnum):
    """Checkpoints store these numbers. An `UNSTABLE` run goes on, and any later code ends it."""

    OK = 0
    UNSTABLE = 1
    NOT_FINITE = 2
    UNSOLVED = 3
    OVERLAPPED = 4
    CROWDED = 5
    LOAD = 6
    BEHAVIOUR = 7
    PAIR_FORCE = 8
    FLOW = 9
    TOO_MANY_STEPS = 10

    def cause(self, names: Mapping[str, Any] | None = None) -> str:
        """What went wrong, in words. `names` are those of `Model.users_parts`."""
        return _CAUSES[self].format(name=(names or {}).get(self.name.lower(), "")).replace("  ", " ")


_CAUSES = {
    Status.OK: "nothing went wrong",
    Status.UNSTABLE: "the step is too long for a force or a flow that is steep, strong or quick. Use a smaller dt",
    Status.NOT_FINITE: (
        "the motion was not finite. Check the model's values and the start, or use a smaller dt or float64"
    ),
    Status.UNSOLVED: "the iterative solver did not converge. Use a wider tolerance, float64 or a dense solver",
    Status.OVERLAPPED: "spheres overlapped. Keep the repulsion on, or use a smaller dt",
    Status.CROWDED: "the lists of neighbours overflowed, and cannot grow under jit or vmap. Raise the model's room",
    Status.LOAD: "the load {name} gave a force or torque that was not finite",
    Status.BEHAVIOUR: "the behaviour {name} gave an action or a memory that was not finite, or a negative rate",
    Status.PAIR_FORCE: "the pair force {name} was not finite",
    Status.FLOW: "the flow {name} or one of its first three derivatives was not finite",
    Status.TOO_MANY_STEPS: (
        "a speed that is traced may ask for at most 4,096 steps between two frames. Give dt, or a smaller sample_every"
    ),
}


def first_of(faults: Iterable[tuple[Any, Status]]) -> Int[Array, ""]:
    """The code of the first fault that has happened."""
    code = jnp.int32(Status.OK)
    for happened, status in reversed(list(faults)):
        code = code if happened is False else jnp.where(happened, jnp.int32(status), code)
    return code
