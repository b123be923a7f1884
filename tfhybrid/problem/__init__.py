"""From settings and data to a model and a cycle. Nothing here writes results."""
