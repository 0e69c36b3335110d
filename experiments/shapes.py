"""Helices and a bacterium beside published values. Writes the tables of docs/gallery/shapes.md.

python -m experiments.shapes
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

import jaxsd as sd
from experiments.study import Study

OPEN = sd.Domain(None)
# Rodenborn and others, PNAS 110 (2013), Fig. 2. By pitch over R: thrust/μΩR², torque/μΩR³ and drag/μUR.
HELICES = {3.677: (9.60, 100.8, 47.0), 6.509: (11.03, 81.9, 39.4), 9.811: (9.57, 72.7, 35.3)}
# Das and Lauga, arXiv 1806.09694.
E_COLI = {"Speed, µm/s": 20.6, "The body's turns, Hz": 27.0, "The motor's torque, pN·nm": 728.0}


def at_origin(time: float = 0.0) -> sd.State:
    return sd.State([[0, 0, 0]], [[1, 0, 0]], time)


def filament(radius: float, pitch: float, length: float, thickness: float) -> sd.Beads:
    """A helix of as many beads of this radius as fit."""
    contour = length * math.hypot(1, 2 * math.pi * radius / pitch)
    return sd.shapes.helix(radius, pitch, length, int(0.998 * contour / (2 * thickness)) + 1, thickness)


def of_helix(pitch: float) -> list[float]:
    model = sd.Model(OPEN, shape=filament(1.0, pitch, 20.63, 0.063))

    def motion(load: jax.Array) -> jax.Array:
        found = sd.motion(model, at_origin(), load[:3], load[3:])
        return jnp.append(found.velocity, found.angular_velocity)

    resistance = 6 * np.pi * np.linalg.inv(jax.jacfwd(motion)(jnp.zeros(6)))
    return [abs(resistance[0, 3]), resistance[3, 3], resistance[0, 0]]


def of_e_coli() -> list[float]:
    """In µm and seconds. Three beads stand for the spheroid of 2.5 × 0.88 µm, and the filament is 8.3 µm long."""
    body = sd.Beads(np.outer([-0.845, 0, 0.845], [1, 0, 0]), [0.405, 0.44, 0.405])
    length = 8.3 / math.hypot(1, 2 * math.pi * 0.2 / 2.22)
    tail = filament(0.2, 2.22, length, 0.012)
    rotor = sd.Beads(tail.position - np.array([1.25 + length / 2, 0, 0]), tail.radius)
    # The body is symmetric about its axis, so one instant stands for the whole turn.
    found = sd.motion(sd.Model(OPEN, shape=sd.shapes.Motor(body, rotor, -154.0)), at_origin())
    torque = 1e3 * 6 * np.pi * 0.93e-3 * found.power / (2 * np.pi * 154)
    return [found.velocity[0, 0], found.angular_velocity[0, 0] / (2 * np.pi), torque]


def compared(ours: float, theirs: float) -> str:
    return f"{ours:.3g} for {theirs:g} ({100 * (ours / theirs - 1):+.0f}%)".replace("-", "−")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    study = Study()
    rows = [[pitch, *map(compared, of_helix(pitch), measured)] for pitch, measured in HELICES.items()]
    study.write_table("shapes.md", "helices", ["Pitch/R", "Thrust/μΩR²", "Torque/μΩR³", "Drag/μUR"], rows)
    study.write_table("shapes.md", "coli", list(E_COLI), [map(compared, of_e_coli(), E_COLI.values())])
