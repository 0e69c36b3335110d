"""One configuration, one time step and a whole run, as pure functions."""
