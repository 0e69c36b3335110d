"""Exact two-sphere hydrodynamics, with lubrication, and the generator of its table."""
