"""`jaxsd bench`."""

import platform
import time
from typing import Annotated, Literal

from cyclopts import Parameter

from jaxsd.cli.flags import Flag
from jaxsd.cli.startup import start_jax
from jaxsd.errors import InputError, SimulationError
from jaxsd.version import __version__


def bench(
    *,
    batch: Annotated[list[int] | None, Parameter(negative_iterable="", consume_multiple=True)] = None,
    precision: Literal["float64", "float32"] = "float64",
    quick: Flag = False,
    large: Flag = False,
    check: Flag = False,
) -> None:
    """Measure speed on this machine, and print a Markdown table.

    Args:
        batch: Ensemble sizes to time. By default 1, 2, 4 and 8 on a CPU, and up to 4096 on a GPU.
        precision: The floating-point type.
        quick: Time only N = 20, and briefly.
        large: Also time 10,000 spheres and a million dilute rods, which takes some minutes.
        check: Compare a GPU's results with the CPU's, and time a few batch sizes. Run this first on a new machine.
    """
    start_jax()
    import jax

    from jaxsd.bench.speed import speeds
    from jaxsd.bench.timing import HEADER, yardstick
    from jaxsd.inputs.values import whole_number
    from jaxsd.machine import cores

    if check and (quick or large):
        raise InputError("--check has its own sizes. Leave out --quick and --large.")
    on_cpu = [1, 2] if quick or check else [1, 2, 4, 8]
    usual = on_cpu if quick or jax.default_backend() == "cpu" else [1, 32, 256, 1024, 4096]
    sizes = [whole_number("batch", size) for size in batch or usual]
    jax.config.update("jax_enable_x64", precision == "float64")
    devices = jax.local_devices()
    print(
        f"jaxsd {__version__}, JAX {jax.__version__}, {precision}; {len(devices)} × {devices[0].device_kind}, ", end=""
    )
    print(f"{cores()} {platform.machine()} cores. Y = {1e3 * min(yardstick() for _ in range(5)):.3f} ms.\n")
    if check:
        _check(sizes, precision, has_gpu=jax.default_backend() != "cpu")
        return
    print(HEADER)
    for row in speeds(sizes, quick, large):
        print(row, flush=True)


def _check(sizes: list[int], precision: str, has_gpu: bool) -> None:
    from jaxsd.bench.check import findings, throughputs

    began = time.monotonic()
    failures = 0
    if not has_gpu:
        print("JAX sees no GPU. This check runs small and on the CPU alone, and says nothing of a GPU.\n")
    print("Compiling the cases takes a few minutes.\n")
    print("| Check | Precision | Difference | Limit | |\n|---|---|--:|--:|---|", flush=True)
    for finding in findings():
        print(finding, flush=True)
        failures += not finding.holds
    print(f"\n| Members of the paper's case, in {precision} | Time units a second, over all members |\n|--:|--:|")
    for row in throughputs(sizes, began):
        print(row, flush=True)
    if failures:
        raise SimulationError(f"{failures} of the checks disagree. Do not trust this device's results for those cases.")
