"""Baselines, the verdict and diagnostics."""
