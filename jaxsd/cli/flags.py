"""The flags that commands share, and those that follow from the settings."""

import dataclasses
from typing import Annotated, Any

from cyclopts import Parameter

from jaxsd.settings.options import Option
from jaxsd.settings.run import OPTIONS

Flag = Annotated[bool, Parameter(negative="", show_default=False)]


def _flag(option: Option) -> tuple[str, Any, None]:
    """The flag of an option. Its default is None, so that a flag which was not given overrules nothing."""
    unit = f" [{option.unit}]" if option.unit else ""
    default = "" if option.default is None else f" [default: {option.default}]"
    plain: dict[str, Any] = {"show_default": False, "negative_iterable": "", "negative_none": ""}
    parameter = Parameter(help=option.help + unit + default, consume_multiple=option.any_length, **plain)
    return option.name, Annotated[option.kind | None, parameter], None


SettingFlags: Any = dataclasses.make_dataclass(
    "SettingFlags", [_flag(option) for option in OPTIONS.values() if option.help], kw_only=True
)
SettingFlags.__module__ = __name__  # Cyclopts would take it for one of Python's own types


def given(flags: Any) -> dict[str, Any]:
    return {name: value for name, value in vars(flags or SettingFlags()).items() if value is not None}
