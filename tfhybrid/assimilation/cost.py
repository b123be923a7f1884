"""The 4D-Var cost of one window, in the control variable.

    J(v) = ½ |v|² + ½ |r(v)|²,    r_l = R^-½ (H(M_l(x, p)) - y_l),    (x, p) = background + S v

with B = S Sᵀ. Which of the state x and the weights p can move is up to the prior.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from tfhybrid.assimilation.algebra import dot
from tfhybrid.assimilation.observations import Window
from tfhybrid.assimilation.operators import Operator, QuantityOperator, apply_operator
from tfhybrid.backend import Tensor, tf
from tfhybrid.dynamics.tangent import jacobians, perturbations, push_forward, sensitivities
from tfhybrid.dynamics.trajectory import Segments, integrate, integrate_with_adjoint, pull_back
from tfhybrid.dynamics.vectorising import for_each
from tfhybrid.hybrid.equations import Equations


@dataclass(frozen=True)
class Cost:
    """The 4D-Var cost of one window.

    `unpack` maps the control to (state, weights); `capacity` bounds a window's steps.
    `linearised` is what the prior's `linearise` gave at the minimum, once that is found.
    """

    equations: Equations
    operator: Operator
    window: Window
    capacity: int
    unpack: Callable[[Tensor], tuple[Tensor, Tensor]]
    linearised: dict[str, Tensor] = field(default_factory=dict)

    @property
    def inner_segments(self) -> Segments:
        """The segments between the window's own times."""
        return Segments(*(part[:-1] for part in self.window.segments))

    def shortened(self, length: Tensor) -> Cost:
        """The cost of the window's first `length` times. Beyond L, it is the cost itself."""
        window = self.window
        rows = tf.range(window.values.shape[0])
        segments = window.segments._replace(
            counts=tf.where(rows < length - 1, window.segments.counts, 0)
        )
        return replace(self, window=window._replace(segments=segments)).without(
            (rows >= length)[:, None]
        )

    def without(self, unwanted: Tensor) -> Cost:
        """The cost with some values [L, m] set aside."""
        inverse_std = tf.where(unwanted, tf.zeros([], tf.float64), self.window.inverse_std)
        return replace(self, window=self.window._replace(inverse_std=inverse_std))

    def misfits(self, states: Tensor, coefficients: Tensor) -> Tensor:
        """r [L, m], from the states [L, n]."""
        window, times = self.window, self.window.segments.starts
        seen = apply_operator(self.operator, self.equations, states, coefficients, times)
        scaled = (seen - window.values) * window.inverse_std
        scaled = tf.where(window.inverse_std > 0, scaled, tf.zeros_like(scaled))
        if window.decorrelation.shape[-1] == 0:
            return scaled
        return tf.reduce_sum(window.decorrelation * scaled[:, None, :], -1)

    def start(self, control: Tensor) -> tuple[Tensor, Tensor]:
        """The state and the coefficients that a control stands for."""
        state, weights = self.unpack(control)
        return state, self.equations.prepare(weights)

    def states(self, control: Tensor, segments: Segments) -> Tensor:
        """The trajectory from a control."""
        return integrate(self.equations.flow(), *self.start(control), segments)

    def linearise(
        self, control: Tensor
    ) -> tuple[Tensor, Callable[[Tensor], tuple[Tensor, Tensor]]]:
        """r, and the function that pulls a vector like r back to (state, coefficients)."""
        flow, segments, (state, c) = self.equations.flow(), self.inner_segments, self.start(control)
        states, adjoint = integrate_with_adjoint(flow, state, c, segments, self.capacity)

        def pull(misfits: Tensor) -> tuple[Tensor, Tensor]:
            of_states, direct = pull_back(self.misfits, (states, c), misfits)
            of_state, of_c = adjoint(of_states)
            return of_state, of_c + direct if self._observes_coefficients else of_c

        return self.misfits(states, c), pull

    @property
    def _observes_coefficients(self) -> bool:
        return isinstance(self.operator, QuantityOperator)

    def _change(self, states: Tensor, c: Tensor, of_states: Tensor, of_c: Tensor) -> Tensor:
        """The change in r for small changes in the states and the coefficients."""
        if self._observes_coefficients:
            return push_forward(self.misfits, (states, c), (of_states, of_c))
        return push_forward(lambda states: self.misfits(states, c), (states,), (of_states,))

    def value_and_gradient(self, control: Tensor) -> tuple[Tensor, Tensor]:
        """J and its gradient."""
        misfits, adjoint = self.linearise(control)
        (gradient,) = pull_back(self.start, (control,), adjoint(misfits))
        return (dot(control, control) + dot(misfits, misfits)) / 2, control + gradient

    def tangent(self, control: Tensor) -> Callable[[Tensor], Tensor]:
        """The function from a change in the control to the change in r."""
        start, segments = self.start(control), self.inner_segments
        states = self.states(control, segments)

        def apply(direction: Tensor) -> Tensor:
            moves = push_forward(self.start, (control,), (direction,))
            changes = perturbations(self.equations.flow(), *start, segments, moves)
            return self._change(states, start[1], changes, moves[1])

        return apply

    def dense_tangent(self, control: Tensor, segments: Segments) -> tuple[Tensor, Tensor]:
        """Derivatives in z = (x, p): of the states [segments + 1, z, n], and of r [z, L m]."""
        (state, c), weights = self.start(control), self.unpack(control)[1]
        states, moves = sensitivities(self.equations.flow(), state, c, segments)
        size, length = state.shape[0], self.window.values.shape[0]
        of_c = tf.zeros([moves.shape[1], c.shape[0]], c.dtype)
        if weights.shape[0]:
            chain = tf.transpose(jacobians(self.equations.prepare, (weights,))[0])
            moves = tf.concat([moves[:, :size], _in_weights(moves[:, size:], chain)], 1)
            of_c = tf.pad(chain, [[size, 0], [0, 0]])
        of_misfits = for_each(
            lambda move: tf.reshape(self._change(states[:length], c, *move), [-1]),
            (tf.transpose(moves[:length], [1, 0, 2]), of_c),
        )
        return moves, of_misfits


def _in_weights(in_coefficients: Tensor, chain: Tensor) -> Tensor:
    """Derivatives [times, coefficients, n] as [times, weights, n], by the `chain` rule's matrix."""
    count, _, size = in_coefficients.shape
    flat = tf.reshape(tf.transpose(in_coefficients, [1, 0, 2]), [-1, count * size])
    return tf.transpose(tf.reshape(chain @ flat, [-1, count, size]), [1, 0, 2])
