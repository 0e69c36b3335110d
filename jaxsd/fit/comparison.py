"""Measured tracks beside simulated ones, for the figure."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from jaxsd.fit.crowd.response import encounters_of, respond
from jaxsd.fit.crowd.scene import DataSet
from jaxsd.fit.movies import simulate_tracks
from jaxsd.fit.plain.features import squared
from jaxsd.fit.result import Comparison, Curve, Fit
from jaxsd.model.tracks import Tracks

_TRACKS, _FRAMES = 600, 120


def with_comparisons(fit: Fit, scenes: Mapping[int, DataSet], seed: int) -> Fit:
    comparisons, curves = [], []
    for index, scene in scenes.items():
        subject = fit.subjects[index]
        simulated = simulate_tracks(subject, scene.radius, _TRACKS, seed, _FRAMES)
        response = respond(
            encounters_of(simulated, scene.radius, scene.stride, scene.reach).apart(), scene.response.scales
        )
        comparisons.append(Comparison(index, (scene.tracks, simulated), (scene.response, response)))
        for quantity in ("speed", "along", "across"):
            curves.append(Curve(index, quantity, _values(scene.tracks, quantity), None, _values(simulated, quantity)))
    return dataclasses.replace(fit, comparisons=tuple(comparisons), curves=fit.curves or tuple(curves))


def _values(tracks: Tracks, quantity: str) -> np.ndarray:
    points = dict(enumerate(tracks.position[tracks.chains(1 if quantity == "speed" else 2).T]))
    return np.sqrt(np.maximum(squared(quantity, 1, points), 0)) / tracks.frame_interval
