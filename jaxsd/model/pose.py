"""How bodies are turned, and when. That is all that the places of their beads depend on."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxsd.numerics.products import namespace
from jaxsd.numerics.vectors import normal_to, rotate


class Pose(NamedTuple):
    """Each body's x axis, and its y axis where roll matters. The methods take NumPy and JAX arrays alike."""

    orientation: Any
    normal: Any = None
    time: Any = 0.0

    @property
    def axes(self) -> Float[Any, "*frame n axis 3"]:
        xp = namespace(self.orientation, self.normal)
        return xp.stack([self.orientation, self.normal, xp.cross(self.orientation, self.normal)], axis=-2)

    def after(self, turn: Float[Array, "*frame n 3"], elapsed: Any = 0.0) -> "Pose":
        orientation = rotate(self.orientation, turn)
        normal = None if self.normal is None else normal_to(orientation, rotate(self.normal, turn))
        return Pose(orientation, normal, self.time + elapsed)

    def orthonormal(self, rolls: bool) -> "Pose":
        """A y axis that is wanted and was not given is level, and to the body's left."""
        xp = namespace(self.orientation)
        p = self.orientation / xp.linalg.norm(self.orientation, axis=-1, keepdims=True)
        if not rolls:
            return Pose(p, None, self.time)
        normal = self.normal
        if normal is None:
            _, y, z = np.eye(3, dtype=p.dtype)
            normal = xp.where(abs(p[..., 2:]) < 0.999, xp.cross(z, p), y)
        return Pose(p, normal_to(p, normal), self.time)
