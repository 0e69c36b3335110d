"""A function's identity, by what it traces to.

JAX knows a function by its address, so code that reads a variable would run with the value that it first saw. A digest
of its operations and constants changes with that variable, and so is a fit key for compiled code and for stored runs.
"""

import hashlib
import uuid
from collections.abc import Callable, Iterator
from enum import Enum
from typing import Any

import jax
import numpy as np
from jax.extend import core

_UNKNOWN = "traced "


def fingerprint(function: Callable[..., Any], *arguments: Any) -> str:
    """The `arguments`' values are no part of it. A function that closes over a tracer has a new one each time."""
    traced = jax.make_jaxpr(lambda *given: function(*given))(*arguments)  # a new function, which no cache knows
    digest = hashlib.sha256()
    for part in _parts(traced):
        if isinstance(part, jax.core.Tracer):
            return _UNKNOWN + uuid.uuid4().hex
        digest.update(part)
    return digest.hexdigest()


def closes_over_tracers(fingerprint: str | None) -> bool:
    return fingerprint is not None and fingerprint.startswith(_UNKNOWN)


def _parts(item: Any) -> Iterator[Any]:
    """The bytes that say what it is. What has only an address, such as a callback, is left out."""
    if isinstance(item, jax.core.Tracer):
        yield item
    elif hasattr(item, "eqns"):
        yield from _parts(list(getattr(item, "consts", ())))
        yield from _operations(getattr(item, "jaxpr", item))
    elif isinstance(item, tuple | list):
        yield b"(%d" % len(item)
        for each in item:
            yield from _parts(each)
    elif isinstance(item, str | int | float | Enum | np.dtype | None):
        yield repr(item).encode()
    elif hasattr(item, "dtype") and hasattr(item, "__array__"):
        is_key = jax.dtypes.issubdtype(item.dtype, jax.dtypes.prng_key)
        with jax.ensure_compile_time_eval():
            values = np.asarray(jax.random.key_data(item) if is_key else item)
        yield f"{values.dtype}{values.shape}".encode() + values.tobytes()


def _operations(jaxpr: Any) -> Iterator[Any]:
    made = (variable for equation in jaxpr.eqns for variable in equation.outvars)
    numbers = {variable: number for number, variable in enumerate([*jaxpr.constvars, *jaxpr.invars, *made])}

    def named(variables: list[Any]) -> list[Any]:
        return [[each.val] if isinstance(each, core.Literal) else numbers[each] for each in variables]

    for equation in jaxpr.eqns:
        settings = [equation.params[name] for name in sorted(equation.params) if name != "name"]
        yield from _parts([equation.primitive.name, named(equation.invars), settings])
    yield from _parts(named(jaxpr.outvars))
