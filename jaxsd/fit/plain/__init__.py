"""The fit for data that shows no neighbours. It takes all turning and change of speed to be hydrodynamic.

Model and data are compared through a few dozen smooth features (`features`, `observation`). Optax descends on them
through short windows of running suspensions (`descent`). Steady states on a ladder of λ then settle the estimate and
its interval (`ladder`, `profile`). Inside, lengths are in radii and the mean swimmer has unit speed.
"""
