"""How compiled code is built and run: XLA's options, and the threads of the LAPACK that it calls."""

from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from typing import Any

import jax
import scipy.linalg  # noqa: F401  (loads the BLAS that JAX calls, so that its threads can be limited)
from threadpoolctl import ThreadpoolController

from jaxsd.numerics.tracing import is_traced

# Without timings XLA finds no tiles for some narrow products, so cuBLAS gets them all.
GPU_OPTIONS = {"xla_gpu_autotune_level": 0, "xla_gpu_enable_triton_gemm": False}


@cache
def quick_compilation(level: int | None = None) -> dict[str, Any]:
    """XLA's older CPU emitters compile a step in half the time. Without them, less optimisation saves a tenth.

    `level` is that of the optimisation on a CPU. A GPU picks no kernel by timing it, so that a seed repeats.
    """
    if jax.default_backend() == "gpu":
        return dict(GPU_OPTIONS)
    options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: 0).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        options = {}
        level = 2 if level is None else level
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


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def one_blas_thread() -> Any:
    """A context in which BLAS and LAPACK keep to the calling thread. Their own threads only fight with XLA's."""
    return _blas().limit(limits=1)


def keep_lapack_to_one_thread() -> None:
    """The same for good, for code that a user's `jit` runs after we have returned. NumPy's own BLAS is left alone."""
    for library in _blas().lib_controllers:
        if "numpy" not in Path(library.filepath).parent.name and jax.default_backend() == "cpu":
            library.set_num_threads(1)
