"""Keras layers and networks, and the models that join them to physics."""

from tfhybrid import backend

backend.load("keras")  # Before any module here imports it noisily.
