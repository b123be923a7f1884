"""The predator and prey model."""

from __future__ import annotations

from tfhybrid.backend import Tensor, tf
from tfhybrid.dynamics.physics import Physics


def _tendency(
    state: Tensor, alpha: float = 1.0, beta: float = 0.05, gamma: float = 1.0, delta: float = 0.05
) -> Tensor:
    hare, lynx = tf.unstack(state, axis=-1)
    return tf.stack([(alpha - beta * lynx) * hare, (delta * hare - gamma) * lynx], -1)


def lotka_volterra() -> Physics:
    """d hare/dt = (alpha - beta lynx) hare, d lynx/dt = (delta hare - gamma) lynx."""
    return Physics(_tendency, dt=0.1, variables=("hare", "lynx"), initial=(30.0, 4.0))
