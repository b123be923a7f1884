"""Finding out whether a model fails because a variable has left the domain of its equations."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from tfhybrid.backend import tf
from tfhybrid.dynamics.physics import Physics
from tfhybrid.errors import InputError

MOST_VARIABLES = 32


def advice_on_bounds(
    physics: Physics, typical: np.ndarray, time: float, inputs: Mapping[str, float]
) -> str:
    """The cause and the remedy if the model fails where a variable with no bound is 0. Else "".

    `typical` [n] is a state of the usual size.
    """
    state = np.where(np.isfinite(typical) & (typical != 0), np.abs(typical), 1.0)
    if physics.tendency is None or not _is_smooth(physics, state, time, inputs):
        return ""
    points, names = physics.size // physics.channels, physics.variables
    for index in range(min(physics.channels, MOST_VARIABLES)):
        if names and physics.bounds.get(names[index], (-np.inf,))[0] >= 0:
            continue
        trials = (
            np.where(np.arange(physics.size) // points == index, at * state, state)
            for at in (0, -1e-3)
        )
        if not all(_is_smooth(physics, trial, time, inputs) for trial in trials):
            name = names[index] if names else "x"
            what = name if names else "the state"
            naming = "" if names else 'names for its `variables`, such as ("x",), and '
            return (
                f"{physics.name} or its gradient is not finite where {what} is 0 or below, as with "
                f"a square root, a power or a logarithm. Give the model {naming}"
                f'`bounds = {{"{name}": (0, None)}}`.'
            )
    return ""


def _is_smooth(
    physics: Physics, state: np.ndarray, time: float, inputs: Mapping[str, float]
) -> bool:
    at = tf.constant(state), tf.constant(time, tf.float64), inputs
    try:
        with tf.GradientTape() as tape:
            tape.watch(at[0])
            total = sum(map(tf.reduce_sum, [physics.rate(*at), *physics.observed(*at).values()]))
        gradient = tape.gradient(total, at[0], unconnected_gradients="zero")
    except InputError:  # As from math.sqrt.
        return False
    return bool(np.isfinite(total) and np.isfinite(tf.convert_to_tensor(gradient)).all())
