"""Runs that are described by settings and kept on disk: one point or a grid, here or on a cluster."""
