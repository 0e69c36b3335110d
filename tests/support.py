"""What several test files use."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr

import jaxsd as sd
from jaxsd.analysis.dataset import FRAME_VARIABLES, skeleton
from jaxsd.numerics.tracing import replaced

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
OPEN, PLANE = sd.Domain(None), sd.Domain(None, planar=True)
PASSIVE = sd.Swimmer(s0=0.0)
COMMAND = [sys.executable, "-m", "jaxsd"]


def public_tracks(name):
    """Other people's exports are not kept in the project."""
    path = Path(os.environ.get("JAXSD_TRACKS", ROOT.parent / "shared" / "tracks")) / name
    if not path.exists():
        pytest.skip(f"{name} is not here: set JAXSD_TRACKS to the folder of public tracking files")
    return path


def state_of(position, orientation=(1.0, 0, 0)):
    position = np.atleast_2d(np.array(position, dtype=float))
    return sd.State(position, np.broadcast_to(orientation, position.shape))


def shear(rate):
    return rate * np.outer([1.0, 0, 0], [0, 1.0, 0])


def by_body(tree):
    """Without any motion's power, which is a sum over all bodies and would drown the rest."""

    def is_motion(part):
        return isinstance(part, sd.Motion)

    return jax.tree.map(lambda part: replaced(part, power=None) if is_motion(part) else part, tree, is_leaf=is_motion)


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(by_body(tree))])


def relative_error(found, expected):
    return np.linalg.norm(flat(found) - flat(expected)) / np.linalg.norm(flat(expected))


def dataset_of(position, orientation=None, velocity=None, domain=OPEN, interval=1.0, s0=1.0, flow=None):
    """A run that was made up, from arrays of shape (member, frame, n, 3)."""
    members, frames, n, _ = position.shape
    flows = None if flow is None else np.tile(flow, (members, 1, 1))
    dataset = skeleton(domain, interval * np.arange(frames), np.ones((members, n)), s0 * np.ones((members, n)), flows)
    orientation = np.broadcast_to([1.0, 0, 0], position.shape) if orientation is None else orientation
    vectors = {
        "position": position,
        "orientation": orientation,
        "velocity": orientation if velocity is None else velocity,
    }
    return dataset.assign({name: (FRAME_VARIABLES[name][0], np.array(values)) for name, values in vectors.items()})


def directions(random, shape, dimensions):
    vectors = random.normal(size=(*shape, 3)) * (np.arange(3) < dimensions)
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def same_frames(first, second):
    """Bit for bit."""
    a, b = xr.load_dataset(first), xr.load_dataset(second)
    return bool(np.isfinite(a.velocity).all()) and a.equals(b)


def python(code, **environment):
    done = subprocess.run([sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout
