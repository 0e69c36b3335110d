"""λ and the sign of S₀, from how cells move their neighbours.

The unknown is the strength κ = sign(S₀)/λ. `response` measures it roughly in any movie, real or simulated. Optax
descends until simulated movies respond as the data does (`descent`), and two long runs settle the estimate
(`strength`). Lengths are in radii.
"""
