"""Keras layers and networks, and the models that join them to physics."""
