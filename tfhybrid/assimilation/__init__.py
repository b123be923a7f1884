"""Observations, covariances, the 4D-Var cost, its minimisers and the cycle."""
