"""Measured tracks beside simulated ones, for the figure."""

import dataclasses

import numpy as np

from jaxsd.fit.movies import simulate_tracks
from jaxsd.fit.request import Request
from jaxsd.fit.result import Comparison, Curve, Fit
from jaxsd.fit.statistics.response import NO_RESPONSE, Encounters
from jaxsd.model.tracks import Tracks

_TRACKS, _FRAMES = 600, 120


def with_comparisons(fit: Fit, request: Request) -> Fit:
    comparisons, curves = [], []
    for index, (each, subject) in enumerate(zip(request.data_sets, fit.subjects, strict=True)):
        simulated = simulate_tracks(subject, request.radius, _TRACKS, request.seed, _FRAMES)
        if not isinstance(each.data, Tracks):
            speeds = np.linalg.norm(simulated.velocity[:, : each.data.dimensions], axis=1)
            curves.append(Curve(index, "speed", each.data.speed, each.data.weight, speeds))
            continue
        response, reach = NO_RESPONSE, request.geometry.reach(each.view.fraction)
        if subject.scene is not None and subject.scene.stride:
            encounters = Encounters.of(simulated, request.radius, each.stride, reach)
            response = encounters.response(request.geometry, subject.setting.table, reach)
        comparisons.append(Comparison(index, (each.data, simulated), (each.response, response)))
        for quantity in ("speed", "along", "across"):
            curves.append(Curve(index, quantity, _values(each.data, quantity), None, _values(simulated, quantity)))
    return dataclasses.replace(fit, comparisons=tuple(comparisons), curves=tuple(curves))


def _values(tracks: Tracks, quantity: str) -> np.ndarray:
    """Speeds, or the sizes of the change of velocity in one frame, along the course and across it."""
    if quantity == "speed":
        return np.linalg.norm(tracks.velocity, axis=1)
    first, second = np.diff(tracks.position[tracks.chains(2).T], axis=0) / tracks.frame_interval
    change, course = second - first, second + first
    along = np.vecdot(change, course) ** 2 / (np.vecdot(course, course) + 1e-18)
    return np.sqrt(along if quantity == "along" else np.maximum(np.vecdot(change, change) - along, 0))
