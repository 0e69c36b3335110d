"""Runs as NetCDF files. Groups hold what a finished run needs to be extended (`restart`) or repeated (`start`)."""

import io
import platform
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import h5netcdf
import jax
import numpy as np
import xarray as xr

from jaxsd.analysis.dataset import FRAME_NAMES, RunLike, frame_variable, to_dataset
from jaxsd.errors import InputError
from jaxsd.files import PathLike, atomic, check_output, check_version
from jaxsd.inputs.arguments import checked
from jaxsd.version import FORMAT_VERSION

_NUMBERS_AT_ONCE = 2**21


class Slab(NamedTuple):
    """Consecutive frames of one member, by variable."""

    member: int
    first: int
    frames: Mapping[str, np.ndarray]


class _PatientFile(io.FileIO):
    """Holds back a failed write until the file is closed. HDF5 crashes the process if it meets one itself."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        whole = rest = memoryview(data).cast("B")
        try:
            while rest and self.error is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return size or 0

    def __exit__(self, *raised: Any) -> None:
        super().__exit__(*raised)
        if self.error is not None:
            raise self.error


@checked
def open_run(path: PathLike) -> xr.Dataset:
    """Open a run lazily. This is `xarray.open_dataset`, with a check of the format's version."""
    path = Path(path)
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    try:
        dataset = _unlocked_if_need_be(
            lambda **options: xr.open_dataset(path.absolute(), engine="h5netcdf", cache=False, driver_kwds=options)
        )
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{path} is damaged, or is not a jaxsd run: {error}") from None
    try:
        check_version(dataset.attrs.get("format_version"), path)
    except InputError:
        dataset.close()
        raise
    return dataset


def _unlocked_if_need_be(opener: Callable[..., Any]) -> Any:
    """Where a file system has no locks, HDF5 fails. None is needed, since a file is never changed in place."""
    try:
        return opener()
    except OSError as error:
        if "lock" not in str(error):
            raise
        return opener(locking=False)


@checked
def save_run(run: RunLike, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a run from `simulate` in the format of `jaxsd run`, for `jaxsd report` and `jaxsd export`."""
    check_output(Path(path), overwrite)
    dataset = to_dataset(run).drop_encoding().compute()
    # Without its restart group the file cannot be taken up again, and must not claim that it can.
    write_run(Path(path), dataset.assign_attrs(saved_from_python=1))


def write_run(
    path: Path,
    dataset: xr.Dataset,
    slabs: Iterable[Slab] = (),
    groups: Mapping[str, Mapping[str, np.ndarray]] | None = None,
) -> None:
    """Write `dataset`, then frames one slab at a time. Frames that no slab covers are NaN."""
    versions = {"jax_version": jax.__version__, "numpy_version": np.__version__}
    versions |= {"python_version": platform.python_version(), "backend": jax.default_backend()}
    dataset = dataset.assign_attrs(versions | dataset.attrs, format_version=FORMAT_VERSION)
    with atomic(path) as draft, _PatientFile(draft, "w+") as file, h5netcdf.File(file, "w") as written:
        # Without a lock, because xarray would ask a Dask cluster for one.
        dataset.dump_to_store(xr.backends.H5NetCDFStore(written, mode="w", lock=False))
        for slab in slabs:
            if file.error is None:
                _write_slab(written, slab, dataset.sizes["time"], dataset.sizes["particle"])
        for title, arrays in (groups or {}).items():
            group = written.create_group(title)
            for name, values in arrays.items():
                axes = {f"{name}_{axis}": size for axis, size in enumerate(values.shape)}
                group.dimensions.update(axes)
                group.create_variable(name, tuple(axes), data=values.astype("i1") if values.dtype == bool else values)


def _write_slab(file: h5netcdf.File, slab: Slab, length: int, n: int) -> None:
    for name, values in slab.frames.items():
        name, dimensions, attributes = frame_variable(name, values.shape[1:], n, slab.frames)
        if name not in file.variables:
            sizes = zip(dimensions[2:], values.shape[1:], strict=True)
            file.dimensions.update({axis: size for axis, size in sizes if axis not in file.dimensions})
            empty = np.nan if values.dtype.kind == "f" else None
            file.create_variable(name, dimensions, values.dtype, fillvalue=empty).attrs.update(attributes)
        if len(values := values[: max(length - slab.first, 0)]):
            file[name][slab.member, slab.first : slab.first + len(values)] = values


def read_group(path: Path, title: str) -> dict[str, np.ndarray]:
    """Empty if there is none."""
    with _unlocked_if_need_be(partial(h5netcdf.File, path, "r")) as file:
        return {name: values[...] for name, values in file[title].variables.items()} if title in file else {}


def read_slabs(path: Path) -> Iterator[Slab]:
    with _unlocked_if_need_be(partial(h5netcdf.File, path, "r")) as file:
        members, length, n, _ = file["position"].shape
        stride = max(1, _NUMBERS_AT_ONCE // (9 * n))
        names = {name: name for name in FRAME_NAMES if name in file and "recorded_as" not in file[name].attrs}
        names |= {
            values.attrs["recorded_as"]: name
            for name, values in file.variables.items()
            if "recorded_as" in values.attrs
        }
        for member in range(members):
            for first in range(0, length, stride):
                part = np.s_[member, first : first + stride]
                yield Slab(member, first, {name: file[stored][part] for name, stored in names.items()})
