"""XML: TrackMate's project, whose edges say how tracks branch, its simple export, and Icy's tracks."""

import re
from xml.etree.ElementTree import Element, ParseError

import numpy as np
from defusedxml import DefusedXmlException, ElementTree

from jaxsd.errors import InputError
from jaxsd.tracks.linking import assemble, in_units
from jaxsd.tracks.tracks import Tracks
from jaxsd.tracks.units import Calibration


def tracks_of_xml(text: str, calibration: Calibration) -> Tracks:
    try:
        # The text is decoded already, so a declared encoding no longer applies.
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml.*?\?>", "", text, flags=re.DOTALL).strip())
    except DefusedXmlException:
        raise InputError("It declares XML entities, which are never expanded. Export the tracks again.") from None
    except ParseError as error:
        raise InputError(f"It is not well-formed XML, from line {error.position[0]} on. Export it again.") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    try:
        if (model := root.find("Model")) is not None:
            return _project(root, model, calibration)
        if root.find(".//particle/detection") is not None:
            calibration.note("It is TrackMate's simple export.")
            return _detections(root, "particle", calibration)
        if root.find(".//track/detection") is not None:
            calibration.note("It is Icy's file of tracks.")
            if virtual := len(root.findall(".//detection[@type='2']")):
                calibration.note(f"{virtual} of its spots are virtual: Icy interpolated them. They were kept.")
            return _detections(root, "track", calibration)
    except InputError:
        raise
    except (KeyError, ValueError) as error:
        raise InputError(
            f"A spot or an edge has a missing or unreadable value: {str(error).split(': ')[-1]}."
        ) from None
    raise InputError(f"Its XML, <{root.tag}>, is neither TrackMate's nor Icy's. Export the tracks as CSV.")


def _project(root: Element, model: Element, calibration: Calibration) -> Tracks:
    calibration.note("It is a TrackMate project, and its edges are followed.")
    spots = {spot.attrib["ID"]: spot.attrib for spot in model.iter("Spot")}
    shown = model.find("FilteredTracks")
    kept = None if shown is None else {track.attrib["TRACK_ID"] for track in shown}
    every = list(model.iter("Track"))
    tracks = [track for track in every if kept is None or track.attrib["TRACK_ID"] in kept]
    points: dict[str, tuple[int, int]] = {}  # by spot: its place, and its track
    links = [
        [points.setdefault(edge.attrib[end], (len(points), number))[0] for end in ("SPOT_SOURCE_ID", "SPOT_TARGET_ID")]
        for number, track in enumerate(tracks)
        for edge in track.iter("Edge")
    ]
    if len(every) > len(tracks):
        calibration.note(f"Left out {len(every) - len(tracks)} tracks that the project's filters hide.")
    if len(spots) > len(points):
        calibration.note(f"Left out {len(spots) - len(points)} spots that belong to no track.")
    keys = ("FRAME", "POSITION_X", "POSITION_Y", "POSITION_Z")
    values = [[track, *(float(spots[spot][key]) for key in keys)] for spot, (_, track) in points.items()]
    image = root.find("Settings/ImageData")
    interval = None if image is None else image.get("timeinterval")
    return _finish(values, links, model.get("spatialunits"), interval, model.get("timeunits"), calibration)


def _detections(root: Element, tag: str, calibration: Calibration) -> Tracks:
    values = sorted(
        [number, *(float(spot.attrib[key]) for key in "txy"), float(spot.get("z", 0))]
        for number, particle in enumerate(root.iter(tag))
        for spot in particle.iter("detection")
    )
    links = [[index, index + 1] for index in range(len(values) - 1) if values[index][0] == values[index + 1][0]]
    return _finish(values, links, root.get("spaceUnits"), root.get("frameInterval"), root.get("timeUnits"), calibration)


def _finish(
    values: list[list[float]],
    edges: list[list[int]],
    length_unit: str | None,
    interval: str | None,
    time_unit: str | None,
    calibration: Calibration,
) -> Tracks:
    """The tracks of a file's points. `values` has the track, frame, x, y and z of each point."""
    if not edges:
        raise InputError("It has no tracks. Run the tracker, and save again.")
    table = np.array(values)
    links = np.array(edges)
    if not (np.abs(table) < 1e15).all():
        raise InputError("A spot's position or frame is not finite.")
    track, frame = table[:, :2].astype(np.int64).T
    links = np.take_along_axis(links, np.argsort(frame[links], axis=1), axis=1)
    seconds = calibration.seconds(time_unit)
    stated = float(interval) * seconds if interval and seconds and float(interval) > 0 else None
    calibration.doubt_whole_seconds(stated)
    position, frame_interval = in_units(calibration, table[:, 2:], 3 * [length_unit], stated)
    return assemble(track, frame, position, links, frame_interval, calibration.notes)
