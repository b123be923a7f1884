"""Learn what a physical model gets wrong from sparse, noisy observations."""
