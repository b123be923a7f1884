"""A hybrid model's equations as pure functions, which is how the compiled cycle uses it."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from tfhybrid.backend import Tensor, tf
from tfhybrid.dynamics.bounds import ParameterMap
from tfhybrid.dynamics.schemes import Field
from tfhybrid.dynamics.tangent import jacobians
from tfhybrid.dynamics.trajectory import Flow
from tfhybrid.errors import InputError, blame_user_code
from tfhybrid.hybrid.stateless import apply_network
from tfhybrid.hybrid.stencil import Stencil

if TYPE_CHECKING:
    from tfhybrid.hybrid.models import Hybrid


# A step reads a held input this share of its length after its start and before its end.
HELD_INSET = 1e-4
# The same for a tendency that may jump at the end of a step, as with `if t < 5`.
JUMP_INSET = 1e-6


class Equations:
    """The physics and the correction of `model`, with every weight an argument.

    The *weights* are what is learned: the network's, then the estimated parameters'. `prepare`
    turns them into the *coefficients* that the tendency reads, once per trajectory. `constants`
    are the tensors of `Hybrid.constants`. `series` gives the measured series [..., series] at
    times [...], if they do not come from the model's own table.
    """

    def __init__(
        self,
        model: Hybrid,
        constants: tuple[Tensor, ...],
        series: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        self.model, self.physics = model, model.physics
        self._mean, self._spread, self._scale, self._frozen, table, self._series_scales = constants
        self._series = series or (lambda time: model.predictors.at(time, table))
        self._inset = HELD_INSET if model.predictors.held and series is None else 0.0
        plain = not (model.multiplicative or model.predictors.count) and self.physics.channels == 1
        on_ring = (
            plain
            and series is None
            and model.network is not None
            and len(self.physics.periodic) == 1
        )
        self.stencil = Stencil.match(model.network) if on_ring else None
        self._network_size = self.stencil.size if self.stencil else model.network_size

    def prepare(self, weights: Tensor, parameters: ParameterMap | None = None) -> Tensor:
        """The coefficients. `parameters` stands in for the model's own map of its parameters."""
        network, changes = tf.split(weights, [self.model.network_size, len(self.model.estimate)])
        if self.stencil:
            network = self.stencil.fold(network, self._mean, self._spread, self._scale)
        return tf.concat([network, (parameters or self.model.parameter_map).values(changes, tf)], 0)

    def flow(self, corrected: bool = True) -> Flow:
        """The model for the integrator. A resolvent correction is spread over its steps.

        A black box is Euler's scheme on its mean tendency, so that a correction of either kind is
        added after each step.
        """
        physics, period = self.physics, self.model.period
        corrected = corrected and self.model.network is not None

        def sized_slope(size: Tensor | None = None) -> Field:
            physical = functools.partial(self.physical_rate, size=size)
            if not corrected or period is not None:
                return physical
            if self.stencil:
                return _StencilSlope(physical, self.stencil)
            return lambda *at: physical(*at) + self.correction(*at)

        def drift(*at: Tensor) -> Tensor:
            return self.correction(*at) / period

        return Flow(
            physics.make_scheme(),
            sized_slope(),
            drift if corrected and period is not None else None,
            physics.box,
            max(self._inset, JUMP_INSET * physics.may_jump),
            sized_slope if physics.tendency is None else None,
        )

    def physical_rate(
        self, state: Tensor, coefficients: Tensor, time: Tensor, size: Tensor | None = None
    ) -> Tensor:
        """The physics' tendency, with the estimated parameters. `size` is a black box's step."""
        return self.physics.rate(state, time, self._named(coefficients, time), size)

    def observed(self, state: Tensor, coefficients: Tensor, time: Tensor) -> Tensor:
        """The state followed by the quantities that the physics observes: [..., n + quantities]."""
        if self.physics.observe is None:
            return state
        just_after = time + self._inset * self.physics.step_size
        named = self._named(coefficients, just_after)
        values = self.physics.observed(state, time, named)
        return tf.concat([state, tf.stack(list(values.values()), -1)], -1)

    def _named(self, coefficients: Tensor, time: Tensor) -> dict[str, Tensor]:
        """The estimated parameters and the inputs."""
        first, names = self._network_size, self.model.predictors.names
        named = {name: coefficients[first + i] for i, name in enumerate(self.model.estimate)}
        if self.physics.inputs:
            series = self._series(tf.convert_to_tensor(time, tf.float64))
            named |= {name: series[..., names.index(name)] for name in self.physics.inputs}
        return named

    def correction(self, state: Tensor, coefficients: Tensor, time: Tensor) -> Tensor:
        """What the network adds to the tendency, or to the resolvent: [..., n]."""
        model, weights = self.model, coefficients[: self._network_size]
        if self.stencil:
            return self.stencil(state, weights)
        inputs = self._network_inputs(state, time)
        with blame_user_code("The network"):
            outputs = apply_network(model.network, weights, self._frozen, inputs)
        term = self._as_fields(outputs) * self._scale[:, None]
        term = tf.ensure_shape(tf.reshape(term, tf.shape(state)), state.shape)
        if model.multiplicative:
            return term * self.physical_rate(state, coefficients, time) * (model.period or 1.0)
        return term

    def _network_inputs(self, state: Tensor, time: Tensor) -> Tensor:
        """[batch, *grid, channels + predictors], or [batch, n + predictors] for a dense network."""
        channels, points = self.physics.channels, math.prod(self.physics.grid_shape)
        fields = tf.reshape(state, [-1, channels, points])
        fields = (fields - self._mean[:, None]) / self._spread[:, None]
        extra = []
        if self.model.predictors.count:
            times = tf.reshape(time + tf.zeros(tf.shape(state)[:-1], state.dtype), [-1])
            extra = self.model.predictors.waves(times)
            if self.model.predictors.names:
                just_after = self._inset * self.physics.step_size if self.model.period else 0.0
                mean, spread = tf.unstack(self._series_scales)
                extra.append((self._series(times + just_after) - mean) / spread)
        shape = self.model.network_input_shape
        if len(shape) == 1 or not self.physics.periodic:
            inputs = tf.concat([tf.reshape(fields, [-1, self.physics.size]), *extra], 1)
        else:
            everywhere = [tf.tile(values[:, None], [1, points, 1]) for values in extra]
            inputs = tf.concat([tf.transpose(fields, [0, 2, 1]), *everywhere], 2)
        return tf.reshape(inputs, [-1, *shape])

    def _as_fields(self, outputs: Tensor) -> Tensor:
        """The network's outputs as [batch, channels, points], zero where nothing is corrected."""
        channels, points = self.physics.channels, math.prod(self.physics.grid_shape)
        chosen = self.model.corrected_channels
        count = math.prod(outputs.shape[1:]) / points
        if count not in (channels, len(chosen)):
            raise InputError(
                f"The network returns {tuple(outputs.shape[1:])} for each state, but "
                f"{len(chosen) * points} values are to be corrected. Change its last layer."
            )
        if outputs.shape.rank == 2:
            fields = tf.reshape(outputs, [-1, int(count), points])
        else:
            fields = tf.transpose(tf.reshape(outputs, [-1, points, int(count)]), [0, 2, 1])
        if chosen == tuple(range(channels)):
            return fields
        rows = tf.unstack(fields, axis=1)
        placed = dict(
            zip(chosen, rows if count == len(chosen) else [rows[i] for i in chosen], strict=True)
        )
        return tf.stack([placed.get(i, tf.zeros_like(rows[0])) for i in range(channels)], 1)


class _StencilSlope:
    """The corrected tendency, with the stencil's Jacobians written out."""

    def __init__(self, physical: Field, stencil: Stencil) -> None:
        self._physical, self._stencil = physical, stencil
        self.hidden_size = 0 if stencil.linear else stencil.filters

    def hidden(self, state: Tensor, coefficients: Tensor) -> Tensor:
        """The stencil's hidden values, which the adjoint may keep."""
        return self._stencil.hidden(state, coefficients[: self._stencil.size])

    def __call__(
        self, state: Tensor, coefficients: Tensor, time: Tensor, hidden: Tensor | None = None
    ) -> Tensor:
        correction = self._stencil(state, coefficients[: self._stencil.size], hidden)
        return self._physical(state, coefficients, time) + correction

    def jacobians(self, state: Tensor, coefficients: Tensor, time: Tensor) -> Any:
        own, parameters = coefficients[: self._stencil.size], coefficients[self._stencil.size :]
        in_state, in_own = self._stencil.jacobians(state, own)

        def physical(state: Tensor, parameters: Tensor = parameters) -> Tensor:
            return self._physical(state, tf.concat([own, parameters], 0), time)

        inputs = (state, parameters) if np.prod(parameters.shape) else (state,)
        physical_in_state, *in_parameters = jacobians(physical, inputs)
        return in_state + physical_in_state, tf.concat([in_own, *in_parameters], 1)

    def changes(
        self, state: Tensor, c: Tensor, time: Tensor, of_state: Tensor, of_c: Tensor | None
    ) -> Tensor:
        """The slope's changes [k, n] for tiny changes [k, n] in a state and [k, c] or None in c.

        The physics is differenced, which needs no derivative of it and costs no more than one.
        """
        size, here = self._stencil.size, self._physical(state, c, time)
        total = self._physical(state + of_state, c, time) - here
        for index in () if of_c is None else range(size, c.shape[0]):
            assert of_c is not None
            step = tf.reduce_max(tf.abs(of_c[:, index]))
            moved = c + step * tf.one_hot(index, c.shape[0], dtype=c.dtype)
            share = tf.math.divide_no_nan(of_c[:, index, None], step)
            total += share * (self._physical(state, moved, time) - here)
        of_own = None if of_c is None else of_c[:, :size]
        return total + self._stencil.changes(state, c[:size], of_state, of_own)
