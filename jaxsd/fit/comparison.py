"""Measured tracks beside simulated ones, for the figure."""

import dataclasses

import numpy as np

from jaxsd.fit.movies import simulate_tracks
from jaxsd.fit.request import Request
from jaxsd.fit.result import Comparison, Curve, Fit
from jaxsd.tracks.tracks import Tracks

_TRACKS = 600
_POINTS = 70_000
_LONGEST_ALONE = 5000  # frames
_LONGEST_IN_CROWD = 400


def with_comparisons(fit: Fit, request: Request) -> Fit:
    comparisons = []
    curves = []
    for index, (each, subject) in enumerate(zip(request.data_sets, fit.subjects, strict=True)):
        longest = _LONGEST_ALONE if subject.scene is None else _LONGEST_IN_CROWD
        length = np.mean([min(len(track), longest) for track in each.view.tracks])
        count = int(np.clip(_POINTS / length, 20, _TRACKS))
        simulated = simulate_tracks(subject, request.radius, count, request.seed, longest)
        if not isinstance(each.data, Tracks):
            speeds = np.linalg.norm(simulated.velocity[:, : each.data.dimensions], axis=1)
            curves.append(Curve(index, each.data.speed, each.data.weight, speeds))
            continue
        comparisons.append(Comparison(index, (each.data, simulated), each.response))
        measured, modelled = (np.linalg.norm(tracks.velocity, axis=1) for tracks in (each.data, simulated))
        curves.append(Curve(index, measured, None, modelled))
    return dataclasses.replace(fit, comparisons=tuple(comparisons), curves=tuple(curves))
