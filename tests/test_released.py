"""A program that was written against a release keeps working. `tests/surface.py` made the record."""

import dataclasses
import json

import pytest

import jaxsd as sd
from jaxsd.model.settings import Settings
from tests import surface
from tests.support import DATA

RELEASED = json.loads((DATA / "released_surface.json").read_text(encoding="utf-8"))
# "auto" is the released "fast" at every size that a dense solver could run.
RELEASED["settings"]["solver"] = "auto"
next(each for each in RELEASED["names"]["Model"]["parameters"] if each[0] == "solver")[2] = "'auto'"


def broken_calls(old, new):
    """Why a call that fitted the parameters `old` might not fit `new`, or might mean something else."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    faults = []
    for place, (name, kind, default) in enumerate(old):
        if name not in now:
            faults.append(f"{name} is gone")
        elif kind != "KEYWORD_ONLY" and now[name][:2] != (place, kind):
            faults.append(f"{name} has moved")
        elif default is not None and now[name][2] != default:
            faults.append(f"the default of {name} has changed")
    added = now.keys() - {name for name, *_ in old}
    return faults + [f"{name} is new and required" for name in added if now[name][2] is None]


def test_the_comparison_sees_each_kind_of_break():
    old = surface.parameters(lambda a, b=1, *, c=2: None)
    assert not broken_calls(old, surface.parameters(lambda a=0, b=1, d=3, *, c=2: None))
    for changed in (
        lambda a, b=1: 0,
        lambda b=1, a=0, *, c=2: 0,
        lambda a, b=2, *, c=2: 0,
        lambda a, b=1, *, c=2, d: 0,
    ):
        assert broken_calls(old, surface.parameters(changed))


@pytest.mark.parametrize("name", RELEASED["names"])
def test_a_released_name_keeps_its_arguments_and_fields(name):
    old, new = RELEASED["names"][name], surface.names()[name]
    assert not broken_calls(old.get("parameters", []), new.get("parameters", []))
    for part in ("attributes", "bases"):
        assert set(old.get(part, ())) <= set(new.get(part, ()))
    for method, parameters in old.get("methods", {}).items():
        assert not broken_calls(parameters, new["methods"][method])


def test_released_flags_and_settings_stay():
    flags = surface.flags()
    assert all(set(old) <= set(flags[command]) for command, old in RELEASED["flags"].items())
    assert RELEASED["settings"].items() <= {each.name: each.default for each in dataclasses.fields(Settings)}.items()


def test_released_json_keys_stay(tmp_path, capsys):
    assert set(RELEASED["json"]["fit"]) <= {each.name for each in dataclasses.fields(sd.Fit) if each.repr}
    (tmp_path / "a.csv").write_text("frame,x (um),y (um)\n0,0,0\n1,3,4\n")
    surface.app(["tracks", str(tmp_path / "a.csv"), "--frame-interval", "1", "--json"])
    assert set(RELEASED["json"]["tracks"]) <= json.loads(capsys.readouterr().out).keys()
