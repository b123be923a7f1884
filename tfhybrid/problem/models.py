"""From what the user calls a model to physics that fits their data."""

from __future__ import annotations

import dataclasses
import sys
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from tfhybrid.backend import tf
from tfhybrid.dynamics.catalogue import BUILT_IN, as_physics, build_physics, layout_options
from tfhybrid.dynamics.physics import Physics
from tfhybrid.errors import InputError
from tfhybrid.problem.columns import named_columns, state_part
from tfhybrid.problem.forcing import Signal, replace_forcing
from tfhybrid.problem.layout import require_every_site
from tfhybrid.series import Series
from tfhybrid.settings import FROM_PYTHON, Sources
from tfhybrid.storage.run_file import names_a_file
from tfhybrid.storage.saved_models import load_model
from tfhybrid.usercode.user_code import load_object, load_physics

if TYPE_CHECKING:
    from tfhybrid.hybrid.models import Hybrid

SMALLEST_RING = 8
STEP_SETTINGS = ("dt", "scheme", "substeps")


class Model(NamedTuple):
    """Physics, and the trained hybrid that it came in, if it did."""

    physics: Physics
    trained: Hybrid | None = None

    def hybrid(self, inputs: Mapping[str, Signal] | None = None) -> Hybrid:
        """The model as it stands, ready to forecast, on these `inputs` or else on its own."""
        from tfhybrid.hybrid.models import TendencyHybrid

        if self.trained is None:
            model: Hybrid = TendencyHybrid(self.physics)
        else:
            model = self.trained.variant(physics=self.physics, estimate=())
        return model.variant(predictors=replace_forcing(model, inputs)) if inputs else model


def is_saved(spec: Any) -> bool:
    """Whether `spec` is the path of a saved hybrid or of a run folder."""
    return names_a_file(spec) or (
        isinstance(spec, str) and spec not in BUILT_IN and Path(spec).is_dir()
    )


def is_hybrid(spec: Any) -> bool:
    """Whether `spec` is a hybrid model, asked without loading TensorFlow."""
    models = sys.modules.get("tfhybrid.hybrid.models")
    return models is not None and isinstance(spec, models.Hybrid)


def names_code(spec: Any) -> bool:
    """Whether `spec` is the user's `file.py:name`, and neither a built-in's name nor an object."""
    return isinstance(spec, str) and ":" in spec


def own_code(name: str, spec: Any) -> Any:
    """The value of a setting such as `method`, with `file.py:name` replaced by what it names."""
    _require_given_again(name, spec)
    return load_object(spec) if names_code(spec) else spec


def _require_given_again(name: str, spec: Any) -> None:
    if isinstance(spec, str) and spec == FROM_PYTHON:
        raise InputError(f"This run's {name} was a Python object. Pass it again as `{name}`.")


def named_physics(settings: Sources) -> Physics | None:
    """The physics as the settings name it, before any data size it. Its names guide the reading."""
    spec = settings.model
    if is_saved(spec):
        spec = settings.physics
    elif is_hybrid(spec):
        spec = spec.physics
    if spec is None or (isinstance(spec, str) and spec == FROM_PYTHON):
        return None
    return _load(spec, settings)


def _load(spec: Any, settings: Sources) -> Physics:
    """An argument with no default is a parameter if it is set, and an input if a flag says so."""
    physics = load_physics(spec) if isinstance(spec, str) else as_physics(spec)
    if physics.open_names and settings.set:
        physics = physics.with_parameters(settings.set)
    from_file = settings.inputs is not None and not physics.inputs
    physics = physics.with_inputs(physics.open_names if from_file else list(settings.column))
    names = physics.unpacked_variables if physics.observe else ()
    return dataclasses.replace(physics, variables=names) if names else physics


def _named_by_data(physics: Physics, data: Series | None, size: int | None) -> Physics:
    """Take inputs from the file's columns, and variables from the code where the file uses them."""
    if data is not None:
        physics = physics.with_inputs(
            list(named_columns(data, physics.open_names, physics.variables))
        )
    if not (names := physics.unpacked_variables) or size not in (None, len(names)):
        return physics
    if data is not None:
        own = state_part(data, physics)
        found = len(named_columns(own, names))
        # Columns by other names go by their position.
        if not found or found < own.shape[0] == len(names):
            return physics
    return dataclasses.replace(physics, variables=names)


def open_model(settings: Sources, data: Series | None = None, size: int | None = None) -> Model:
    """The model that the settings name, as large as the states in `data` or as `size` says."""
    spec, trained = settings.model, None
    if spec is None:
        raise InputError("Say which model to use with --model, for example --model lorenz96.")
    for name in ("model", "physics", "network", "operator"):
        _require_given_again(name, getattr(settings, name))
    if is_saved(spec):
        own = settings.network if names_code(settings.network) else None
        trained = load_model(spec, settings.physics, network=own)
    elif is_hybrid(spec):
        trained = spec
    if trained is not None:
        physics = trained.physics.with_parameters(trained.parameters)
    else:
        physics = _named_by_data(_load(spec, settings), data, size)
    if trained is not None and trained.period is not None and settings.dt not in (None, physics.dt):
        raise InputError(f"A resolvent correction keeps its step of {physics.dt:g}. Drop --dt.")
    data = None if data is None else state_part(data, physics)
    physics = _sized(physics, settings, data, size, keep_step=trained is not None)
    changes: dict[str, Any] = {name: getattr(settings, name) for name in STEP_SETTINGS}
    changes["scheme"] = own_code("scheme", settings.scheme)
    physics = dataclasses.replace(physics, **{k: v for k, v in changes.items() if v is not None})
    return Model(physics, trained)


def _sized(
    physics: Physics, settings: Sources, data: Series | None, size: int | None, keep_step: bool
) -> Physics:
    layout = layout_options(physics.name) if physics.options is not None else {}
    options = {name: value for name, value in settings.set.items() if name in layout}
    parameters = {name: value for name, value in settings.set.items() if name not in layout}
    shape = (size,) if size else None if data is None else data.shape
    if (
        shape
        and "sites" in layout
        and "sites" not in options
        and len(shape) == len(physics.state_shape)
    ):
        whole_state = physics.resolved is not None and shape == physics.shape
        if data is not None and size is None:
            require_every_site(data)
        options |= {} if whole_state else {"sites": shape[-1]}
    if physics.options is not None and {**physics.options, **options} != physics.options:
        old, physics = physics, build_physics(physics.name, **{**physics.options, **options})
        if keep_step:
            physics = dataclasses.replace(
                physics,
                **{name: getattr(old, name) for name in STEP_SETTINGS},
                parameters=old.parameters,
            )
    physics = physics.with_parameters(parameters)
    if (
        keep_step
        and shape
        and physics.options is None
        and len(physics.periodic) == len(shape) == len(physics.state_shape)
    ):
        # A user's trained ring moves to the data's size, unless their physics is tied to one.
        own = load_physics(settings.physics) if isinstance(settings.physics, str) else None
        if (own or as_physics(settings.physics or physics)).shape is None:
            return dataclasses.replace(physics, shape=shape)
    if shape is None and not callable(physics.initial) and not physics.variables:
        shape = np.shape(physics.initial) or None
    if physics.shape is not None or shape is None:
        return physics
    if data is not None and size is None:
        require_every_site(data)
    if physics.periodic:
        grid = shape[-len(physics.periodic) :]
        return dataclasses.replace(
            physics, shape=(len(physics.variables), *grid) if physics.variables else shape
        )
    has_variables = data is not None and len(shape) > 1 and data.dims[0] == "variable"
    axes = len(shape) - has_variables
    gridded = dataclasses.replace(physics, shape=shape, periodic=(True,) * axes)
    convolves = isinstance(settings.network, str) and settings.network.startswith("cnn-")
    if len(shape) == 1 and (convolves or shape[0] < SMALLEST_RING):
        return gridded if convolves else dataclasses.replace(physics, shape=shape)
    wraps = tuple(_looks_periodic(gridded, axis) for axis in range(-axes, 0))
    return dataclasses.replace(gridded, periodic=wraps if len(shape) > 1 or wraps[0] else ())


def _looks_periodic(physics: Physics, axis: int) -> bool:
    """Whether turning a state round an axis turns its tendency with it."""
    state = np.random.default_rng(0).uniform(0.5, 1.5, physics.state_shape)
    physics = dataclasses.replace(physics, dt=physics.dt or 0.01)
    pair = tf.constant(np.stack([state, np.roll(state, 1, axis)]).reshape(2, -1))
    inputs = dict.fromkeys(physics.inputs, tf.ones([], tf.float64))
    try:
        with warnings.catch_warnings(action="ignore"):
            rates = physics.rate(pair, tf.zeros([], tf.float64), inputs)
    except InputError:  # The state may be outside its range. A real fault shows later.
        return False
    plain, turned = rates.numpy().reshape(2, *state.shape)
    # Vector instructions may round the last values of an array differently.
    is_single = any(route.function.is_single_precision for route in physics.routes.values())
    slack = (1e-4 if is_single else 1e-12) * np.abs(plain).max()
    return bool(np.allclose(np.roll(plain, 1, axis), turned, rtol=1e-9, atol=slack))
