"""Compiling for an H100 that is not there, and counting what each loop of the program would ask of it."""

import math
import re
from collections import Counter
from typing import NamedTuple

import jax
from jax.experimental import topologies

from jaxsd.numerics.compiling import GPU_OPTIONS

# NVIDIA's figures for the H100 SXM, as XLA's GpuTargetConfigProto takes them.
_DEVICE = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 79 * 2**30,
    "memory_bandwidth": 3_350_000_000_000,
    "l2_cache_size": 50 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "cuda_compute_capability": "{ major: 9 }",
}
_TARGET = (
    f"gpu_device_info {{ {' '.join(f'{name}: {value}' for name, value in _DEVICE.items())} }} platform_name: 'CUDA' "
    "runtime_version { major: 12 minor: 9 } dnn_version_info { major: 9 minor: 7 } device_description_str: 'H100'"
)
_NO_KERNEL = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_NESTS = {"while", "conditional", "call"}
_INSTRUCTION = re.compile(r"(?P<name>%\S+) = (?P<shape>.*?) (?P<kind>[a-z][a-z-]*)\((?P<operands>.*?)\)(?P<rest>.*)")


class Count(NamedTuple):
    """Of one pass through a loop, with the loops inside it. One of unknown length counts once, and `waits` the host."""

    kernels: int = 0
    bytes: int = 0
    waits: int = 0
    calls: Counter = Counter()

    def plus(self, other, times=1):
        calls = Counter({name: times * count for name, count in other.calls.items()})
        sums = (mine + times * theirs for mine, theirs in zip(self[:3], other[:3], strict=True))
        return Count(*sums, self.calls + calls)

    def __str__(self):
        library = sum(self.calls.values())
        return f"{self.kernels} kernels ({library} from libraries), {self.bytes / 1e9:.3g} GB, {self.waits} open loops"


def compiled_for_h100(function, *arguments):
    """With the options that a plain call has."""
    jax.devices()  # which loads the plugin
    (gpu,) = topologies.get_topology_desc("", "cuda", target_config=_TARGET, topology="1x1x1").devices
    there = jax.sharding.SingleDeviceSharding(gpu)
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=there), arguments)
    return jax.jit(function).lower(*shapes).compile(GPU_OPTIONS)


class Program:
    def __init__(self, text):
        self.bodies = {}
        for line in text.splitlines():
            if opening := re.match(r"(ENTRY )?(%\S+) .*\{$", line):
                body = self.bodies["entry" if opening[1] else opening[2]] = []
            elif line.startswith(" ") and (instruction := _INSTRUCTION.search(line)):
                body.append(instruction)

    def work(self, name):
        """Each instruction that launches a kernel, with the bytes of its operands and its result."""
        sizes = {each["name"]: _bytes(each["shape"]) for each in self.bodies[name]}
        for each in self.bodies[name]:
            if each["kind"] not in _NO_KERNEL | _NESTS:
                yield each, sum(sizes.get(part, 0) for part in [each["name"], *_names(each["operands"])])

    def count(self, name="entry", nested=True):
        total = Count()
        for each, size in self.work(name):
            total = total.plus(Count(1, size, 0, Counter(re.findall(r'custom_call_target="(.*?)"', each["rest"]))))
        for inner, passes in self.inside(name) if nested else ():
            total = total.plus(self.count(inner), passes or 1).plus(Count(waits=passes is None))
        return total

    def inside(self, name):
        for each in (each for each in self.bodies[name] if each["kind"] in _NESTS):
            known = re.search(r"known_trip_count\W+n\W+(\d+)", each["rest"])
            passes = int(known[1]) if known else None if each["kind"] == "while" else 1
            for called in re.findall(r"(?:body|to_apply|_computations?)=(\{.*?\}|\S+)", each["rest"]):
                yield from ((inner, passes) for inner in _names(called))

    def step(self):
        """The name of the outermost loop that does the most."""
        return max((inner for inner, _ in self.inside("entry")), key=lambda inner: self.count(inner).kernels)


def _names(text):
    return re.findall(r"%[\w.-]+", text)


def _bytes(shape):
    arrays = re.findall(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shape)
    return sum(int(bits or 8) // 8 * math.prod(map(int, filter(None, sides.split(",")))) for bits, sides in arrays)
