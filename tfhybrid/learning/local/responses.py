"""How a trajectory responds to many small changes, by forward differences.

No adjoint is used, so a black box serves as well as any other model.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from tfhybrid.backend import Tensor, tf
from tfhybrid.dynamics.tangent import many_perturbations, push_forward
from tfhybrid.dynamics.trajectory import Segments, integrate, put, repeat
from tfhybrid.dynamics.vectorising import for_each
from tfhybrid.hybrid.equations import Equations
from tfhybrid.hybrid.models import Hybrid
from tfhybrid.hybrid.sharing import shared_program
from tfhybrid.learning.scales import Scales

# Directions in one call. Fewer are not worth a program, and more overflow the processor's cache.
FEWEST_AT_ONCE, MOST_AT_ONCE = 8, 40
VALUES_AT_ONCE = 2**14  # Smaller states share a call, whose overhead is a millisecond or two.


class Responses:
    """A model's trajectories and their derivatives, as NumPy arrays.

    Args:
        scales, weight_std: The sizes of the state's variables and of the weights, beside which
            the differences are small.
        held: [weights], the value at which each is held, or else NaN.

    Attributes:
        weight_std: Zero for the weights that are held.
        runs: The number of trajectories and responses so far.
    """

    def __init__(
        self, model: Hybrid, scales: Scales, weight_std: np.ndarray, held: np.ndarray | None = None
    ) -> None:
        physics, self._constants = model.physics, model.constants()
        self._physics, self.runs = physics, 0
        self._held = np.full(len(weight_std), np.nan) if held is None else held
        self.weight_std = np.where(np.isnan(self._held), weight_std, 0.0)
        self._units = scales.spread, weight_std
        noise = [np.finfo(float).eps] + [
            max(route.function.round_off, 1e-7 * route.function.is_single_precision)
            for role, route in physics.routes.items()
            if role != "observe" and route.calls_python(model.estimate)
        ]
        self._step = 2 * np.sqrt(max(noise) * (1 + np.max(np.abs(scales.mean) / scales.spread)))

        def trajectories(
            constants: Any, states: Tensor, weights: Tensor, segments: Segments, count: Tensor
        ) -> Tensor:
            equations = Equations(model, constants)

            def one(index: Tensor, found: Tensor) -> Tensor:
                state, c = tf.gather(states, index), equations.prepare(tf.gather(weights, index))
                return put(found, index, integrate(equations.flow(), state, c, segments))

            shape = [states.shape[0], segments.counts.shape[0] + 1, states.shape[1]]
            return repeat(count, one, tf.zeros(shape, tf.float64))

        def changes(
            constants: Any, state: Tensor, weights: Tensor, segments: Segments, moves: Any
        ) -> Tensor:
            equations = Equations(model, constants)
            prepare, (of_state, of_c) = equations.prepare, moves
            if of_c is not None:
                of_c = for_each(lambda row: push_forward(prepare, (weights,), (row,)), of_c)
            found = many_perturbations(
                equations.flow(), state, prepare(weights), segments, (tf.transpose(of_state), of_c)
            )
            return tf.transpose(found, [0, 2, 1])

        self._trajectories = shared_program(model, "trajectories", trajectories)
        self._room = int(np.clip(VALUES_AT_ONCE // physics.size, 1, MOST_AT_ONCE))
        # A stencil is linearised once for all directions. Any other network runs for each.
        step, flow = (
            tf.constant(physics.step_size, tf.float64),
            Equations(model, self._constants).flow(),
        )
        batches = hasattr(flow.stage_field(step, tf.zeros([physics.size], tf.float64)), "changes")
        self._changes = shared_program(model, "responses", changes) if batches else None

    def states(self, state: np.ndarray, weights: np.ndarray, segments: Segments) -> np.ndarray:
        """The trajectory [L + 1, n], from a state that is first brought within its bounds."""
        self.runs += 1
        state = self._physics.within_bounds(state)
        return self._many(state[None], self._with_held(weights)[None], segments)[0]

    def _with_held(self, weights: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(self._held), weights, self._held)

    def _many(self, states: np.ndarray, weights: np.ndarray, segments: Segments) -> np.ndarray:
        """The trajectories [k, L + 1, n] from states [k, n], each with its own weights."""
        found = np.empty((len(states), len(segments.counts) + 1, states.shape[1]))
        for first in range(0, len(states), self._room):
            part, count = slice(first, first + self._room), min(self._room, len(states) - first)
            padded = (
                np.pad(rows[part], [(0, self._room - count), (0, 0)]) for rows in (states, weights)
            )
            found[part] = self._trajectories(self._constants, *padded, segments, count)[:count]
        return found

    def along(
        self,
        states: np.ndarray,
        weights: np.ndarray,
        segments: Segments,
        of_state: np.ndarray,
        of_weights: np.ndarray | None = None,
    ) -> np.ndarray:
        """The derivatives [L + 1, n, k] of the trajectory `states` along k directions.

        These are the columns of `of_state` [n, k] and `of_weights` [weights, k].
        """
        count, weights = of_state.shape[1], self._with_held(weights)
        fields = np.array_split(of_state, self._physics.channels)
        sizes = np.array([np.maximum(field.max(0), -field.min(0)) for field in fields])
        sizes = (sizes / self._units[0][:, None]).max(0)
        if of_weights is not None:
            sizes = np.maximum(sizes, np.abs(of_weights.T / self._units[1]).max(1, initial=0))
        moving = np.flatnonzero(sizes != 0)
        self.runs += len(moving)
        steps = self._step / np.where(sizes != 0, sizes, 1)
        moves = None if of_weights is None else (steps * of_weights).T
        found = np.zeros((*states.shape, count))
        if self._changes is None or len(moving) < FEWEST_AT_ONCE:
            moved = np.tile(weights, (count, 1)) if moves is None else weights + moves
            runs = self._many(states[0] + (steps * of_state).T[moving], moved[moving], segments)
            found[..., moving] = (runs - states).transpose(1, 2, 0) / steps[moving]
            return found
        width = math.ceil(count / math.ceil(count / MOST_AT_ONCE))
        for first in range(0, count, width):
            # The last batch overlaps the one before, since another width would compile again.
            part = slice(min(first, count - width), first + width)
            batch = steps[part] * of_state[:, part], None if moves is None else moves[part]
            changes = self._changes(self._constants, states[0], weights, segments, batch)
            np.divide(changes, steps[part], out=found[..., part])
        return found
