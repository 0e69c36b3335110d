"""The far-field mobility: its scalar functions, its sums over images, and one field for each kind of space."""

from jaxsd.hydro.far import blocked, confined, open, periodic, reflected, spectral  # noqa: F401  (they register)
