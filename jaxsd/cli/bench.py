"""`jaxsd bench`."""

import platform
from typing import Annotated, Literal

from cyclopts import Parameter

from jaxsd.cli.flags import Flag
from jaxsd.cli.startup import start_jax
from jaxsd.version import __version__


def bench(
    *,
    batch: Annotated[list[int] | None, Parameter(negative_iterable="", consume_multiple=True)] = None,
    precision: Literal["float64", "float32"] = "float64",
    quick: Flag = False,
    large: Flag = False,
) -> None:
    """Measure speed on this machine, and print a Markdown table.

    Args:
        batch: Ensemble sizes to time. By default 1, 2, 4 and 8 on a CPU, and up to 4096 on a GPU.
        precision: The floating-point type.
        quick: Time only N = 20, and briefly.
        large: Also time 10,000 spheres and a million dilute rods, which takes some minutes.
    """
    start_jax()
    import jax

    from jaxsd.driver.benchmark import benchmark, yardstick
    from jaxsd.driver.resources import cores
    from jaxsd.model.values import whole_number

    usual = [1, 2] if quick else [1, 2, 4, 8] if jax.default_backend() == "cpu" else [1, 16, 256, 1024, 4096]
    sizes = [whole_number("batch", size) for size in batch or usual]
    jax.config.update("jax_enable_x64", precision == "float64")
    devices = jax.local_devices()
    print(
        f"jaxsd {__version__}, JAX {jax.__version__}, {precision}; {len(devices)} × {devices[0].device_kind}, ", end=""
    )
    print(f"{cores()} {platform.machine()} cores. Y = {1e3 * min(yardstick() for _ in range(5)):.3f} ms.\n")
    print("| What (one core unless stated) | ms | Y | |\n|---|--:|--:|---|")
    for row in benchmark(sizes, quick, large):
        print(f"| {row.what} | {1e3 * row.seconds:.2f} | {row.yardsticks:.1f} | {row.remark} |", flush=True)
