"""How an option is declared, and how its value is checked."""

import dataclasses
import math
import numbers
import reprlib
from collections.abc import Callable
from types import NoneType, UnionType
from typing import Any, Literal, NamedTuple, Union, get_args, get_origin

from jaxsd.errors import InputError

PER_TIME = "per time unit"


class Option(NamedTuple):
    """One option. Its flag, its TOML key, its attribute in a run's file and its row in the docs follow from this.

    Attributes:
        sign: "positive", "not negative" or "any".
        of: "sphere" or "swimmer" for a parameter of `Swimmer`. Passive spheres get only the first kind.
        needs: Options of which one must be on for this one to have an effect.
        identifies: Whether a change makes another run. More of the others continues the same one.
        code: Whether it names a user's code, as MODULE:NAME.
        parse: What checks a value that is of none of the usual kinds.
    """

    help: str
    unit: str = ""
    sign: Literal["positive", "not negative", "any"] = "not negative"
    of: Literal["sphere", "swimmer"] | None = None
    needs: tuple[str, ...] = ()
    identifies: bool = True
    code: bool = False
    parse: Callable[[Any], Any] | None = None
    name: str = ""
    kind: Any = None
    default: Any = None

    @property
    def minimum(self) -> float:
        return -math.inf if self.sign == "any" else 0.0

    def checked(self, value: Any) -> Any:
        """`value` in the option's own type, so that 1 and 1.0 name the same run."""
        name = self.name
        kind = self.kind
        if self.parse is not None:
            return self.parse(value)
        if get_origin(kind) in (Union, UnionType):
            if value is None:
                return None
            kind = next(each for each in get_args(kind) if each is not NoneType)
        if get_origin(kind) is Literal:
            if value not in get_args(kind):
                raise InputError(f"{name} must be {' or '.join(map(repr, get_args(kind)))}, not {_brief(value)}.")
            return str(value)
        if get_origin(kind) is tuple:
            if not isinstance(value, list | tuple) or not (self.any_length or len(value) == 3):
                wanted = "a list of numbers" if self.any_length else "three numbers, for x, y and z"
                raise InputError(f"{name} must be {wanted}, not {_brief(value)}.")
            return tuple(self._checked_number(part, float) for part in value)
        if kind in (int, float):
            return self._checked_number(value, kind)
        if not isinstance(value, kind):
            raise InputError(f"{name} must be {'true or false' if kind is bool else 'text'}, not {_brief(value)}.")
        return value

    @property
    def is_vector(self) -> bool:
        return any(get_origin(kind) is tuple for kind in get_args(self.kind))

    @property
    def any_length(self) -> bool:
        return any(... in get_args(kind) for kind in get_args(self.kind))

    def _checked_number(self, value: Any, kind: type) -> Any:
        if isinstance(value, bool) or not isinstance(value, numbers.Integral if kind is int else numbers.Real):
            raise InputError(
                f"{self.name} must be {'a whole number' if kind is int else 'a number'}, not {_brief(value)}."
            )
        if not -1e30 < value < 1e30:  # type: ignore[operator]
            raise InputError(f"{self.name} must be finite and below 1e30, not {_brief(value)}.")
        number = kind(value) + 0  # adding 0 turns −0.0 into 0.0
        if self.sign == "positive" and number <= 0:
            raise InputError(f"{self.name} must be above 0, not {number:g}.")
        if number < self.minimum:
            raise InputError(f"{self.name} must be at least 0, not {number:g}.")
        return number


def _brief(value: Any) -> str:
    """Python refuses to print a whole number of thousands of digits."""
    try:
        return reprlib.repr(value)
    except ValueError:
        return "a number of thousands of digits"


def option(default: Any, *description: Any, **details: Any) -> Any:
    """A field of `Settings`, with the arguments of `Option`."""
    return dataclasses.field(default=default, metadata={"option": Option(*description, **details)})


def options_of(settings: Any) -> dict[str, Option]:
    return {
        field.name: field.metadata["option"]._replace(name=field.name, kind=field.type, default=field.default)
        for field in dataclasses.fields(settings)
    }


def default_sample_every(duration: float) -> float:
    """1, or just under, so that it divides the duration."""
    return duration / math.ceil(duration)
