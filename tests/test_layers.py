"""Imports point one way, between the layers and between the files."""

import ast
import graphlib

from tests.support import ROOT

LAYERS = """
    version errors display text machine numerics inputs files settings model tracks kernels solvers integrate behaviours
    shapes migrate analysis io runner steady fit plot bench cli
""".split()  # noqa: SIM905
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "jaxsd").rglob("*.py")
}


def imports_of(module):
    """Also those inside functions, and those for type checkers."""
    found = set()
    for node in ast.walk(ast.parse(FILES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            found |= {full if (full := f"{node.module}.{name.name}") in FILES else node.module for name in node.names}
        elif isinstance(node, ast.Import):
            found |= {name.name for name in node.names}
    return found & FILES.keys() - {"jaxsd"}


IMPORTS = {module: imports_of(module) for module in FILES if module not in ("jaxsd", "jaxsd.__main__")}


def test_layers_import_only_those_below():
    for module, imported in IMPORTS.items():
        for other in imported:
            assert LAYERS.index(other.split(".")[1]) <= LAYERS.index(module.split(".")[1]), f"{module} imports {other}"


def test_no_files_form_a_circle():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) == len(IMPORTS) > 100


def imported_by(layer):
    return {other for module in IMPORTS if module.startswith(f"jaxsd.{layer}.") for other in IMPORTS[module]}


def test_a_time_step_sees_no_solver_and_no_far_or_near_field():
    stages = [f"jaxsd.integrate.{name}" for name in ("step", "moving", "midpoint", "assembly", "stability", "loops")]
    seen = {other for module in stages for other in IMPORTS[module] if ".solvers." in other or ".kernels." in other}
    assert {name.rpartition(".")[2] for name in seen} <= {"base", "system", "drive", "operator", "pairs", "beads"}


def test_the_physics_knows_no_settings_and_no_files():
    for layer in ("numerics", "model", "kernels", "solvers", "integrate"):
        assert not {other.split(".")[1] for other in imported_by(layer)} & {"settings", "files", "machine", "text"}
