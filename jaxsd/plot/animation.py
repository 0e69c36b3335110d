"""Movies, as GIF or MP4 files or inline in Jupyter."""

import base64
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import imageio_ffmpeg
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from jaxsd.analysis.dataset import RunLike, domain_of
from jaxsd.analysis.samples import one_member
from jaxsd.analysis.shapes import obstacles_of, shape_of
from jaxsd.errors import InputError
from jaxsd.files import PathLike, atomic, check_output
from jaxsd.inputs.arguments import checked
from jaxsd.inputs.values import positive_number, whole_number
from jaxsd.plot.scene import Scene, as_seen, draw_scene, extent_of
from jaxsd.plot.style import panels


@dataclass(frozen=True)
class Movie:
    """Drawn frames. As the last line of a notebook's cell, it plays."""

    frames: list[Image.Image]
    fps: float

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the movie as .gif or .mp4. A file that exists is replaced only with `overwrite`."""
        path = Path(path)
        if path.suffix.lower() not in (".gif", ".mp4"):
            raise InputError(f"The movie {path} must end in .gif or .mp4.")
        check_output(path, overwrite)
        with atomic(path) as draft:
            if path.suffix.lower() == ".gif":
                self.frames[0].save(
                    draft, save_all=True, append_images=self.frames[1:], duration=1000 / self.fps, loop=0
                )
                return
            # FFmpeg would take a name with a colon for an address, and one with a dash for an option.
            writer = imageio_ffmpeg.write_frames(f"file:{draft}", self.frames[0].size, fps=self.fps, macro_block_size=2)
            writer.send(None)
            for frame in self.frames:
                writer.send(frame.convert("RGB").tobytes())
            writer.close()

    def data_address(self) -> str:
        """The movie as a GIF inside a `data:` address, which every browser plays."""
        with tempfile.TemporaryDirectory() as folder:
            self.save(path := Path(folder, "movie.gif"))
            return "data:image/gif;base64," + base64.b64encode(path.read_bytes()).decode()

    def _repr_html_(self) -> str:
        return f'<img src="{self.data_address()}" alt="A movie of the suspension">'


@checked
def movie(
    run: RunLike,
    ax: Axes | None = None,
    *,
    member: int = 0,
    frames: int = 100,
    every: int = 1,
    fps: float = 12,
    from_above: bool = False,
) -> Movie:
    """The last `frames` of every `every`-th frame. With `ax`, the movie shows its whole figure.

    Bodies by a wall are seen from the side, unless `from_above`.
    """
    data = as_seen(one_member(run, member), from_above).isel(time=slice(None, None, whole_number("every", every)))
    data = data.isel(time=slice(-whole_number("frames", frames), None))
    return Movie(list(_draw(data, ax or panels(size=(4.8, 4.8))[1][0])), positive_number("fps", fps))


def _draw(data: xr.Dataset, ax: Axes) -> Iterator[Image.Image]:
    figure = ax.get_figure(root=True)
    assert figure is not None
    canvas = figure.canvas if isinstance(figure.canvas, FigureCanvasAgg) else FigureCanvasAgg(figure)
    extent = extent_of(domain_of(data), data["position"], shape_of(data), obstacles_of(data))
    background = None
    for index, time in enumerate(data["time"].values):
        before = {*ax.collections, *ax.patches}
        draw_scene(ax, Scene.of(data.isel(time=index)), extent)
        moving = [artist for artist in (*ax.patches, *ax.collections) if artist not in before]
        if background is None:
            # The axes are drawn once. Only the spheres and the clock are drawn again.
            ax.set_title(" ", fontsize="medium")
            for artist in moving:
                artist.set_animated(True)
            canvas.draw()
            background = canvas.copy_from_bbox(figure.bbox)
        canvas.restore_region(background)
        ax.title.set_text(f"t = {time:g}")
        for artist in (*moving, ax.title):
            ax.draw_artist(artist)
        yield Image.fromarray(np.asarray(canvas.buffer_rgba())[..., :3]).quantize(64, Image.Quantize.FASTOCTREE)
        for artist in moving:
            artist.remove()
