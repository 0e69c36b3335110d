"""Files: runs, checkpoints, exports, and text as people save it."""
