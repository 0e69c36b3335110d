"""The fluid's response between beads: the far field of each geometry, and lubrication."""
