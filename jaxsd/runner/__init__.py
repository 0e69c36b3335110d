"""Running on real machines: chunks of steps on threads, devices or a cluster, with checkpoints and sweeps."""
