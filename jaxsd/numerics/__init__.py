"""Products, factorisations, iterations and the handling of traced values. Nothing here knows the physics."""
