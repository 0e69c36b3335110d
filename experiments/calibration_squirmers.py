"""Does the fit find B₁ and β of squirmers? Writes a table of docs/fitting.md.

python -m experiments.calibration_squirmers
"""

import jaxsd as sd
from experiments.calibration import EFFORT, RADIUS, SPEED
from experiments.study import Study

BETAS = (-2, -0.5, 0.02, 1.5)


def one_fit(seed: int, beta: float) -> list[object]:
    units = sd.Units(RADIUS, SPEED)
    tracks = sd.synthetic_tracks(
        swimmer="squirmer",
        kind="puller" if beta > 0 else "pusher",
        lam=1 / abs(beta),
        s0=units.to_physical(abs(beta), "stresslet"),
        radius=RADIUS,
        area_fraction=0.1,
        rotational_diffusion=units.to_physical(0.1, "rate"),
        spread=0.15,
        noise=0.02 * RADIUS,
        frame_interval=units.to_physical(0.5, "time"),
        **{"cells": 45, "movies": 2, "frames": 130, "edges": True, "settling": 20, "seed": seed},
    )
    fit = sd.fit_swimmer(tracks, radius=RADIUS, swimmer="squirmer", effort=EFFORT, seed=seed)
    print(fit, flush=True)
    found = ((fit.beta, fit.beta_interval), (fit.b1, fit.b1_interval))
    return [
        beta,
        *("none" if value is None else "{:.2f} ({:.2f} to {:.2f})".format(value, *ends) for value, ends in found),
    ]


if __name__ == "__main__":
    rows = [one_fit(seed, beta) for seed, beta in enumerate(BETAS)]
    Study().write_table("fitting.md", "squirmers", ["True β", "Fitted β", f"Fitted B₁ (true {1.5 * SPEED:g})"], rows)
