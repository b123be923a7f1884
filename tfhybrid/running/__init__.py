"""A run from start to end, in a folder or in memory: starting, resuming and results."""
