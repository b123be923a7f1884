"""The correction's weights as classic netCDF, for models in Fortran and C."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import keras
import numpy as np
import xarray as xr
from keras import layers

from tfhybrid.errors import InputError
from tfhybrid.exporting.wiring import wiring
from tfhybrid.hybrid.layers import Features, FluxDivergence, PeriodicPadding, Powers
from tfhybrid.hybrid.models import Hybrid
from tfhybrid.hybrid.stateless import is_plain_convolution
from tfhybrid.version import __version__

FORMAT_VERSION = 2  # A file with no "features" layer is still of version 1.
ACTIVATIONS = ("linear", "tanh", "relu", "sigmoid", "softplus", "elu", "silu")


def write(model: Hybrid, path: Path) -> None:
    """Write the layout that docs/export.md describes."""
    physics, wires = model.physics, wiring(model)
    chain = [_describe(layer) for layer in _chain(model.network)]
    variables: dict[str, Any] = {
        "input_mean": ("variable", model.scaling.mean),
        "input_spread": ("variable", model.scaling.spread),
        "output_scale": ("variable", wires.scale),
        "output_source": ("variable", wires.sources.astype("i4")),
    }
    if model.predictors.count:
        variables["predictor_mean"] = ("predictor", wires.predictor_mean)
        variables["predictor_spread"] = ("predictor", wires.predictor_spread)
    for number, (settings, weights) in enumerate(chain, start=1):
        name = f"layer_{number}"
        variables[name] = ((), np.int32(number), settings)
        for part, values in weights.items():
            axes = [*(f"tap{i + 1}" for i in range(values.ndim - 2)), "in", "out"][-values.ndim :]
            variables[f"{name}_{part}"] = ([f"{name}_{axis}" for axis in axes], values)
    seasons = [
        f"{wave}(2 pi t / {period!r})"
        for period in map(float, model.predictors.seasons)
        for wave in ("sin", "cos")
    ]
    attributes = {
        "format": "tfhybrid-weights",
        "format_version": FORMAT_VERSION if any(a["kind"] == "features" for a, _ in chain) else 1,
        "source": f"tfhybrid {__version__}",
        "physics": physics.name,
        "correction": "tendency" if model.period is None else "resolvent",
        "multiplicative": int(model.multiplicative),
        "dt": physics.step_size,
        "steps": model.steps,
        "state_shape": physics.state_shape,
        "variable_names": ",".join(physics.variables),
        "predictor_names": ",".join([*seasons, *model.predictors.names]),
        "parameter_names": ",".join(model.parameters),
        "layer_count": len(chain),
        "input_layout": "flat" if wires.flat_input else "grid",
        "input_shape": model.network_input_shape,
        "output_layout": "flat" if wires.flat_output else "grid",
    }
    if model.predictors.held:
        attributes["held_predictors"] = ",".join(model.predictors.held)
    if physics.box is not None:
        low, high = (side[:: physics.size // physics.channels] for side in physics.box)
        variables |= {"lower_bound": ("variable", low), "upper_bound": ("variable", high)}
    if model.parameters:
        variables["parameter_value"] = ("parameter", list(model.parameters.values()))
    dataset = xr.Dataset(variables, attrs=attributes)
    unfilled = {name: {"_FillValue": None} for name in variables}
    # Made in memory, so that a full disk is a plain OSError.
    path.write_bytes(dataset.to_netcdf(engine="scipy", format="NETCDF3_64BIT", encoding=unfilled))


def _refusal(what: str) -> InputError:
    return InputError(
        f"The netCDF layout cannot express {what}. It holds one chain of Dense, unpadded Conv1D "
        "or Conv2D, PeriodicPadding, Activation, Reshape and Flatten layers, with the activations "
        f"{', '.join(ACTIVATIONS)}. Use `format='keras'` or `format='savedmodel'`."
    )


def _chain(network: Any) -> Iterator[keras.Layer]:
    """The layers in the order that they act."""
    if type(network) is keras.Sequential:
        inner = network.layers
    elif isinstance(network, keras.Function):
        nodes = [node for level in network._nodes_by_depth.values() for node in level]
        if len(nodes) != len(network.operations) or any(len(n.input_tensors) > 1 for n in nodes):
            raise _refusal("a network with branches or shared layers")
        inner = network.operations
    else:
        raise _refusal(f"the class {type(network).__name__}")
    for layer in inner:
        if isinstance(layer, keras.Model):
            yield from _chain(layer)
        elif type(layer) not in (layers.InputLayer, layers.Dropout, layers.Identity):
            yield layer


def _describe(layer: Any) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """A layer's attributes and its weights."""
    kind = type(layer)
    if kind is layers.Dense or is_plain_convolution(layer):
        kernel = np.asarray(keras.ops.convert_to_numpy(layer.kernel), float)
        bias = layer.bias.numpy().astype(float) if layer.use_bias else np.zeros(kernel.shape[-1])
        name = "dense" if kind is layers.Dense else "convolution"
        return {"kind": name, "activation": _activation(layer)}, {"kernel": kernel, "bias": bias}
    if kind is layers.Activation:
        return {"kind": "activation", "activation": _activation(layer)}, {}
    if kind is layers.ReLU and not (layer.max_value or layer.negative_slope or layer.threshold):
        return {"kind": "activation", "activation": "relu"}, {}
    if kind is PeriodicPadding:
        periodic = layer.periodic or (True,) * (len(layer.input.shape) - 2)
        return {"kind": "pad", "width": layer.width, "periodic": np.array(periodic, "i4")}, {}
    if kind is FluxDivergence:
        return {"kind": "flux_divergence", "periodic": np.array(layer.periodic, "i4")}, {}
    if kind is Features:
        weights = {"kernel": layer.kernel.numpy(), "bias": layer.bias.numpy()}
        low, high = layer.domain.numpy()
        return {"kind": "features", "limit": layer.limit, "low": low, "high": high}, weights
    if kind is Powers:
        return {"kind": "powers", "degree": layer.degree}, {}
    if kind is layers.Reshape:
        return {"kind": "reshape", "new_shape": np.array(layer.target_shape, "i4")}, {}
    if kind is layers.Flatten and layer.data_format == "channels_last":
        return {"kind": "reshape", "new_shape": np.array([-1], "i4")}, {}
    raise _refusal(f"the layer {layer.name} ({kind.__name__}) with its settings")


def _activation(layer: Any) -> str:
    for name in ACTIVATIONS:
        if layer.activation is keras.activations.get(name):
            return name
    raise _refusal(f"the activation of {layer.name}")
