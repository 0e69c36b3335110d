"""Files: runs, checkpoints, exports and the tracks that other programs save."""
