"""The README's moving picture: `python -m experiments.front_page`."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxsd as sd
from experiments.study import Study

if __name__ == "__main__":
    n, beads = 40, np.repeat([3, 1], [22, 18])
    shape = sd.Rod(beads, radius=np.where(beads > 1, 1, 0.7))
    domain = sd.Domain.monolayer(n, 0.17, shape=shape)
    names = ["pushers" if count > 1 else "passive beads" for count in beads]
    model = sd.Model(domain, sd.Swimmer(s0=-1.0 * (beads > 1)), shape=shape, species=names)
    run = sd.simulate(model, sd.random_state(jax.random.key(3), domain, n, shape=shape), 42, sample_every=0.35)
    ax = plt.figure(figsize=(4.6, 4.9), layout="constrained").subplots()
    sd.plot.movie(run, ax, frames=100, fps=16).save(Study().docs / "figures" / "swimmers.gif", overwrite=True)
