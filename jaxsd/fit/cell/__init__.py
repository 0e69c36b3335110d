"""What a cell does by itself, and how a camera sees it. Lengths are in radii, and times in seconds."""
