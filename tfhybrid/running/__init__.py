"""Everything that needs a run folder: starting, checkpoints, resuming and results."""
