"""Reading what trackers and spreadsheets save. `read.read_tracks` is the way in."""
