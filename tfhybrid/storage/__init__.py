"""Our own files: run folders, checkpoints, saved models and TensorBoard logs."""
