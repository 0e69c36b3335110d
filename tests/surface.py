"""The public surface, as plain data. `python -m tests.surface` prints it, which is how a release is recorded."""

import dataclasses
import enum
import inspect
import json
from functools import cache

import jaxsd as sd
from jaxsd.cli.main import app


def parameters(function):
    """Each parameter's name, kind and default, in order."""
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def describe(thing):
    if not inspect.isclass(thing):
        return {"parameters": parameters(thing)} if callable(thing) else {}
    if issubclass(thing, enum.Enum):
        return {"attributes": [member.name for member in thing]}
    if issubclass(thing, BaseException):
        return {"bases": [base.__name__ for base in thing.__mro__]}
    fields = [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
    members = {name: getattr(thing, name) for name in dir(thing) if not name.startswith("_") and name not in fields}
    return {
        "parameters": parameters(thing),
        "attributes": sorted([*fields, *members]),
        "methods": {name: parameters(member) for name, member in members.items() if callable(member)},
    }


@cache
def names():
    modules = {"": sd, "analysis.": sd.analysis, "plot.": sd.plot}
    modules |= {"behaviours.": sd.behaviours} if hasattr(sd, "behaviours") else {}
    modules |= {"fit.": sd.fit} if hasattr(getattr(sd, "fit", None), "objective") else {}
    return {
        prefix + name: describe(getattr(module, name)) for prefix, module in modules.items() for name in module.__all__
    }


def flags():
    return {
        command: sorted(
            name
            for argument in app[command].assemble_argument_collection()
            for name in argument.names
            if name.startswith("--")
        )
        for command in app
        if not command.startswith("-")
    }


if __name__ == "__main__":
    print(json.dumps({"names": names(), "flags": flags()}))
