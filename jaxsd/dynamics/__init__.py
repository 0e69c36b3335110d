"""Time: contact, noise, one step and a run."""
