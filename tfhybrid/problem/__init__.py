"""From settings and data to a model, a method and a cycle."""
