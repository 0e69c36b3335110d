"""From a `Problem` to a `Solution`: by dense matrices, by iterations, or on the grid of a dilute suspension."""
