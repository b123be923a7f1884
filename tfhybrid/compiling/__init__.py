"""Compiling with XLA, and keeping compiled programs between processes."""
