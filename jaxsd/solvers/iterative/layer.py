"""A held layer is solved in three dimensions, with the loads that hold it among the unknowns."""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsd.kernels.modes import ALL_MODES, PLANAR
from jaxsd.solvers.base import FarMoments, OnPairs, Rigid, Strain
from jaxsd.solvers.drive import Drive
from jaxsd.solvers.operator import ContactCompliance, Operator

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
    return Drive(
        force, strain_in_space(drive.stresslet), strain_in_space(drive.strain_rate), slip, uneven, None, drive.virtual
    )


@dataclass(frozen=True)
class InPlane(Operator):
    """An operator of three dimensions, for a layer's own modes and its `pairs` of spheres."""

    in_space: Operator
    pairs: int
    pairs_with_walls: int
    is_exact = False

    def _padded(self, values: OnPairs | None) -> Any:
        return None if values is None else jnp.pad(values, (0, self.pairs_with_walls - self.pairs))

    def motion(self, contact: OnPairs | None) -> tuple[Rigid, Strain]:
        return _free(*self.in_space.motion(self._padded(contact)))

    def power(self, contact: OnPairs) -> Float[Array, ""]:
        return self.in_space.power(self._padded(contact))

    def refined(self, contact: OnPairs, springs: OnPairs | None = None) -> Operator:
        return replace(self, in_space=self.in_space.refined(self._padded(contact), self._padded(springs)))

    def far_moments(self, contact: OnPairs) -> FarMoments:
        far, whole = self.in_space.far_moments(self._padded(contact))
        return FarMoments(far, None if whole is None else whole[PLANAR.kept])

    def compliance(self, dt: Float[Array, ""]) -> ContactCompliance:
        whole = self.in_space.compliance(dt)

        def opening(force: OnPairs, stiffness: OnPairs) -> OnPairs:
            return whole.opening(self._padded(force), self._padded(stiffness))[: self.pairs]

        return ContactCompliance(whole.diagonal[: self.pairs], opening)

    def passive(self, load: Rigid) -> tuple[Rigid, Strain]:
        return _free(*self.in_space.passive(rigid_in_space(load)))

    def random_load(self, key: PRNGKeyArray) -> Rigid:
        return self.in_space.random_load(key)[_FREE, :]

    @property
    def unsolved(self) -> Any:
        return self.in_space.unsolved


def _free(velocity: Rigid, stresslet: Strain) -> tuple[Rigid, Strain]:
    return velocity[_FREE, :], stresslet[:3]
