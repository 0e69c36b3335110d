"""A held layer is solved in three dimensions, with the loads that hold it among the unknowns."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxsd.hydro.drive import Drive
from jaxsd.hydro.modes import ALL_MODES, PLANAR
from jaxsd.hydro.solve.base import FarMoments, OnPairs, Response, Rigid, Strain, Yielding

_FREE = PLANAR.kept[: PLANAR.rigid].tolist()


def rigid_in_space(values: Rigid) -> Rigid:
    return ALL_MODES.pack_rigid(*PLANAR.unpack_rigid(values))


def strain_in_space(values: Strain) -> Strain:
    return jnp.pad(values, ((0, 2), (0, 0)))


def drive_in_space(drive: Drive) -> Drive:
    slip, uneven = (None if part is None else PLANAR.widened(part) for part in (drive.slip, drive.uneven_flow))
    if drive.crossing_flow is not None:
        uneven = drive.crossing_flow + (0 if uneven is None else uneven)
    force = None if drive.force is None else rigid_in_space(drive.force)
    return Drive(force, strain_in_space(drive.stresslet), strain_in_space(drive.strain_rate), slip, uneven)


def in_plane(response: Response, pairs: int, with_walls: int) -> Response:
    """For the layer's own modes, and its `pairs` of spheres."""

    def padded(values: OnPairs | None) -> Any:
        return None if values is None else jnp.pad(values, (0, with_walls - pairs))

    def free(found: tuple[Rigid, Strain]) -> tuple[Rigid, Strain]:
        return found[0][_FREE, :], found[1][:3]

    def yielding(dt: Array) -> Yielding:
        compliance, opening = response.yielding(dt)
        return Yielding(compliance[:pairs], lambda *both: opening(*map(padded, both))[:pairs])

    def far_moments(external: Rigid, contact: OnPairs | None) -> FarMoments:
        far, whole = response.far_moments(rigid_in_space(external), padded(contact))
        return FarMoments(far, None if whole is None else whole[PLANAR.kept])

    def settle(external: Rigid, contact: OnPairs, springs: OnPairs | None) -> Response:
        assert response.settle is not None
        return in_plane(response.settle(rigid_in_space(external), padded(contact), padded(springs)), pairs, with_walls)

    passive, random_load = response.passive, response.random_load
    assert passive is not None and random_load is not None
    return Response(
        lambda external, contact: free(response.solve(rigid_in_space(external), padded(contact))),
        yielding,
        far_moments,
        lambda load: free(passive(rigid_in_space(load))),
        lambda key: random_load(key)[_FREE, :],
        settle,
        response.unsolved,
    )
