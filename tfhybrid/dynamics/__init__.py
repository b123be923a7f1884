"""Physical models, integration schemes, trajectories and their derivatives."""
