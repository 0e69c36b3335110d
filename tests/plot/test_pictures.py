import contextlib

import imageio_ffmpeg
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from PIL import Image

import jaxsd as sd
from jaxsd.io.spreadsheet import write_csv
from tests.support import OPEN, dataset_of, state_of

HOSTILE = "<script>document.title='changed'</script><img src=x>"


@pytest.fixture
def browse(browser_page):
    page, fetched = browser_page, []
    page.on("request", lambda request: fetched.append(request.url))

    def visit(path):
        page.goto(path.as_uri())
        assert [url for url in fetched if not url.startswith("data:")] == [path.as_uri()]
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 300)")
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
        return page

    return visit


def test_a_runs_report_in_a_browser(browse, ensemble, tmp_path):
    sd.save_run(sd.to_dataset(ensemble).assign_attrs(note=HOSTILE), tmp_path / "<b>run.nc")
    html, numbers, curves = sd.write_report(tmp_path / "<b>run.nc", burn_in=0)
    page = browse(html)
    assert page.locator("img").count() == 15 and page.locator("script, b").count() == 0
    assert HOSTILE in page.inner_text("dl") and page.inner_text("h1") == "<b>run.nc"
    speed = np.linalg.norm(ensemble.velocity, axis=-1).mean()
    assert f"{speed:.2f}"[:3] in page.inner_text("table")
    assert pd.read_csv(numbers, index_col="statistic").value["mean_speed"] == pytest.approx(speed)
    assert pd.read_csv(curves).query("variable == 'msd'").lag.max() == 40


def test_a_sweeps_report_in_a_browser(browse, tmp_path):
    sd.run_sweep({"lam": [1, 2], "s0": [-1], "duration": 6}, tmp_path)
    html, table = sd.write_report(tmp_path)
    assert browse(html).locator("img").count() == 9
    found = pd.read_csv(table)
    assert found.lam.tolist() == [1, 2] and 1.7 < found.mean_speed[1] / found.mean_speed[0] < 2.3


def test_a_report_copes_with_one_still_sphere_and_spares_other_files(tmp_path):
    sd.save_run(dataset_of(np.zeros((1, 2, 1, 3)), velocity=np.zeros((1, 2, 1, 3)), s0=0), path := tmp_path / "run.nc")
    assert sd.write_report(path) == sd.write_report(path)
    (tmp_path / "run.csv").write_text("my own,status\n")
    with pytest.raises(sd.InputError, match="run.csv already exists"):
        sd.write_report(path)


def test_text_in_a_spreadsheet_stays_text(tmp_path):
    write_csv(pd.DataFrame({"load": ["=1+1", "plain"], "s0": [-1, 1]}), tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text().split() == ["load,s0", "'=1+1,-1", "plain,1"]


@pytest.mark.slow
def test_movies(ensemble, tmp_path):
    movie = sd.plot.movie(ensemble, frames=5)
    movie.save(tmp_path / "a.gif")
    movie.save(tmp_path / "a.mp4")
    with pytest.raises(sd.InputError, match="already exists"):
        movie.save(tmp_path / "a.gif")
    with contextlib.chdir(tmp_path):
        movie.save("-12:30.mp4")
    assert (tmp_path / "-12:30.mp4").stat().st_size == (tmp_path / "a.mp4").stat().st_size
    assert Image.open(tmp_path / "a.gif").n_frames == 5
    assert imageio_ffmpeg.count_frames_and_secs(tmp_path / "a.mp4")[0] == 5
    assert movie._repr_html_().startswith('<img src="data:image/gif')


def test_figures_draw_on_the_axes_that_they_are_given(ensemble):
    first, second, third = Figure().subplots(1, 3)
    assert sd.plot.snapshot(ensemble, first, frame=3, images=False) is first
    drawn = np.sort(first.collections[0].get_offsets(), axis=0)
    np.testing.assert_allclose(
        drawn, np.sort(ensemble.position[0, 3, :, :2] % ensemble.domain.box[0], axis=0), atol=1e-9
    )
    assert sd.plot.streamlines(sd.Model(OPEN), state_of([0, 0, 0]), second, resolution=20).get_xlabel() == "x (radii)"
    mesh = sd.plot.polar_map(sd.analysis.angular_correlation(ensemble), third).collections[0]
    assert np.linalg.norm(mesh.get_coordinates(), axis=-1).max() == pytest.approx(2 + 10 * 0.3)
