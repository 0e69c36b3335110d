"""One run from its settings to its file, through checkpoints. `execute.run_job` is the way in."""
