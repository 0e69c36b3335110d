"""Exact hydrodynamics of two spheres, and of a sphere by a wall, with lubrication; and the generator of its tables."""
