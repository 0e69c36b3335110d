"""Linear kinetic theory for the longest wave of a box of pushing rods, and the same wave in a simulation.

The theory is that of Saintillan and Shelley (2008) and of Subramanian and Koch (2009).
"""

import numpy as np
from jaxtyping import Complex, Float

import jaxsd as sd

ROD, LAM, S0 = sd.Rod(3), 0.15, 2.0
# Of one such rod, from the dense solver: its speed, the stresslet that distant bodies feel, and Bretherton's constant.
SPEED, STIRRING, BRETHERTON = 1.9494 * LAM * S0, 1.5777 * S0, 0.7772
_COSINES, _WEIGHTS = np.polynomial.legendre.leggauss(120)


def rods(n: int, fraction: float, tumble_rate: float = 0.0, sign: int = -1, tolerance: float = 1e-3) -> sd.Model:
    swimmer = sd.Swimmer(LAM, sign * S0, tumble_rate=tumble_rate)
    return sd.Model(sd.Domain.bulk(n, fraction, shape=ROD), swimmer, shape=ROD, solver="dilute", tolerance=tolerance)


def growth_rate(n: int, fraction: float) -> float:
    """Without tumbles, which take their rate off it."""
    density = fraction / (4 * np.pi)
    unbounded, sweeping = BRETHERTON * density * 6 * np.pi * STIRRING / 5, 2 * np.pi * SPEED * (density / n) ** (1 / 3)
    # The wave's share of the rods, by the cosine of their angle to it: swimming turns its phase, and its flow feeds it.
    feeding = 15 / 4 * unbounded * np.outer(_COSINES, _WEIGHTS * _COSINES * (1 - _COSINES**2))
    return float(np.linalg.eigvals(feeding - 1j * sweeping * np.diag(_COSINES)).real.max())


def waves_of(
    position: Float[np.ndarray, "*frame n 3"], values: Float[np.ndarray, "*frame n k"], side: float
) -> Complex[np.ndarray, "*frame 3 k"]:
    """The amplitude of `values` in the longest wave along each axis."""
    return np.exp(-2j * np.pi * np.asarray(position) / side).swapaxes(-1, -2) @ np.asarray(values) / position.shape[-2]


def with_wave(state: sd.State, side: float, strain: float) -> sd.State:
    """The rods' directions as a shear that varies along z would have left them."""
    p, wave = np.asarray(state.orientation), strain * np.cos(2 * np.pi * state.position[:, 2:] / side)
    return sd.State(state.position, p + wave * p[:, ::-1] * np.array([1, 0, 1]))


def measured_growth(n: int, fraction: float, tumble_rate: float) -> float:
    """Of the rods' alignment in a small seeded wave. A run without the seed takes off what chance adds."""
    model, time = rods(n, fraction, tumble_rate), 2 / growth_rate(n, fraction)
    side, start = model.domain.box[0], sd.random_state(0, model.domain, n, shape=ROD)

    def alignment(strain: float) -> Complex[np.ndarray, " frame"]:
        run = sd.simulate(model, with_wave(start, side, strain), time, time / 8, time / 48, key=0)
        return waves_of(run.position, run.orientation[..., :1] * run.orientation[..., 2:], side)[:, 2, 0]

    return float(np.polyfit(np.linspace(0, time, 9), np.log(abs(alignment(0.01) - alignment(0))), 1)[0])
