"""The user's code that the runs in this folder name."""

import jax
import jax.numpy as jnp

import jaxsd as sd


class Tiring(sd.Behaviour):
    def start(self, state, key):
        return {"energy": jax.random.uniform(key, (state.n,), minval=0.5), "steps": 0, "key": key}

    def act(self, state):
        return sd.Action(activity=state.memory["energy"], rotational_diffusion=0.01 * state.memory["steps"] ** 0.5)

    def advance(self, state, dt, key):
        key, draw = jax.random.split(state.memory["key"])
        energy = state.memory["energy"] * jnp.exp(-0.2 * dt * jax.random.uniform(draw, (state.n,)))
        return {"energy": energy, "steps": state.memory["steps"] + 1, "key": key}


def pull(state):
    return jnp.array([0.2, 0, 0]) * jnp.cos(state.time), None


def waves(x, t):
    return jnp.array([0.1 * jnp.sin(0.3 * x[1] - t), 0, 0])


def spin(state, motion):
    return {"spin": motion.angular_velocity[:, 2]}
