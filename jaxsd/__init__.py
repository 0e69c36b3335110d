"""Differentiable Stokesian Dynamics of swimming micro-organisms.

Names load when they are first used, so that importing the package is instant and changes no JAX setting.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxsd.version import __version__ as __version__

if TYPE_CHECKING:
    from jaxsd._public import *  # noqa: F403
