"""A grid of jobs, here or on a Dask cluster. `execute.run_sweep` is the way in."""
