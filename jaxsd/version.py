__version__ = "0.2.0"
FORMAT_VERSION = 4  # of runs, sweeps and checkpoints
