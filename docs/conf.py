"""The site, which `make docs` builds from the README, these pages, the notebooks and the docstrings."""

import re
import shutil
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert

from jaxsd import __version__

project, release = "jaxsd", __version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = [
    "README.md",
    "CHANGELOG.md",
    "CONTRIBUTING.md",
    "docs/*.md",
    "docs/gallery/*.md",
    "notebooks/*.ipynb",
]
html_theme, html_title, html_show_copyright, html_math_renderer = "furo", "jaxsd", False, "mathml"
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
nb_execution_mode, nb_execution_timeout, nb_execution_raise_on_error = "cache", 900, True
nb_execution_in_temp, nb_output_stderr = True, "remove"
default_role, autodoc_typehints, autodoc_member_order, napoleon_use_ivar = "code", "none", "bysource", True

CONTENTS = {
    "Manual": [
        *("api", "choosing", "extensions", "bodies", "shapes", "chambers", "own_physics", "steady"),
        *("sweeps", "dilute", "tracks", "fitting", "model", "performance"),
    ],
    "Lessons": ["../notebooks/?_*", "../notebooks/??_*"],
    "Gallery": ["gallery/README", "gallery/[a-z]*"],
    "Reference": ["options", "reference", "../CHANGELOG", "../CONTRIBUTING"],
}


def add_contents(app: Any, page: str, source: list[str]) -> None:
    """The README stays plain Markdown, so the site's menu joins it only here."""
    for caption, pages in CONTENTS.items() if page == root_doc else ():
        entries = "\n".join(f"docs/{name}".replace("docs/../", "") for name in pages)
        source[0] += f"\n```{{toctree}}\n:hidden:\n:glob:\n:caption: {caption}\n\n{entries}\n```\n"


def keep_bars(app: Any, what: str, name: str, thing: Any, options: Any, lines: list[str]) -> None:
    """In reStructuredText, |S₀| would be a substitution, and the star of an array's shape emphasis."""
    lines[:] = [re.sub(r"(`[^`]*`)(?=\w)", r"\1\\ ", line).replace("|", r"\|").replace("'*", r"'\*") for line in lines]


def typeset(display: str) -> Any:
    """As MathML, which browsers set by themselves, so that the site fetches nothing."""

    def visit(writer: Any, node: nodes.Element) -> None:
        markup = convert(node.astext(), display=display)
        writer.body.append(f'<div class="math">{markup}</div>' if display == "block" else markup)
        raise nodes.SkipNode

    return visit, None


def add_index(app: Any, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app: Any) -> None:
    app.add_html_math_renderer("mathml", typeset("inline"), typeset("block"))
    app.connect("source-read", add_contents)
    app.connect("autodoc-process-docstring", keep_bars)
    app.connect("build-finished", add_index)
