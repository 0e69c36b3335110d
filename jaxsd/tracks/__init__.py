"""Measured tracks: reading what trackers save, units and cleaning. `read.read_tracks` is the way in."""
