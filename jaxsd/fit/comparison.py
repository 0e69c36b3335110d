"""Measured tracks beside simulated ones, for the figure."""

import dataclasses

import numpy as np

from jaxsd.fit.movies import simulate_tracks
from jaxsd.fit.request import Request
from jaxsd.fit.result import Comparison, Curve, Fit
from jaxsd.fit.statistics.response import NO_RESPONSE, Encounters
from jaxsd.tracks.tracks import Tracks

_TRACKS = 600
_FRAMES = 120


def with_comparisons(fit: Fit, request: Request) -> Fit:
    comparisons = []
    curves = []
    for index, (each, subject) in enumerate(zip(request.data_sets, fit.subjects, strict=True)):
        simulated = simulate_tracks(subject, request.radius, _TRACKS, request.seed, _FRAMES)
        if not isinstance(each.data, Tracks):
            speeds = np.linalg.norm(simulated.velocity[:, : each.data.dimensions], axis=1)
            curves.append(Curve(index, each.data.speed, each.data.weight, speeds))
            continue
        response = NO_RESPONSE
        reach = request.geometry.reach(each.view.fraction)
        if subject.scene is not None and subject.scene.stride:
            encounters = Encounters.of(simulated, request.radius, each.stride, reach)
            response = encounters.response(request.geometry, subject.setting.table, reach)
        comparisons.append(Comparison(index, (each.data, simulated), (each.response, response)))
        measured, modelled = (np.linalg.norm(tracks.velocity, axis=1) for tracks in (each.data, simulated))
        curves.append(Curve(index, measured, None, modelled))
    return dataclasses.replace(fit, comparisons=tuple(comparisons), curves=tuple(curves))
