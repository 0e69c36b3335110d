"""The species of a mixture, as a settings file gives them."""

import dataclasses
import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from jaxsd.errors import InputError
from jaxsd.settings.calls import checked_calls
from jaxsd.settings.options import PER_TIME, option, options_of


@dataclass(frozen=True, kw_only=True)
class Species:
    """What a species leaves at None, it takes from the run's own settings."""

    name: str = option("", "Its name in the run's file and in the statistics.")
    fraction: float | None = option(
        None, "Its share of the number of bodies. One species may leave it out.", sign="positive"
    )
    radius: float | None = option(None, "The mean radius of its beads; 1 unless given. 0 makes point tracers.", "radii")
    radius_spread: float | None = option(None, "")
    lam: float | None = option(None, "")
    s0: float | None = option(None, "", sign="any")
    b1: float | None = option(None, "", sign="any")
    b2: float | None = option(None, "", sign="any")
    beads: int | None = option(None, "", sign="positive")
    spacing: float | None = option(None, "", sign="positive")
    activity: tuple[float, ...] | None = option(None, "", sign="any")
    shape: str | None = option(None, "", parse=checked_calls)
    weight: float | None = option(None, "", sign="any")
    bottom_heaviness: float | None = option(None, "", sign="any")
    tumble_rate: float | None = option(None, "", PER_TIME)
    rotational_diffusion: float | None = option(None, "", PER_TIME)

    @property
    def is_papers(self) -> bool:
        """Whether its own table asks for the paper's swimmer."""
        return bool(self.s0) or self.lam is not None

    @property
    def given(self) -> dict[str, Any]:
        return {name: value for name, value in dataclasses.asdict(self).items() if value is not None}


SPECIES_OPTIONS = options_of(Species)


def checked_species(tables: Any) -> tuple[Species, ...] | None:
    if tables is None:
        return None
    if not isinstance(tables, list | tuple) or not tables or not all(isinstance(t, Mapping | Species) for t in tables):
        raise InputError("species must be a list of tables. In TOML, give each under a heading [[species]].")
    species = tuple(table if isinstance(table, Species) else _checked(table) for table in tables)
    if len({each.name for each in species}) < len(species):
        raise InputError(f"Two species have one name: {', '.join(each.name for each in species)}. Name them apart.")
    return species


def _checked(table: Mapping[str, Any]) -> Species:
    name = SPECIES_OPTIONS["name"].checked(table.get("name", ""))
    try:
        for key in table.keys() - SPECIES_OPTIONS.keys():
            nearest = difflib.get_close_matches(key[:60], SPECIES_OPTIONS, n=1)
            hint = f"Did you mean {nearest[0]!r}? " if nearest else ""
            raise InputError(
                f"{key[:60]!r} is no setting of a species. {hint}Those are {', '.join(SPECIES_OPTIONS)}. "
                "The run's own settings must stand above the first [[species]]."
            )
        species = Species(**{key: SPECIES_OPTIONS[key].checked(value) for key, value in table.items()})
        if species.radius == 0 and (
            idle := [k for k, v in species.given.items() if v and k not in ("name", "fraction")]
        ):
            raise InputError(
                f"Point tracers only follow the fluid, and have no {idle[0]}. Leave it out, or give a radius."
            )
    except InputError as error:
        raise InputError(f"In the species {name!r}: {error}") from None
    return species


def counts_of(species: Sequence[Species], n: int) -> list[int]:
    """Whole numbers that add up to `n`, by the largest remainders."""
    given = [each.fraction for each in species if each.fraction is not None]
    rest = 1 - sum(given)
    open_ended = len(species) - len(given)
    if open_ended > 1 or (rest <= 0 if open_ended else abs(rest) > 0.011):
        raise InputError(
            f"The fractions of the species must add up to 1, and only one may be left out. They add up to {1 - rest:g}."
        )
    shares = [rest if each.fraction is None else each.fraction for each in species]
    exact = [round(n * share / sum(shares), 9) for share in shares]
    counts = [int(each) for each in exact]
    for index in sorted(range(len(exact)), key=lambda index: counts[index] - exact[index])[: n - sum(counts)]:
        counts[index] += 1
    for each, count in zip(species, counts, strict=True):
        if not count:
            raise InputError(f"Of n = {n}, the species {each.name!r} gets no body. Raise n or its fraction.")
    return counts
