"""The solvers. `paper` reads beside the paper, `base` says what a solver gives, and `choice` picks one for a model."""
