"""Time: contact, noise, one step and a run. Pure functions only."""
