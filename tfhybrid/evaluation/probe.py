"""The pieces of a model that `check` tries, traced without XLA."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from tfhybrid.backend import Tensor, tf
from tfhybrid.dynamics.tangent import perturbations
from tfhybrid.dynamics.trajectory import Segments, integrate, pull_back, trajectory
from tfhybrid.hybrid.equations import Equations

if TYPE_CHECKING:
    from tfhybrid.hybrid.models import Hybrid

DERIVATIVE_STEPS = 3


class Probe:
    """A model as functions from NumPy arrays to NumPy arrays. `c` are its coefficients."""

    def __init__(self, model: Hybrid, time: float) -> None:
        self.model, self.time = model, time
        self.equations = Equations(model, model.constants())
        self._traced: dict[str, Any] = {}

    def coefficients(self, weights: np.ndarray) -> np.ndarray:
        return self.equations.prepare(tf.constant(weights)).numpy()

    def rate(self, states: np.ndarray, c: np.ndarray) -> np.ndarray:
        """The whole tendency of states [..., n]."""

        def rate(states: Tensor, c: Tensor) -> Tensor:
            flow, time = self.equations.flow(), tf.constant(self.time, tf.float64)
            drift = 0.0 if flow.drift is None else flow.drift(states, c, time)
            return flow.slope(states, c, time) + drift

        return self._call(rate, states, c)

    def run(self, state: np.ndarray, c: np.ndarray, steps: int, substeps: int = 1) -> np.ndarray:
        """The state after `steps` steps, each taken in `substeps` parts."""

        def run(state: Tensor, c: Tensor, segments: Segments) -> Tensor:
            return integrate(self.equations.flow(), state, c, segments)[1]

        return self._call(run, state, c, self._segments(steps, substeps))

    def adjoint(self, state: Any, c: Any, cotangent: Any, xla: bool = False) -> Any:
        """The gradients of `cotangent · run(state, c, DERIVATIVE_STEPS)` in the state and in c."""

        def adjoint(state: Tensor, c: Tensor, cotangent: Tensor, segments: Segments) -> Any:
            def run(state: Tensor, c: Tensor) -> Tensor:
                return trajectory(self.equations.flow(), state, c, segments, DERIVATIVE_STEPS)[1]

            return pull_back(run, (state, c), cotangent)

        return self._call(adjoint, state, c, cotangent, self._segments(DERIVATIVE_STEPS), xla=xla)

    def tangent(self, state: Any, c: Any, directions: Any) -> np.ndarray:
        """The derivative of the same run along `directions` in (state, c)."""

        def tangent(state: Tensor, c: Tensor, directions: Any, segments: Segments) -> Tensor:
            return perturbations(self.equations.flow(), state, c, segments, directions)[1]

        return self._call(tangent, state, c, directions, self._segments(DERIVATIVE_STEPS))

    def _segments(self, steps: int, substeps: int = 1) -> Segments:
        size = self.model.physics.step_size / substeps
        return Segments(
            np.full(1, self.time), np.full(1, size), np.full(1, steps * substeps, np.int32)
        )

    def _call(self, function: Any, *arguments: Any, xla: bool = False) -> Any:
        key = f"{function.__name__} {xla}"
        if key not in self._traced:
            self._traced[key] = tf.function(function, jit_compile=xla, autograph=False)
        results = self._traced[key](*tf.nest.map_structure(tf.constant, arguments))
        return tf.nest.map_structure(lambda tensor: tensor.numpy(), results)
