"""Two real experiments by a wall, with no free parameter and public names alone. Writes docs/gallery/measured.md.

python -m experiments.measured
"""

import json
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxsd as sd
from experiments.study import Study, shown

# Lavaud, Salez, Louyer and Amarouchene, Phys. Rev. Research 3, L032011 (2021), and Maxime Lavaud's thesis.
COLLOID = {"radius": 1.516, "barrier": 4.8, "range": 0.021, "height": 0.530, "along": 0.52, "normal": 0.24}
# Sprinkle, van der Wee, Luo, Driscoll and Donev, Soft Matter 16, 7982 (2020). Units are µm, pN and seconds.
ROLLERS = {"radius": 1.0155, "fraction": 0.4, "viscosity": 0.957e-3, "kT": 0.004075, "weight": 0.0303}
ROLLERS |= {"spin": 2 * np.pi * 9, "most_torque": 1.9904, "barrier": 8.0, "range": 0.0406}
MEASURED = json.loads(Path(__file__).with_name("rollers.json").read_text(encoding="utf-8"))
DOWN, STEP, STEPS_A_SECOND = (0, 0, -1), 0.01, 100


class Screened(sd.Repulsion):
    """The force of charged surfaces, `strength` × e^(−`decay` × gap), around the usual hard core."""

    def force(self, gap, strength):
        return strength * jnp.exp(-self.decay * gap) + sd.Repulsion(1.0).force(gap, strength / 500)


class Torques(eqx.Module):
    torque: jax.Array

    def __call__(self, state):
        return None, self.torque


def colloid() -> dict[str, np.ndarray]:
    """In radii, and in times in which a free sphere diffuses by a radius."""
    decay, weight = (COLLOID["radius"] / COLLOID[name] for name in ("range", "height"))
    options = {"gravity": DOWN, "thermal_energy": 1.0, "repulsion": Screened(COLLOID["barrier"] * decay, decay)}
    model = sd.Model(sd.Domain(None, wall=True), sd.Swimmer(s0=0.0, weight=weight), **options)
    start, lag = sd.State([[0, 0, 1.35]], [[1, 0, 0]]), 0.001
    path = np.asarray(sd.simulate_ensemble(model, 24 * [start], 30, lag, lag, key=0).position[:, 1000:, 0])
    return {"gap": path[..., 2] - 1, "diffusivity": np.mean(np.diff(path, axis=1) ** 2, axis=1) / (2 * lag)}


def rollers(n: int = 400, seconds: int = 8) -> dict[str, np.ndarray]:
    """Positions once a second, in radii."""
    a = ROLLERS["radius"]
    force = 6 * np.pi * ROLLERS["viscosity"] * a**2
    kT, most = (ROLLERS[name] / (force * a) for name in ("kT", "most_torque"))
    decay, layer = a / ROLLERS["range"], sd.Domain.monolayer(n, ROLLERS["fraction"], height=1.15)
    domain = sd.Domain((*layer.box[:2], 6), wall=True)
    passive = sd.Swimmer(s0=0.0, weight=ROLLERS["weight"] / force)
    options = {"gravity": DOWN, "thermal_energy": kT, "repulsion": Screened(ROLLERS["barrier"] * kT * decay, decay)}
    options |= {"solver": "iterative", "tolerance": 0.01}

    def model(torque):
        return sd.Model(domain, passive, loads=Torques(torque), **options)

    torque = jnp.zeros((n, 3)).at[:, 1].set(most)
    cursor = sd.init(model(torque), sd.random_state(0, layer, n), dt=STEP, key=0)
    frames = [cursor.state.position]
    for _ in range(seconds):
        for _ in range(STEPS_A_SECOND):
            # The torque follows what it takes to roll with the field, up to the most that the field can give.
            torque += 0.6 * (jnp.array([0, ROLLERS["spin"], 0]) - cursor.motion.angular_velocity)
            torque *= jnp.minimum(most / jnp.linalg.norm(torque, axis=1, keepdims=True), 1)
            cursor = sd.step(model(torque), cursor)
        frames.append(cursor.check().state.position)
        print(f"{len(frames) - 1} s: {a * np.mean(frames[-1] - frames[-2], axis=0)[0]:.1f} µm/s", flush=True)
    return {"position": np.array(frames)}


def kept(simulate) -> dict[str, np.ndarray]:
    path = Study().output / f"{simulate.__name__}.npz"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savez(path, **simulate())
    return dict(np.load(path))


def draw_colloid(study: Study, ax) -> None:
    found, a, gap = kept(colloid), COLLOID["radius"], np.linspace(0, 6, 6001)
    weight = np.exp(-COLLOID["barrier"] * np.exp(-gap / COLLOID["range"]) - gap / COLLOID["height"])
    ax.hist(a * found["gap"].ravel(), np.linspace(0, 6, 201), density=True, color="0.75", label="jaxsd")
    ax.plot(gap, weight / np.trapezoid(weight, gap), "k", label="from the measured potential")
    ax.set(xlim=(0, 2.5), xlabel="gap (µm)", ylabel="probability density (1/µm)", title="A colloid over a wall")
    rows = [
        ["Diffusivity along the wall", COLLOID["along"], shown(found["diffusivity"][:, :2].mean(axis=1))],
        ["Diffusivity normal to it", COLLOID["normal"], shown(found["diffusivity"][:, 2])],
        ["Mean gap, µm", f"{np.sum(gap * weight) / weight.sum():.3f}", shown(a * found["gap"].mean(axis=1))],
    ]
    study.write_table("measured.md", "colloid", ["", "Measured", "jaxsd"], rows)


def draw_rollers(study: Study, ax, settling: int = 4) -> None:
    speed = ROLLERS["radius"] * np.diff(kept(rollers)["position"][settling:, :, 0], axis=0)
    density, width = np.array(MEASURED["density"]), MEASURED["bin_width_um_s"]
    edges = MEASURED["first_bin_starts_at"] + width * np.arange(len(density) + 1)
    distance = np.abs(np.mean(speed.reshape(-1, 1) <= edges[1:], axis=0) - density.cumsum() / density.sum()).max()
    ax.hist(speed.ravel(), edges, weights=np.full(speed.size, 1 / (width * speed.size)), color="0.75", label="jaxsd")
    ax.errorbar(edges[:-1] + width / 2, density, MEASURED["error"], fmt="k.", label="measured")
    ax.set(xlabel="velocity (µm/s)", ylabel="probability density (s/µm)", title="Rollers")
    rows = [["Mean velocity, µm/s", MEASURED["mean_um_s"], 34.0, shown(speed.mean(axis=1))]]
    rows.append(["Kolmogorov distance from the measurement", "", 0.063, f"{distance:.3f}"])
    study.write_table("measured.md", "rollers", ["", "Measured", "The authors' simulation", "jaxsd"], rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    figure, axes = plt.subplots(1, 2, figsize=(9.5, 3.6), layout="constrained")
    for draw, ax in zip((draw_colloid, draw_rollers), axes, strict=True):
        draw(Study(), ax)
        ax.legend(frameon=False)
    Study().save("measured", figure)
