"""Scores and checks of a model."""
