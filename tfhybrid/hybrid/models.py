"""Physics and a network joined in one Keras model."""

from __future__ import annotations

import contextvars
import dataclasses
import json
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import keras
import numpy as np

from tfhybrid.backend import Tensor, tf
from tfhybrid.dynamics.bounds import ParameterMap
from tfhybrid.dynamics.catalogue import as_physics, describe_physics, rebuild_physics
from tfhybrid.dynamics.physics import Physics
from tfhybrid.dynamics.shapes import reshape_tail
from tfhybrid.dynamics.trajectory import regular_segments, trajectory
from tfhybrid.errors import InputError
from tfhybrid.hybrid import forecasting
from tfhybrid.hybrid.equations import Equations
from tfhybrid.hybrid.network_input import fit_network_input
from tfhybrid.hybrid.networks import build_network
from tfhybrid.hybrid.predictors import Predictors
from tfhybrid.hybrid.stateless import flatten, unflatten

FORMAT_VERSION = 2

# Keras gives `from_config` no way to take an argument, so `load_model` leaves the physics here.
supplied_physics: contextvars.ContextVar[Physics | None] = contextvars.ContextVar(
    "supplied_physics", default=None
)


class Scaling(NamedTuple):
    """The correction is `output * network((x - mean) / spread)`. One value, or one per variable."""

    mean: Any = 0.0
    spread: Any = 1.0
    output: Any = 1.0


class Hybrid(keras.Model):
    """What tendency and resolvent hybrids share.

    Calling the model on states [batch, *shape], or on a pair (states, start times [batch]),
    forecasts `steps` integration steps ahead, with exact gradients in the states and the weights.

    Args:
        physics: A built-in's name, a `Physics`, a tendency function or a class.
        network: A built-in's name, a Keras model, or None for the physics alone. It maps
            [batch, *grid, variables], or flat states [batch, n], to the same.
        steps: The integration steps in one call.
        estimate: Physical parameters to learn too.
        scaling: The scales of the network's inputs and outputs.
        correct: The variables to correct, if not all.
        multiplicative: Multiply the network's output by the physical tendency.
        predictors: Inputs beside the state. They follow it along the last axis. By default the
            physics' own inputs, whose values are then given to `forecast`.
        errors: What a run found out about the model's errors, as plain data. A forecast
            after a given time reads it.
        seed: Draws a built-in network's hidden weights.
    """

    def __init__(
        self,
        physics: Any,
        network: Any = None,
        *,
        steps: int = 6,
        estimate: Sequence[str] = (),
        scaling: Scaling | None = None,
        correct: Sequence[str] = (),
        multiplicative: bool = False,
        predictors: Predictors | None = None,
        seed: int = 0,
        errors: dict[str, Any] | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**{"dtype": "float64", **kwargs})
        self.physics = physics = as_physics(physics)
        physics.require_parameters(estimate)
        if steps < 1:
            raise InputError(f"A model forecasts at least one step, not {steps}.")
        if unknown := set(correct) - set(physics.variables):
            known = ", ".join(physics.variables) or "none by name"
            raise InputError(f"`correct=` names {sorted(unknown)}; {physics.name} has {known}.")
        self.steps, self.multiplicative = int(steps), multiplicative
        self.estimate, self.correct = tuple(dict.fromkeys(estimate)), tuple(dict.fromkeys(correct))
        self.predictors = predictors or Predictors.unscaled(physics.inputs)
        # As text, since Keras would track the containers and change their types.
        self._errors = json.dumps(errors)
        if isinstance(network, str):
            sizes: Any = {"extra_inputs": self.predictors.count, "outputs": len(self.correct)}
            network = build_network(network, physics, seed=seed, **sizes)
        self.network = network
        self.network_input_shape = fit_network_input(network, physics, self.predictors.count)
        self.parameter_changes = None
        if self.estimate:
            self.parameter_changes = self.add_weight(
                shape=(len(self.estimate),), initializer="zeros", name="parameter_changes"
            )
        scales = [np.broadcast_to(part, physics.channels) for part in scaling or Scaling()]
        self.scales = self._add_constant("scales", np.array(scales, float))
        table = self.predictors.table
        self.forcing = self._add_constant("forcing", np.zeros((2, 1)) if table is None else table)
        self.built = True

    def _add_constant(self, name: str, value: np.ndarray) -> keras.Variable:
        weight = self.add_weight(shape=value.shape, initializer="zeros", trainable=False, name=name)
        weight.assign(value)
        return weight

    def build(self, input_shape: Any) -> None:
        """Nothing is left to build: the physics fixes every shape."""

    @property
    def period(self) -> float | None:
        """The time over which a resolvent correction acts. None for a tendency correction."""
        return None

    @property
    def corrected_channels(self) -> tuple[int, ...]:
        """The indices of the variables that the network corrects."""
        chosen = tuple(self.physics.variables.index(name) for name in self.correct)
        return chosen or tuple(range(self.physics.channels))

    @property
    def scaling(self) -> Scaling:
        """The scales of the network's inputs and outputs, one per variable."""
        return Scaling(*self.scales.numpy())

    @property
    def learned(self) -> list[keras.Variable]:
        """The variables that learning changes: the network's, then the parameters'."""
        own = [] if self.parameter_changes is None else [self.parameter_changes]
        return [*(self.network.trainable_weights if self.network is not None else ()), *own]

    @property
    def network_size(self) -> int:
        """The number of the network's trainable weights."""
        return sum(math.prod(v.shape) for v in self.learned) - len(self.estimate)

    def weight_vector(self) -> np.ndarray:
        """`learned` as one vector, in Keras order."""
        return np.concatenate([np.zeros(0), *(v.numpy().ravel() for v in self.learned)])

    def set_weight_vector(self, vector: Any) -> None:
        """Undo `weight_vector`."""
        values = unflatten(tf.convert_to_tensor(vector, tf.float64), self.learned)
        for variable, value in zip(self.learned, values, strict=True):
            variable.assign(value)

    @property
    def parameter_map(self) -> ParameterMap:
        """From the last weights, which have no unit, to the estimated parameters."""
        return self.physics.parameter_map(self.estimate)

    @property
    def parameters(self) -> dict[str, float]:
        """The physical parameters, the estimated ones at their present values."""
        values = self.parameter_map.values(self.weight_vector()[self.network_size :])
        return {**self.physics.parameters, **dict(zip(self.estimate, values.tolist(), strict=True))}

    @property
    def errors(self) -> dict[str, Any] | None:
        """What a run found out about this model's errors."""
        return json.loads(self._errors)

    def constants(self) -> tuple[Tensor, ...]:
        """The values that learning leaves alone, for `Equations`."""
        frozen = flatten(self.network.non_trainable_weights if self.network is not None else [])
        series = tf.constant(np.array([self.predictors.mean, self.predictors.spread], float))
        table = tf.convert_to_tensor(self.forcing.value)
        return (*tf.unstack(self.scales.value), frozen, table, series)

    def call(self, inputs: Any) -> Tensor:
        states, times = inputs if isinstance(inputs, tuple | list) else (inputs, 0.0)
        states = tf.convert_to_tensor(states)
        flat = reshape_tail(states, states.shape.rank - 1, (self.physics.size,))
        equations = Equations(self, self.constants())
        coefficients = equations.prepare(flatten(self.learned))
        forecast = self._advance(equations, flat, coefficients, times)
        return reshape_tail(forecast, 1, tuple(states.shape[1:]))

    def _advance(self, equations: Equations, states: Tensor, c: Tensor, times: Any) -> Tensor:
        segments = regular_segments(times, self.physics.step_size, self.steps, 1)
        return trajectory(equations.flow(self.period is None), states, c, segments, self.steps)[1]

    def predict(self, x: Any, batch_size: int | None = None, *args: Any, **kwargs: Any) -> Any:
        """As in Keras, which would however round arrays to float32."""
        if all(isinstance(part, np.ndarray | tf.Tensor) for part in tf.nest.flatten(x)):
            x = tuple(x) if isinstance(x, list) else x
            x, batch_size = tf.data.Dataset.from_tensor_slices((x,)).batch(batch_size or 32), None
        return super().predict(x, batch_size, *args, **kwargs)

    def forecast(
        self, states: Any, steps: int, times: Any = 0.0, every: int = 1, inputs: Any = None
    ) -> Any:
        """Forecast from states [..., *shape] that hold at `times`.

        Args:
            inputs: The measured series, if not those that the model was learned on: a number for
                each name, or a pandas DataFrame whose index is the model's time.

        Returns:
            [..., leads, *shape], for leads of 0, `every`, ... up to `steps` integration steps. It
            is a NumPy array, or under a `GradientTape` a tensor with exact gradients.
        """
        model = self._given(inputs)
        if forecasting.is_recorded():
            return forecasting.differentiable_forecast(self, model, states, steps, times, every)
        if inputs is None:
            forecasting.warn_beyond_inputs(self, times, steps)
        return forecasting.forecast(model, states, steps, times, every, self.weight_vector())

    def correction(self, states: Any, times: Any = 0.0, inputs: Any = None) -> Any:
        """What the network adds at states [..., *shape]: a rate, or an amount per `steps` steps.

        It is a NumPy array, or under a `GradientTape` a tensor, as from `forecast`.
        """
        if forecasting.is_recorded():
            return forecasting.differentiable_correction(self, self._given(inputs), states, times)
        return forecasting.correction(self._given(inputs), states, times, self.weight_vector())

    def _given(self, inputs: Any) -> Hybrid:
        if inputs is None:
            return self
        table = self.predictors.table_of(inputs)
        return self.copy(predictors=dataclasses.replace(self.predictors, table=table))

    def copy(self, **changes: Any) -> Hybrid:
        """A `variant` whose estimated parameters keep their first guesses and their changes."""
        other = self.variant(**{"physics": self.physics, **changes})
        if other.parameter_changes is not None:
            other.parameter_changes.assign(self.parameter_changes)
        return other

    def variant(self, **changes: Any) -> Hybrid:
        """A model that shares this one's network, with some arguments changed.

        Example:
            model.variant(physics=build_physics("lorenz96", sites=80))
        """
        arguments = {
            "physics": self.physics.with_parameters(self.parameters),
            "network": self.network,
            "scaling": self.scaling,
            "predictors": dataclasses.replace(self.predictors, table=self.forcing.numpy()),
            **self._options(),
        }
        return type(self)(**{**arguments, **changes})

    def _options(self) -> dict[str, Any]:
        names = ("steps", "estimate", "correct", "multiplicative", "errors")
        return {name: getattr(self, name) for name in names}

    def get_config(self) -> dict[str, Any]:
        predictors = dataclasses.asdict(self.predictors) | {"table": tuple(self.forcing.shape)}
        return {
            "format_version": FORMAT_VERSION,
            "name": self.name,
            "physics": describe_physics(self.physics),
            "network": keras.saving.serialize_keras_object(self.network),
            "predictors": predictors,
            **self._options(),
        }

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> Hybrid:
        if config["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"This model has format version {config['format_version']}, and this tfhybrid "
                f"reads up to {FORMAT_VERSION}. Upgrade tfhybrid."
            )
        config = keras.saving.deserialize_keras_object(config, custom_objects)
        del config["format_version"]
        predictors = config.pop("predictors")
        return cls(
            rebuild_physics(config.pop("physics"), supplied_physics.get()),
            predictors=Predictors(**predictors | {"table": np.zeros(predictors["table"])}),
            **config,
        )


@keras.saving.register_keras_serializable(package="tfhybrid")
class TendencyHybrid(Hybrid):
    """dx/dt = physics(x) + network(x). For the arguments see `Hybrid`."""


@keras.saving.register_keras_serializable(package="tfhybrid")
class ResolventHybrid(Hybrid):
    """x(t + T) = physical forecast over T + network(x(t)), with T = `steps` integration steps.

    Assimilation needs the states in between, and adds dt / T of the correction at each step. For
    the arguments see `Hybrid`.
    """

    @property
    def period(self) -> float:
        return self.steps * self.physics.step_size

    def _advance(self, equations: Equations, states: Tensor, c: Tensor, times: Any) -> Tensor:
        times = tf.convert_to_tensor(times, tf.float64)
        physical = super()._advance(equations, states, c, times)
        if self.network is None:
            return physical
        corrected, box = physical + equations.correction(states, c, times), self.physics.box
        return corrected if box is None else box.clip(corrected)
