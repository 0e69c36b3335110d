import ast

from tests.support import ROOT

LAYERS = [
    "version",
    "errors",
    "model",
    "hydro",
    "dynamics",
    "driver",
    "analysis",
    "io",
    "tracks",
    "fit",
    "job",
    "sweep",
    "plot",
    "cli",
]


def test_imports_point_one_way():
    for path in (ROOT / "jaxsd").glob("*/**/*.py"):
        layer = LAYERS.index(path.relative_to(ROOT).parts[1])
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxsd."):
                assert LAYERS.index(node.module.split(".")[1]) <= layer, f"{path} imports {node.module}"
