"""Checking a public function's switches, counts, names and paths against its annotations."""

import inspect
import os
import reprlib
from collections.abc import Callable
from functools import wraps
from types import NoneType, UnionType
from typing import Any, Literal, ParamSpec, TypeVar, Union, get_args, get_origin

import numpy as np

from jaxsd.errors import InputError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
# What each type is called, and the kinds of NumPy's scalars that count as one.
_PLAIN = {bool: ("True or False", "b"), int: ("a whole number", "iu"), float: ("a number", "iuf"), str: ("text", "U")}


def checked(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Refuse an argument of another kind, which might be taken for something that was not meant."""
    signature = inspect.signature(function)

    @wraps(function)
    def call(*positional: Arguments.args, **named: Arguments.kwargs) -> Result:
        for name, value in signature.bind(*positional, **named).arguments.items():
            annotation = signature.parameters[name].annotation
            kinds = get_args(annotation) if get_origin(annotation) in (Union, UnionType) else (annotation,)
            wanted = [_unmet(kind, value) for kind in kinds]
            if all(wanted):
                raise InputError(f"{name} must be {' or '.join(wanted)}, not {reprlib.repr(value)}.")
        return function(*positional, **named)

    return call


def _unmet(kind: Any, value: Any) -> str:
    """What this kind asks for, unless the value is one. Kinds that are not known here take anything."""
    if get_origin(kind) is Literal:
        return "" if isinstance(value, str) and value in get_args(kind) else " or ".join(map(repr, get_args(kind)))
    if kind is NoneType:
        return "" if value is None else "None"
    if get_origin(kind) is os.PathLike:
        return "" if isinstance(value, os.PathLike) else "a path"
    if kind not in _PLAIN:
        return ""
    words, letters = _PLAIN[kind]
    dtype = np.dtype(getattr(value, "dtype", type(value) if type(value) in _PLAIN else object))
    return "" if dtype.kind in letters and not np.shape(value) else words
