"""Turning what users pass into arrays and numbers, and refusing what is not usable."""
