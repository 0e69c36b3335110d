"""A program that was written against a release keeps working. `tests/surface.py` made the record."""

import dataclasses
import json

import pytest

import jaxsd as sd
from jaxsd.model.settings import Settings
from tests import surface
from tests.support import DATA

RELEASES = [json.loads(path.read_text(encoding="utf-8")) for path in sorted(DATA.glob("format_*/surface.json"))]
# "auto" is the first release's "fast" at every size that a dense solver could run.
RELEASES[0]["settings"]["solver"] = "auto"
next(each for each in RELEASES[0]["names"]["Model"]["parameters"] if each[0] == "solver")[2] = "'auto'"
NAMES = [pytest.param(name, old, id=name) for release in RELEASES for name, old in release["names"].items()]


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


@pytest.mark.parametrize(("name", "old"), NAMES)
def test_a_released_name_keeps_its_arguments_and_fields(name, old):
    new = surface.names()[name]
    assert not broken_calls(old.get("parameters", []), new.get("parameters", []))
    for part in ("attributes", "bases"):
        assert set(old.get(part, ())) <= set(new.get(part, ()))
    for method, parameters in old.get("methods", {}).items():
        assert not broken_calls(parameters, new["methods"][method])


@pytest.mark.parametrize("released", RELEASES)
def test_released_flags_and_settings_stay(released):
    flags = surface.flags()
    assert all(set(old) <= set(flags[command]) for command, old in released["flags"].items())
    assert released["settings"].items() <= {each.name: each.default for each in dataclasses.fields(Settings)}.items()


@pytest.mark.parametrize("released", RELEASES)
def test_released_json_keys_stay(released, tmp_path, capsys):
    assert set(released["json"]["fit"]) <= {each.name for each in dataclasses.fields(sd.Fit) if each.repr}
    (tmp_path / "a.csv").write_text("frame,x (um),y (um)\n0,0,0\n1,3,4\n")
    surface.app(["tracks", str(tmp_path / "a.csv"), "--frame-interval", "1", "--json"])
    assert set(released["json"]["tracks"]) <= json.loads(capsys.readouterr().out).keys()
