"""XLA's options for a short wait. Compiling is most of the time to a first result."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import jax

from jaxsd.model.values import is_traced


@cache
def quick_compilation(level: int | None = None) -> dict[str, Any]:
    """XLA's older CPU emitters compile a step in half the time. Without them, less optimisation saves a tenth.

    `level` is that of the optimisation on a CPU.
    """
    options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: 0).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        options, level = {}, 2 if level is None else level
    if level is None or jax.default_backend() != "cpu":
        return options
    return options | {"xla_backend_optimization_level": level}


def is_traced_or_in_jit(tree: Any) -> bool:
    # Inside `jit` even placing a constant is traced.
    return is_traced((tree, jax.device_put(0)))


def quick_jit(function: Callable[..., Any], brief: bool = False, **arguments: Any) -> Callable[..., Any]:
    """`jax.jit` with those options, which JAX takes only for an outermost call.

    A function that is `brief` compiles four times as fast again on a CPU, and runs four times as slowly.
    """
    nested = jax.jit(function, **arguments)

    @cache
    def outermost() -> Callable[..., Any]:
        return jax.jit(function, compiler_options=quick_compilation(0 if brief else None), **arguments)

    @wraps(function)
    def call(*positional: Any, **named: Any) -> Any:
        return (nested if is_traced_or_in_jit((positional, named)) else outermost())(*positional, **named)

    return call
