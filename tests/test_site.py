"""The documentation builds without a warning, and works in a browser. The notebooks run in test_examples.py."""

import re
import subprocess
import sys
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

import jaxsd as sd
from docs import options
from tests.support import ROOT, python


def test_the_table_of_options_is_up_to_date():
    assert options.PAGE.read_text(encoding="utf-8") == options.page(), "run python -m docs.options"


def test_the_citation_names_this_version():
    assert f"version: {sd.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_example_of_a_new_swimmer_swims_half_a_circle():
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "CONTRIBUTING.md").read_text(encoding="utf-8"), re.DOTALL)
    x, y, _ = map(float, python(code).strip("[] \n").split())
    assert abs(x) < 0.02 and abs(y - 4) < 0.02


def test_the_site_in_a_browser(browser_page, tmp_path):
    build = [
        sys.executable,
        "-m",
        "sphinx",
        "-W",
        "-q",
        "-c",
        "docs",
        "-D",
        "nb_execution_mode=off",
        ".",
        tmp_path / "site",
    ]
    done = subprocess.run(build, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr

    page, faults = browser_page, []
    with ThreadingHTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path / "site")
    ) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        home = f"http://127.0.0.1:{server.server_port}/"
        page.on("pageerror", lambda error: faults.append(error))
        page.on("request", lambda request: request.url.startswith((home, "data:")) or faults.append(request.url))
        page.on("response", lambda answer: answer.status < 400 or "favicon" in answer.url or faults.append(answer.url))
        try:
            page.goto(home)
            links = page.eval_on_selector_all(".sidebar-tree a", "links => links.map(link => link.href)")
            assert len(links) >= 18
            for link in links:
                page.goto(link)
                assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)"), link
                assert page.evaluate("document.documentElement.scrollWidth <= innerWidth"), link
            page.goto(home + "docs/model.html")
            fraction = page.locator("math mfrac").first.bounding_box()
            assert fraction["height"] > 25 and "$$" not in page.inner_text("article")
            page.goto(home + "docs/reference.html")
            assert all(page.locator(f'[id="jaxsd.{name}"]').count() for name in ("simulate", "Units", "plot.fit"))
            page.fill("input.sidebar-search", "lubrication")
            page.keyboard.press("Enter")
            page.wait_for_selector("ul.search a:has-text('The model')")
        finally:
            server.shutdown()
    assert not faults
