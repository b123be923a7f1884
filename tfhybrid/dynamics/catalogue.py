"""The built-in models by name, and any other description of a model as `Physics`."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

from tfhybrid.backend import Tensor, tf
from tfhybrid.dynamics.arguments import Signature
from tfhybrid.dynamics.kuramoto_sivashinsky import kuramoto_sivashinsky
from tfhybrid.dynamics.lorenz import lorenz63, lorenz96, two_scale_lorenz
from tfhybrid.dynamics.lotka_volterra import lotka_volterra
from tfhybrid.dynamics.physics import Physics
from tfhybrid.dynamics.quasi_geostrophic import quasi_geostrophic
from tfhybrid.errors import InputError, blame_user_code, warn

OTHER_TENDENCY_NAMES = ("dxdt", "dydt", "rhs", "deriv", "derivs", "derivative", "derivatives")


def _stand_still(state: Tensor) -> Tensor:
    return tf.zeros_like(state)


def no_physics() -> Physics:
    """dx/dt = 0, so that the network has to emulate everything."""
    return Physics(_stand_still)


BUILT_IN: dict[str, Callable[..., Physics]] = {
    "lorenz96": lorenz96,
    "two-scale-lorenz": two_scale_lorenz,
    "lorenz63": lorenz63,
    "lotka-volterra": lotka_volterra,
    "kuramoto-sivashinsky": kuramoto_sivashinsky,
    "quasi-geostrophic": quasi_geostrophic,
    "none": no_physics,
}


def build_physics(name: str, **settings: float) -> Physics:
    """A built-in model. `settings` are its parameters and its layout, such as `sites`.

    Example:
        build_physics("lorenz96", sites=40, forcing=6)
    """
    if name not in BUILT_IN:
        raise InputError(
            f"There is no model {name!r}. Give one of {', '.join(BUILT_IN)}, or file.py:name, or "
            "a saved .keras model."
        )
    return _build(name, tuple(sorted(settings.items())))


@functools.lru_cache(maxsize=64)
def _build(name: str, settings: tuple[tuple[str, float], ...]) -> Physics:
    layout = layout_options(name)
    options = {key: _like(layout[key], key, value) for key, value in settings if key in layout}
    physics = dataclasses.replace(BUILT_IN[name](**options), name=name, options=layout | options)
    return physics.with_parameters({key: value for key, value in settings if key not in layout})


def layout_options(name: str) -> dict[str, Any]:
    """The settings that a built-in model is constructed from, with their defaults."""
    return {key: p.default for key, p in inspect.signature(BUILT_IN[name]).parameters.items()}


def _like(default: Any, key: str, value: float) -> Any:
    if not isinstance(default, int):
        return float(value)
    if value != int(value) or value < 1:
        raise InputError(f"{key} is a count, so {value:g} will not do. Give a whole number from 1.")
    return int(value)


def as_physics(model: Any, name: str | None = None, method: str | None = None) -> Physics:
    """`Physics` from a built-in's name, a tendency function, or a class or object.

    A class has a `tendency` or `__call__` method (or `step`, for a black box). It, or a function,
    may carry any of the attributes of `Physics`. A function that needs a `dt` is a step.
    `method` names the one that holds the equations, if it is none of the usual.
    """
    if isinstance(model, str):
        return build_physics(model)
    if isinstance(model, Physics):
        unnamed = name is not None and model.options is None
        return dataclasses.replace(model, name=name or "") if unnamed else model
    name = name or getattr(model, "__name__", type(model).__name__)
    with blame_user_code(name):
        if inspect.isclass(model):
            model = model()
        wanted = {f.name for f in dataclasses.fields(Physics)} - {"name", "options"}
        found: dict[str, Any] = {key: getattr(model, key) for key in wanted if hasattr(model, key)}
        _drop_namesakes(found, name)
        if method is not None:
            found = {key: value for key, value in found.items() if key not in ("tendency", "step")}
        equations = model if method is None else getattr(model, method)
        if "tendency" not in found and callable(equations):
            is_step = method == "step" or Signature.of(equations).takes_step
            found["step" if is_step else "tendency"] = equations
        for other in OTHER_TENDENCY_NAMES:
            if not found.keys() & {"tendency", "step"} and hasattr(model, other):
                found["tendency"] = getattr(model, other)
        if "tendency" in found:
            found.pop("step", None)
        elif "step" not in found:
            raise InputError(
                f"{name} is not a model. Give a function from states to their tendency, or a "
                "class with a `tendency` method, or name the method as in file.py:Class.method. "
                "`tfhybrid init` writes an example."
            )
        return Physics(**found, name=name)


def _drop_namesakes(found: dict[str, Any], name: str) -> None:
    """An object may use one of our attributes' names for something of its own, as Keras does."""
    inputs = found.get("inputs", ())
    fits = {
        "inputs": isinstance(inputs, str | list | tuple) and all(type(n) is str for n in inputs),
        "bounds": isinstance(found.get("bounds", {}), Mapping),
        "observe": callable(found.get("observe", print)),
    }
    forms = {"inputs": "names", "bounds": "{name: (low, high)}", "observe": "a function"}
    for key in (key for key, is_ours in fits.items() if not is_ours):
        if found.pop(key) is not None:
            warn(f"`{key}` of {name} is not {forms[key]}, so it is ignored.")


def describe_physics(physics: Physics) -> dict[str, Any]:
    """Everything about a model but its code, as plain data for a saved model."""
    return {
        "name": physics.name,
        "options": None if physics.options is None else dict(physics.options),
        "dt": physics.dt,
        "shape": physics.state_shape,
        "variables": physics.variables,
        "parameters": dict(physics.parameters),
        "periodic": physics.periodic,
        "scheme": physics.scheme if isinstance(physics.scheme, str) else None,
        "substeps": int(physics.substeps),
        "inputs": physics.inputs,
        "bounds": {
            name: [side if math.isfinite(side) else None for side in pair]
            for name, pair in physics.bounds.items()
        },
    }


def rebuild_physics(description: Mapping[str, Any], supplied: Physics | None = None) -> Physics:
    """Undo `describe_physics`. A user's code is never looked up: it is `supplied`, or missing."""
    kept = {key: description[key] for key in ("dt", "shape", "variables", "periodic", "scheme")}
    # Format 1 had neither. The saved bounds count, since the estimates' scale depends on them.
    kept |= {"inputs": description.get("inputs", ()), "bounds": description.get("bounds", {})}
    kept["substeps"] = description.get("substeps", 1)
    if supplied is None and description["options"] is not None:
        supplied = build_physics(description["name"], **description["options"])
    if supplied is None:
        del kept["scheme"]
        missing = MissingPhysics(description["name"])
        return Physics(missing, parameters=description["parameters"], name=missing.name, **kept)
    if kept["scheme"] is None:
        if isinstance(supplied.scheme, str):
            raise InputError(
                "This model was trained with your own scheme, and a saved model holds no code. "
                "Supply physics that has it as its `scheme`."
            )
        del kept["scheme"]
    supplied = supplied.with_inputs(kept["inputs"])
    if kept["variables"] and tuple(kept["variables"]) == supplied.unpacked_variables:
        supplied = dataclasses.replace(supplied, variables=kept["variables"])
    for key in ("variables", "inputs"):
        if getattr(supplied, key) != tuple(kept[key]):
            raise InputError(
                f"{supplied.name} has the {key} {list(getattr(supplied, key))}, but the model was "
                f"saved with {list(kept[key])}. Give the physics that it was trained with."
            )
    return dataclasses.replace(supplied.with_parameters(description["parameters"]), **kept)


@dataclasses.dataclass(frozen=True)
class MissingPhysics:
    """Stands for a user's tendency in a saved model, until they supply it."""

    name: str
    is_native = True  # So that it is not tried on arrays.

    def __call__(self, *_: Any, **__: Any) -> Tensor:
        raise InputError(
            f"This model corrects your own physics ({self.name}), and a saved model never runs "
            "code that it names. Supply it with `physics='file.py:name'`."
        )
