"""The local form of adaptive learning: a localised ensemble for the state, at a linear cost."""
