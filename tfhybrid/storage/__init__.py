"""Users' files, run folders, checkpoints, export and TensorBoard."""
