"""Units: those that a file states, those that the user gives, and the refusal to guess the rest."""

import re
from dataclasses import dataclass, field

from jaxsd.errors import InputError

PIXEL = "pixel"
FRAME = "frame"
_MICRONS = {"nm": 1e-3, "um": 1.0, "mm": 1e3, "cm": 1e4, "m": 1e6}
_SECONDS = {"us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0}
_SPELLINGS = {
    "um": r"um|microns?|micromet(er|re)s?",
    "nm": r"nm|nanomet(er|re)s?",
    "mm": r"mm|millimet(er|re)s?",
    "cm": r"cm",
    "m": r"m|met(er|re)s?",
    PIXEL: r"px|pix|pixels?|voxels?",
    "us": r"us|microseconds?",
    "ms": r"ms|msecs?|milliseconds?",
    "s": r"s|secs?|seconds?",
    "min": r"mins?|minutes?",
    "h": r"h|hrs?|hours?",
    FRAME: r"frames?",
}


def plain(text: str) -> str:
    """Lower case, with every way of writing micro as u: its two letters, and what wrong code pages make of them."""
    return re.sub(r"Âµ|Î¼|Вµ|Ąµ|\\u00[bB]5|[µμΜ]", "u", text).strip().lower()


def canonical(unit: str) -> str | None:
    """Our spelling of a length, a time or their ratio; None for anything else."""
    parts = re.split(r"\s*/\s*|\s+per\s+|[ .·*]+(?=\w+\^?(?:-1|⁻¹)$)", plain(unit))
    parts[1:] = [re.sub(r"\^?(-1|⁻¹)$", "", part) for part in parts[1:]]
    names = [next((name for name, form in _SPELLINGS.items() if re.fullmatch(form, part)), "") for part in parts]
    return "/".join(names) if all(names) and len(names) <= 2 else None


class UnitsMissing(InputError):
    """The file is understood, but for a unit that only the user knows."""


@dataclass
class Calibration:
    """The user's options. `notes` collects how each unit was settled."""

    pixel_size: float | None
    frame_interval: float | None
    length_unit: str | None
    time_unit: str | None
    z_step: float | None = None
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        for option, unit, known in (
            ("length", self.length_unit, [*_MICRONS, PIXEL]),
            ("time", self.time_unit, _SECONDS),
        ):
            if unit is not None and canonical(unit) not in known:
                raise InputError(f"--{option}-unit must be one of {', '.join(known)}, not {unit!r}.")

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def microns(self, stated: str | None) -> float:
        """The length of the file's unit."""
        unit = canonical(self.length_unit or stated or "")
        if unit in _MICRONS:
            source = "--length-unit says" if self.length_unit else "the file states"
            self.note(f"Lengths are in {unit.replace('um', 'µm')}, as {source}.")
            if self.pixel_size not in (None, _MICRONS[unit]):
                self.note("--pixel-size is not used. To overrule the file, add --length-unit pixel.")
            return _MICRONS[unit]
        if self.pixel_size is None:
            unit_words = f"are in {stated!r}" if stated else "have no unit"
            raise UnitsMissing(
                f"Its lengths {unit_words}. Give --pixel-size in µm, which is 1 if they are in µm already."
            )
        self.note(f"One length unit is {self.pixel_size:g} µm, as --pixel-size says.")
        return self.pixel_size

    def depth(self, stated: str | None) -> float:
        """The same along z, where a microscope's step is seldom its pixel's size."""
        if self.z_step is not None:
            self.note(f"One unit along z is {self.z_step:g} µm, as --z-step says.")
            return self.z_step
        microns = self.microns(stated)
        unit = canonical(self.length_unit or stated or "")
        if unit not in _MICRONS and (microns != 1 or stated):
            self.note(
                f"Warning: One unit along z is taken to be one pixel, {microns:g} µm. If z counts slices, "
                "give their spacing as --z-step."
            )
        return microns

    def seconds(self, stated: str | None) -> float | None:
        """The length of the unit of the file's times; None if they count frames or have no unit."""
        return _SECONDS.get(canonical(self.time_unit or stated or "") or "")

    def doubt_whole_seconds(self, stated: float | None, refuse: bool = False) -> None:
        """ImageJ says "1 sec" of a movie that was never calibrated."""
        if stated == 1 and self.frame_interval is None and self.time_unit is None:
            doubt = "Its times equal its frame numbers, as in a movie that was never calibrated. Give --frame-interval"
            if refuse:
                raise UnitsMissing(f"{doubt} in seconds, which is 1 if the file is right.")
            self.note(f"Warning: {doubt} unless they really are 1 s apart.")

    def interval(self, stated: float | None) -> float:
        """Seconds between frames, given what the file implies."""
        if self.frame_interval is not None:
            differs = stated is not None and abs(stated / self.frame_interval - 1) > 1e-3
            overruled = f", in place of the file's {stated:g} s" if differs else ""
            self.note(f"Frames are {self.frame_interval:g} s apart, as --frame-interval says{overruled}.")
            return self.frame_interval
        if stated is None:
            raise UnitsMissing(
                "It does not say how far apart its frames are. Give --frame-interval in seconds, "
                "or --time-unit if it has a column of times."
            )
        self.note(f"Frames are {stated:g} s apart, from the file's times.")
        return stated
