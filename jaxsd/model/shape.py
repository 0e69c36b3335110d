"""The bodies' shape, as contact sees it."""

from abc import abstractmethod
from typing import Any

import equinox as eqx


class Shape(eqx.Module):
    """The fluid sees unit spheres. The repulsion, and the check for overlaps, see `touching`."""

    @abstractmethod
    def touching(self, first: Any, second: Any) -> Any:
        """The distance between the centres of the bodies with these numbers when they touch: 2 or more."""


class Sphere(Shape):
    """Of radius 1."""

    def touching(self, first: Any, second: Any) -> float:
        return 2.0
