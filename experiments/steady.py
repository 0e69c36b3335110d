"""Do the slopes of `steady_average` hold the truth? Writes the tables of docs/gallery/steady.md.

python -m experiments.steady
"""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

import jaxsd as sd
from experiments.study import SIGNS, Study
from jaxsd.analysis.summary import with_error

N = 20
DOMAIN = sd.Domain.monolayer(N, 0.2)
LONG, SHORT, SEEDS = 20_000, 2_000, 30
REFERENCE_MEMBERS, SETTLING, STEP = 20, 100, 0.125
OBSERVABLES = ("Mean square speed", "Neighbours")
QUANTITIES = ("mean", "slope in λ", "slope in S₀")
Table = Float[np.ndarray, "quantity observable"]


def build(params: dict[str, float]) -> sd.Model:
    return sd.Model(DOMAIN, sd.Swimmer(**params))


def observe(state: sd.State, motion: sd.Motion) -> jax.Array:
    apart = state.position[:, None, :2] - state.position[:, :2]
    apart -= DOMAIN.box[0] * jnp.round(apart / DOMAIN.box[0])
    neighbours = jax.nn.sigmoid((9 - jnp.sum(apart**2, axis=-1)) / 1.2) * (1 - jnp.eye(N))
    return jnp.array([jnp.sum(motion.velocity**2), neighbours.sum()]) / N


def plain_mean(lam: float, s0: float) -> tuple[np.ndarray, np.ndarray, float]:
    """The mean of plain runs, its error, and the seconds that they took for each unit of time."""
    starts = sd.random_state(round(1000 * lam), DOMAIN, N, members=REFERENCE_MEMBERS)
    duration = LONG // REFERENCE_MEMBERS + SETTLING
    began = time.perf_counter()
    run = sd.simulate_ensemble(build({"lam": lam, "s0": s0}), starts, duration, dt=STEP, record=observe)
    pace = (time.perf_counter() - began) / (REFERENCE_MEMBERS * duration)
    means = np.asarray(run.recorded)[:, SETTLING:].mean(axis=1)
    return means.mean(axis=0), means.std(axis=0, ddof=1) / np.sqrt(len(means)), pace


def reference(s0: float) -> tuple[Table, Table, float]:
    """S₀ only sets the pace, so its slopes follow from the means."""
    (low, low_error, _), (high, high_error, _), (mean, error, pace) = (plain_mean(lam, s0) for lam in (0.85, 1.15, 1))
    in_s0 = np.array([2 / s0, 0])
    values = [mean, (high - low) / 0.3, in_s0 * mean]
    return np.array(values), np.array([error, np.hypot(low_error, high_error) / 0.3, abs(in_s0) * error]), pace


def estimate(s0: float, duration: float, seed: int) -> tuple[Table, Table]:
    steady = sd.steady_average(build, {"lam": 1.0, "s0": s0}, sd.random_state(seed, DOMAIN, N), observe, duration, seed)
    values = [steady.mean, steady.slope["lam"], steady.slope["s0"]]
    return np.array(values), np.array([steady.error, steady.slope_error["lam"], steady.slope_error["s0"]])


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    rows: list[list[Any]] = []
    costs = []
    for s0, name in SIGNS.items():
        short = [estimate(float(s0), SHORT, seed) for seed in range(1, SEEDS + 1)]
        truth, truth_error, pace = reference(float(s0))
        began = time.perf_counter()
        values, errors = estimate(float(s0), LONG, 0)
        costs.append([name, f"{(time.perf_counter() - began) / (pace * LONG):.2f}"])
        covered = np.sum([abs(value - truth) < 1.96 * error for value, error in short], axis=0)
        for observable, quantity in np.ndindex(len(OBSERVABLES), len(QUANTITIES)):
            at = quantity, observable
            expected = with_error(truth[at], truth_error[at]) if truth_error[at] else "0"
            label = f"{OBSERVABLES[observable]}, {QUANTITIES[quantity]}"
            rows.append([name, label, expected, with_error(values[at], errors[at]), int(covered[at])])
    rows.append(["both", "all", "", "", f"{np.mean([row[-1] for row in rows]) / SEEDS:.1%}"])
    header = ["Swimmers", "Quantity", "Plain runs", "`steady_average`", f"Covered, of {SEEDS}"]
    Study().write_table("steady.md", "slopes", header, rows)
    Study().write_table("steady.md", "cost", ["Swimmers", "Time, over that of plain runs"], costs)


if __name__ == "__main__":
    main()
