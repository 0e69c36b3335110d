"""The far-field mobility: its scalar functions, its sums over images, and one field for each kind of space."""

from jaxsd.hydro.far import blocked, open, periodic, spectral, wall  # noqa: F401  (they register their fields)
