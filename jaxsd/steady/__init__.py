"""Long-time averages and their slopes, from an ensemble of runs at neighbouring parameters."""
