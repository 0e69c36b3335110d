"""Each claim of the paper's text, as a number that should lie in a range.

It "agrees" if the number is inside the range by two standard errors, "differs" if it is outside by two, and otherwise
we "cannot tell". The paper gives few numbers, so the ranges are our reading of its words, and the table shows them.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from experiments.measures import contact, diffusion, folded, of_velocity, variance_of, well, well_closes
from experiments.paper_runs import FRACTIONS, Runs
from experiments.study import SIGNS, Blocks, estimate, in_blocks, shown
from jaxsd import analysis


class Claim(NamedTuple):
    text: str
    measure: str
    blocks: Blocks
    low: float = -np.inf
    high: float = np.inf

    @property
    def wanted(self) -> str:
        if np.isfinite([self.low, self.high]).all():
            return f"{self.low:g} to {self.high:g}"
        return f"> {self.low:g}" if np.isfinite(self.low) else f"< {self.high:g}"

    @property
    def verdict(self) -> str:
        value, error = estimate(self.blocks)
        if self.low < value - 2 * error and value + 2 * error < self.high:
            return "agrees"
        return "**differs**" if value + 2 * error < self.low or value - 2 * error > self.high else "cannot tell"


def tables(runs: Runs) -> Iterator[tuple[str, list[str], list[list[str]]]]:
    claims = [*_motion(runs), *_velocities(runs), *_structure(runs), *_comparisons(runs)]
    rows = [[claim.text, claim.measure, claim.wanted, shown(claim.blocks), claim.verdict] for claim in claims]
    yield "claims", ["The paper says", "Measure", "Range", "We find", "Verdict"], rows

    sides = zip(*(_angular(runs(0.05, s0)) for s0 in SIGNS), strict=True)
    rows = [[a.text, a.measure, a.wanted, *(f"{shown(c.blocks)}: {c.verdict}" for c in (a, b))] for a, b in sides]
    yield "angles", ["The paper says", "Measure", "Range", *SIGNS.values()], rows

    variants: dict[str, dict] = {"default": {}, "`own_images`": {"variant": "images"}}
    variants |= {f"depth {depth}": {"variant": "depth", "depth": depth} for depth in (4, 100)}
    variants |= {
        f"repulsion range {reach}": {"variant": "repulsion", "repulsion_range": reach} for reach in (0.01, 0.1)
    }
    rows = []
    for name, options in variants.items():
        both = [runs(0.1, s0, **options) for s0 in SIGNS]
        rows.append(
            [name, *(shown(f(run)) for f in (well, lambda r: diffusion(runs.lags, r), contact) for run in both)]
        )
    yield "choices", ["Model", *(f"{name}, {s0:+d}" for name in ("Well", "D", "g at contact") for s0 in SIGNS)], rows


def _largest(candidates: list[Blocks]) -> Blocks:
    return max(candidates, key=lambda blocks: estimate(blocks)[0])


def _motion(runs: Runs) -> Iterator[Claim]:
    dense = runs(0.3)
    early = in_blocks(dense, lambda block: analysis.diffusivity(block, lags=(1, 2))["exponent"])
    yield Claim("Motion is ballistic at first", "exponent of ξ² at lags 1–2, φₐ = 0.3", early, 1.75, 2.25)
    for fraction in (0.3, 0.025):
        late = diffusion(runs.lags, runs(fraction), "exponent")
        lags = "{}–{}".format(*runs.lags)
        yield Claim("and diffusive later", f"the same at lags {lags}, φₐ = {fraction}", late, 0.75, 1.25)
    d = [diffusion(runs.lags, runs(fraction)) for fraction in FRACTIONS]
    memory = [d[i] / variance_of(runs(FRACTIONS[i])) for i in (0, -1)]
    yield Claim("The change comes sooner when dense", "D/σ² at 0.3 over that at 0.025", memory[1] / memory[0], high=1)
    yield Claim(
        "D falls with φₐ", "largest ratio of one D to the one before", _largest(list(np.divide(d[1:], d[:-1]))), high=1
    )
    slopes = [np.log(d[j] / d[i]) / np.log(FRACTIONS[j] / FRACTIONS[i]) for i, j in ((0, 2), (2, 4))]
    yield Claim("as a power law", "exponent below φₐ = 0.1 less that above", slopes[0] - slopes[1], -0.25, 0.25)
    yield Claim("D is about 0.8", "D at φₐ = 0.025, as dilute as the suspension beside that figure", d[0], 0.4, 1.6)
    yield Claim("D is about 0.8", "our lowest D, at φₐ = 0.3", d[-1], 0.4, 1.6)


def _velocities(runs: Runs) -> Iterator[Claim]:
    dilute, dense = runs(0.025), runs(0.3)
    isotropy = in_blocks(dense, lambda block: np.divide(*block["velocity"].values.var(axis=(0, 1, 2))[:2]))
    yield Claim("x and y are alike", "ratio of their variances, φₐ = 0.3", isotropy, 0.9, 1.1)
    yield Claim(
        "When dilute, peaks lie near ±1",
        "highest bin of 0.1, φₐ = 0.025",
        0.05 + 0.1 * folded(dilute).argmax(axis=1),
        0.85,
        1.15,
    )
    fast = 0.1 * of_velocity(dilute, "speed_pdf")[:, 11:].sum(axis=1)
    yield Claim("Some outrun a lone swimmer", "share faster than 1.1, φₐ = 0.025", fast, low=0)
    wells = np.array([well(runs(fraction)) for fraction in FRACTIONS])
    yield Claim("When dense there is one hump", "well, φₐ = 0.3", wells[-1], low=1)
    yield Claim("It is close to normal", "kurtosis, φₐ = 0.3", of_velocity(dense, "kurtosis"), 2.5, 3.5)
    yield Claim(
        "with a deficit at small u",
        "density at 0 over the normal law's",
        folded(dense)[:, 0] / of_velocity(dense, "normal")[:, 20],
        high=1,
    )
    closes = well_closes(FRACTIONS, wells)
    yield Claim("The well closes just above 0.1", "φₐ where the well reaches 1", closes, 0.1, 0.14)
    variance = [variance_of(runs(fraction)) for fraction in FRACTIONS]
    yield Claim(
        "The variance falls with φₐ",
        "largest ratio of one to the one before",
        _largest(list(np.divide(variance[1:], variance[:-1]))),
        high=1,
    )
    far = [variance_of(runs(fraction, -1, "far_field")) for fraction in (0.025, 0.3)]
    yield Claim(
        "The near field is idle when dilute",
        "variance without it over with it, 0.025",
        far[0] / variance[0],
        0.97,
        1.03,
    )
    yield Claim("and matters when dense", "the same at 0.3", far[1] / variance[-1], low=1.03)


def _structure(runs: Runs) -> Iterator[Claim]:
    yield Claim(
        "g at contact is about 30 times a hard-sphere fluid's",
        "g over 1.04, φₐ = 0.025",
        contact(runs(0.025)) / 1.04,
        20,
        40,
    )
    yield Claim(
        "It falls to the bulk value quickly",
        "g over 2.2 < r ≤ 2.3, φₐ = 0.025",
        contact(runs(0.025), (2.2, 2.3)),
        0.5,
        1.5,
    )
    for text, measure, name, limits in (
        ("Clusters form", "share of spheres in one, φₐ = 0.05; 0.02 at random", "clustered", (0.04, np.inf)),
        ("and are short-lived", "their mean lifetime", "mean_lifetime", (-np.inf, 10)),
    ):
        yield Claim(
            text, measure, in_blocks(runs(0.05), lambda block, name=name: analysis.clusters(block)[name]), *limits
        )


def _comparisons(runs: Runs) -> Iterator[Claim]:
    measures = {
        "variance": (variance_of, 0.03),
        "D": (lambda run: diffusion(runs.lags, run), 0.25),
        "g at contact": (contact, 0.1),
    }
    for text, what, first, second in (
        ("Pushers and pullers are alike", "pullers over pushers, φₐ = 0.05", runs(0.05, 1), runs(0.05)),
        ("N has no effect when dense", "N = 40 over 20, φₐ = 0.3", runs(0.3, -1, "size", n=40), runs(0.3)),
        ("and little when dilute", "N = 40 over 20, φₐ = 0.025", runs(0.025, -1, "size", n=40), runs(0.025)),
        (
            "The repulsion should hardly matter",
            "range 0.01 over 0.001, φₐ = 0.1",
            runs(0.1, -1, "repulsion", repulsion_range=0.01),
            runs(0.1),
        ),
    ):
        for name, (measure, slack) in measures.items():
            yield Claim(text, f"{name}: {what}", measure(first) / measure(second), 1 - slack, 1 + slack)


def _angular(run: xr.Dataset) -> Iterator[Claim]:
    def sectors(name: str, shell: tuple[float, float], count: int) -> Blocks:
        return in_blocks(run, lambda block: analysis.angular_correlation(block, shells=shell, sectors=count)[name][0])

    first, second = np.nan_to_num(sectors("g", (2, 2.025), 4)), np.nan_to_num(sectors("g", (2.025, 2.05), 16))
    near, touching = sectors("alignment", (2.1, 3), 10), sectors("alignment", (2, 2.1), 4)
    yield Claim(
        "“Pullers”: more neighbours in front",
        "g, rear half over front half",
        first[:, 2:].sum(axis=1) / first[:, :2].sum(axis=1),
        high=1,
    )
    yield Claim("over the whole front half", "g, second quarter of θ over first", first[:, 1] / first[:, 0], low=0.75)
    yield Claim("a second-shell peak near 3π/4", "its θ/π", (second.argmax(axis=1) + 0.5) / 16, 0.625, 0.875)
    yield Claim("aligned behind", "⟨p₁·p₂⟩ at π, 2.1 < r ≤ 3", near[:, 9], low=0)
    yield Claim("opposed near 3π/4", "the same at 3π/4", near[:, 7], high=0)
    yield Claim("uncorrelated ahead", "the same below π/5", near[:, :2].mean(axis=1), -0.1, 0.1)
    yield Claim(
        "alignment at contact rising with θ",
        "least rise between quarters, r ≤ 2.1",
        -_largest(list(-np.diff(touching).T)),
        low=0,
    )
    yield Claim(
        "alignment outlasting g", "⟨p₁·p₂⟩ at π, 2.5 < r ≤ 3", sectors("alignment", (2.5, 3), 10)[:, 9], low=0.1
    )
    yield Claim(
        "“Pushers”: a pile-up below π/4", "g, second quarter of θ over first", first[:, 1] / first[:, 0], high=0.75
    )
    yield Claim("a wider aligned region behind", "⟨p₁·p₂⟩ at 0.85π, 2.1 < r ≤ 3", near[:, 8], low=0)
    yield Claim("opposed near the equator", "the same from π/2 to 0.6π", near[:, 5], high=0)
    yield Claim("aligned just ahead of it", "the same from 0.3π to 0.4π", near[:, 3], low=0)
