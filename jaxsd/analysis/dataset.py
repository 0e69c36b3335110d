"""A run as an xarray Dataset: the layout that files have and that statistics read."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from jaxsd.analysis.points import as_its_own
from jaxsd.analysis.shapes import has_rolling_bodies, with_shapes
from jaxsd.errors import InputError
from jaxsd.integrate.frames import RECORDED, Frame
from jaxsd.integrate.provenance import VECTORS
from jaxsd.integrate.run import Run
from jaxsd.model.beads import Beads
from jaxsd.model.domain import Domain
from jaxsd.model.shape import Shape
from jaxsd.numerics.tracing import is_traced
from jaxsd.settings.run import OPTIONS
from jaxsd.version import __version__

RunLike = Run | xr.Dataset
KINDS = ("passive", "puller", "pusher", "neutral")

_VECTORS = ("member", "time", "particle", "axis")
# name: (dimensions, attributes)
FRAME_VARIABLES = {
    "position": (_VECTORS, {"long_name": "centre, not wrapped into the box", "units": "radii"}),
    "orientation": (_VECTORS, {"long_name": "swimming direction", "units": "1"}),
    "velocity": (_VECTORS, {"long_name": "velocity in the laboratory", "units": "radii per time unit"}),
    "displacement": (_VECTORS, {"long_name": "displacement relative to the imposed flow", "units": "radii"}),
    "strain": (_VECTORS[:2], {"long_name": "tilt of the sheared box", "units": "1"}),
    "stress": ((*_VECTORS[:2], "part", "axis", "column"), {"long_name": "bulk stress of the particles"}),
    "wrapped": (
        _VECTORS,
        {"long_name": "centre within its cell, with the digits that position loses", "units": "radii"},
    ),
    "flow_velocity": (
        _VECTORS,
        {"long_name": "velocity that the imposed flow alone gives", "units": "radii per time unit"},
    ),
}
# Only some runs have these. In the others, a record may have their names.
_OF_SHAPES = {
    "normal": (_VECTORS, {"long_name": "the body's y axis", "units": "1"}),
    "power": (_VECTORS[:2], {"long_name": "rate of work on the fluid"}),
    "bead_position": ((*_VECTORS[:3], "bead", "axis"), {"long_name": "centre in the body's frame", "units": "radii"}),
}
FRAME_NAMES = (*FRAME_VARIABLES, *_OF_SHAPES)
_OTHER_NAMES = ("member", "time", "particle", "axis", "column", "part", "bead", "finished", "key", "force", "torque")


def frame_variable(
    name: str, shape: tuple[int, ...], n: int, others: Collection[str]
) -> tuple[str, tuple[str, ...], dict[str, Any]]:
    """The name in a dataset, the dimensions and the attributes of one of `Frame.by_name`, whose frames have `shape`."""
    if name in FRAME_NAMES:
        return name, *(FRAME_VARIABLES | _OF_SHAPES)[name]
    bare_name = name.removeprefix(RECORDED)
    taken = bare_name in (*FRAME_VARIABLES, *_OTHER_NAMES, *OPTIONS, *others) or bare_name.startswith(
        (RECORDED, "particle_", "bead_", "own_", "obstacle_")
    )
    bare_name = name if taken else bare_name
    axes = [
        "particle" if axis == 0 and size == n and shape != (3,) else f"{bare_name}_axis_{axis}"
        for axis, size in enumerate(shape)
    ]
    return bare_name, (*_VECTORS[:2], *axes), {"recorded_as": name}


def to_dataset(run: RunLike) -> xr.Dataset:
    """`position`, `orientation` and `velocity` on (member, time, particle, axis). A lone run has one member."""
    if isinstance(run, xr.Dataset):
        if missing := {"position", "orientation", "velocity"} - set(run.data_vars):
            raise InputError(f"This dataset is not a run: it lacks {', '.join(sorted(missing))}.")
        if extra := set(run.position.dims) - set(_VECTORS):
            raise InputError(f"Pick one point of the sweep first, with .sel({sorted(map(str, extra))[0]}=...).")
        run = as_its_own(run)
        if "member" in run.dims:
            return run
        shared = {name: run[name].variable for name in ("box", "species") if name in run}
        return run.drop_vars(shared).expand_dims("member").assign(shared)
    if not isinstance(run, Run):
        raise InputError(f"Expected a Run or a Dataset, not {type(run).__name__}. For a file, use jaxsd.open_run.")
    if any(map(is_traced, (run.position, run.orientation, run.velocity))):
        raise InputError(
            "jaxsd.analysis counts in bins and returns a Dataset, so it cannot run under grad, jit or vmap. The smooth "
            "statistics of jaxsd.fit can: speed_distribution, step_distribution, turn_distribution, "
            "change_distribution and neighbour_response."
        )

    def by_member(array: Any) -> Any:
        members = int(np.prod(run.time.shape[:-1]))
        return None if array is None else np.asarray(array).reshape(members, *np.shape(array)[run.time.ndim - 1 :])

    time = by_member(run.time)
    if not np.allclose(time, time[0]):
        raise InputError("The members of this run have different clocks. Start them all at one time.")
    bodies = {name: getattr(run, name) for name in ("lam", "s0", "flow", "shape", "speed", "obstacles")}
    bodies = jax.tree.map(by_member, bodies)
    s0 = bodies["s0"]
    clock = _clock(time[0], run.sample_every)
    dataset = skeleton(run.domain, clock, species=run.species, **bodies)
    parts = {name: jax.tree.map(by_member, getattr(run, name)) for name in Frame._fields}
    if (stress := parts["stress"]) is not None:
        parts["stress"] = np.stack([getattr(stress, part) for part in dataset.part.values], axis=2)
    frames = Frame(**parts).by_name()
    for name, values in frames.items():
        name, dimensions, attributes = frame_variable(name, values.shape[2:], s0.shape[1], frames)
        dataset[name] = (dimensions, values, attributes)
    for name, values in jax.tree.map(by_member, run.parameters or {}).items():
        _keep_parameter(dataset, name, values)
    settings = {
        "n": s0.shape[1],
        "ensemble": len(s0),
        "duration": float(clock[-1] - clock[0]),
        "dt": float(np.max(run.dt)),
    }
    settings |= {"sample_every": run.sample_every, "solver": run.solver, "precision": str(run.position.dtype)}
    settings |= {"stress": run.stress is not None, "failures": "\n".join(run.failures()), **dict(run.options)}
    return dataset.assign_attrs(
        {name: int(v) if isinstance(v, bool) else v for name, v in settings.items() if v is not None}
    )


def _keep_parameter(dataset: xr.Dataset, name: str, values: np.ndarray) -> None:
    """Store a parameter as an attribute where all members and bodies share it, and else as a variable."""
    vector = values.shape[-1:] * (name in VECTORS)
    rows = values.reshape(len(values), -1, *vector)
    if (rows == rows[0, 0]).all():
        dataset.attrs[name] = rows[0, 0] if vector else rows[0, 0].item()
    elif name not in ("lam", "s0"):
        last = ("word",) if name == "key" else ("axis",) * len(vector)
        dataset[name if rows.shape[1] == 1 else f"particle_{name}"] = (
            (("member", *last), rows[:, 0]) if rows.shape[1] == 1 else (("member", "particle", *last), rows)
        )


def _clock(time: Float[np.ndarray, " frame"], sample_every: float | None) -> Float[np.ndarray, " frame"]:
    """float32 keeps too few digits of a late time to tell how far apart frames are."""
    if time.dtype == np.float64 or sample_every is None:
        return time
    even = float(str(time[0])) + sample_every * np.arange(len(time))
    return even if np.allclose(time, even, rtol=1e-6, atol=1e-6 * sample_every) else time


def skeleton(
    domain: Domain,
    time: Float[np.ndarray, " frame"],
    lam: Float[np.ndarray, "member n"],
    s0: Float[np.ndarray, "member n"],
    flow: Float[np.ndarray, "member 3 3"] | None,
    attributes: Mapping[str, object] | None = None,
    shape: Shape | None = None,
    speed: Float[np.ndarray, "member n"] | None = None,
    species: Sequence[str] | None = None,
    obstacles: Beads | None = None,
) -> xr.Dataset:
    """Everything but the frames. The arrays of `shape` and `obstacles` have a member axis too."""
    members, n = s0.shape
    dataset = xr.Dataset(
        {"particle_lam": (("member", "particle"), lam), "particle_s0": (("member", "particle"), s0)},
        coords={
            "member": np.arange(members),
            "time": (
                "time",
                np.asarray(time, np.float64),
                {"long_name": "time, in which a swimmer covers λ|S₀| radii"},
            ),
            "particle": np.arange(n),
            "axis": list("xyz"),
            "column": list("xyz"),
            "part": ["active", "induced", "contact"],
        },
        attrs={**(attributes or {}), "planar": int(domain.planar), "jaxsd_version": __version__},
    )
    if domain.box is not None:
        dataset["box"] = ("axis", np.array(domain.box), {"units": "radii"})
        dataset.attrs["box"] = np.array(domain.box)
    if flow is not None:
        dataset["flow"] = (("member", "axis", "column"), flow, {"long_name": "gradient of the imposed flow"})
    if domain.wall:
        levels = {"wall": 1, "ceiling": domain.ceiling, "height": domain.height}
        dataset.attrs |= {name: level for name, level in levels.items() if level is not None}
    if speed is not None:
        dataset["particle_speed"] = (("member", "particle"), speed, {"long_name": "speed along p when alone"})
    if species is not None:
        dataset["species"] = ("particle", np.array(species, object))
    return with_shapes(dataset, shape, obstacles)


def positions_of(dataset: xr.Dataset) -> Float[np.ndarray, "... n 3"]:
    """The positions in float64, with the digits that a float32 run keeps apart."""
    position = np.asarray(dataset["position"].values, float)
    if "wrapped" not in dataset:
        return position
    strain = np.asarray(dataset["strain"].values, float)[..., None] if "strain" in dataset else None
    return position + np.nan_to_num(domain_of(dataset).space(strain).residue(position, dataset["wrapped"].values))


def species_of(dataset: xr.Dataset) -> list[str]:
    """The species' names, in the order of their bodies."""
    return list(map(str, dict.fromkeys(dataset["species"].values))) if "species" in dataset else []


def has_heat(dataset: xr.Dataset) -> bool:
    return bool(np.any(dataset.attrs.get("thermal_energy", dataset.get("thermal_energy", 0))))


def bodies_meet(dataset: xr.Dataset) -> bool:
    """Whether the bodies are solid.

    At the dilute level they pass through each other, so their gaps and clusters mean nothing.
    """
    return dataset.attrs.get("solver") != "dilute"


def lone_speeds(dataset: xr.Dataset) -> Float[np.ndarray, "*member n"]:
    """NaN for a body that swims by a gait or by beads of its own arrangement."""
    if has_rolling_bodies(dataset):
        return dataset["particle_speed"].values
    with np.errstate(invalid="ignore"):
        usual = np.abs(dataset["particle_lam"].values * dataset["particle_s0"].values)
    speed = dataset["particle_speed"].values if "particle_speed" in dataset else usual
    return np.where(np.isnan(speed), usual, speed)


def kinds_of(dataset: xr.Dataset) -> Int[np.ndarray, "*member n"]:
    """Each body's place in `KINDS`."""
    s0 = dataset["particle_s0"].values
    return np.select([s0 > 0, s0 < 0, lone_speeds(dataset) != 0], [1, 2, 3])


def domain_of(dataset: xr.Dataset) -> Domain:
    box = dataset["box"].values.tolist() if "box" in dataset else None
    levels = (None if (level := dataset.attrs.get(name, "none")) == "none" else level for name in ("ceiling", "height"))
    return Domain(box, bool(dataset.attrs.get("planar")), bool(dataset.attrs.get("wall")), *levels)
