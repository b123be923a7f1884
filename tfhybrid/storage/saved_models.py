"""Saving and reopening hybrid models. Opening a file never imports or runs code that it names."""

from __future__ import annotations

import contextlib
import inspect
import json
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tfhybrid import backend
from tfhybrid.dynamics.catalogue import MissingPhysics, as_physics
from tfhybrid.errors import InputError
from tfhybrid.keywords import checks_keywords
from tfhybrid.storage.atomic import replacing
from tfhybrid.storage.formats import require_known_version
from tfhybrid.usercode.user_code import load_object, load_physics, loaded_modules

if TYPE_CHECKING:
    from tfhybrid.hybrid.models import Hybrid

LARGEST_CONTENT = 2**32  # Bytes, unpacked.
LARGEST_CONFIG = 2**26
_HYBRIDS = ("tfhybrid>TendencyHybrid", "tfhybrid>ResolventHybrid")
_RUNS_CODE = ("Lambda", "__lambda__", "TFSMLayer", "TorchModuleWrapper", "JaxLayer", "FlaxLayer")
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, RuntimeError, OSError)


def model_file(path: str | Path) -> Path:
    """A .keras file, or the one in a run folder."""
    return Path(path, "model.keras") if Path(path).is_dir() else Path(path)


def save_model(model: Hybrid, path: str | Path) -> None:
    """Write a hybrid to a .keras file, atomically, with no optimiser, loss or metrics."""
    if Path(path).suffix != ".keras":
        raise InputError(f"A model's file name ends in .keras, which {path} does not.")
    layers = () if model.network is None else model.network._flatten_layers()
    has_optimiser = any(getattr(layer, "compiled", False) for layer in layers)
    bare = independent_copy(model) if has_optimiser else model.copy(name=model.name)
    with replacing(path) as temporary:
        bare.save(temporary)


def independent_copy(model: Hybrid) -> Hybrid:
    """The same model with weights of its own, and no optimiser."""
    from tfhybrid.hybrid.network_input import fit_network_input
    from tfhybrid.usercode.user_networks import clone, copy_weights

    network = None if model.network is None else clone(model.network)
    if network is not None:
        fit_network_input(network, model.physics, model.predictors.count)
        copy_weights(model.network, network)
    return model.copy(network=network, name=model.name)


@checks_keywords
def load_model(
    path: str | Path,
    physics: Any = None,
    *,
    require_physics: bool = True,
    network: str | None = None,
) -> Hybrid:
    """Open a saved hybrid.

    Args:
        path: A .keras file, or a run folder that holds model.keras.
        physics: The user's own physics, as an object or `file.py:name`, if the model has one. The
            step, the shape and the parameters' values come from the saved model.
        require_physics: If False, a model opens without its physics, and fails where it needs it.
        network: The `file.py:name` of a network with layers of the user's own, to define them.
    """
    path = model_file(path)
    config = read_config(path)
    try:
        described = config["config"]["physics"]
        version = config["config"]["format_version"]
        name, options = described["name"], described["options"]
    except (KeyError, TypeError) as error:
        raise _damaged(path, error) from error
    if physics is None and options is None and require_physics:
        MissingPhysics(name)()
    if physics is not None:
        physics = load_physics(physics) if isinstance(physics, str) else as_physics(physics)
    if network is not None:
        load_object(network)
    keras = backend.load("keras")
    from tfhybrid.hybrid import models
    from tfhybrid.usercode.user_networks import float64_by_default

    require_known_version(version, path, models.FORMAT_VERSION)
    supplied = _supplied_objects(keras)
    _refuse_code(path, config, {*supplied, *keras.saving.get_custom_objects()})
    # A subclass makes its inner layers again, in the default type.
    in_float64 = "float64" in json.dumps(config["config"].get("network"))
    token = models.supplied_physics.set(physics)
    try:
        # An absolute path, since Keras would fetch one that looks like an address.
        with float64_by_default() if in_float64 else contextlib.nullcontext():
            return keras.saving.load_model(path.absolute(), supplied, compile=False, safe_mode=True)
    except InputError:
        raise
    except Exception as error:  # Keras raises many kinds.
        raise _damaged(path, error) from error
    finally:
        models.supplied_physics.reset(token)


def read_config(path: Path) -> dict[str, Any]:
    """The description in a saved hybrid, once its checksums hold. Needs no TensorFlow."""
    if not path.is_file():
        raise InputError(
            f"There is no model at {path}. Give a .keras file, or the folder of a `learn` run."
        )
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
            if size > LARGEST_CONTENT or archive.getinfo("config.json").file_size > LARGEST_CONFIG:
                raise ValueError(f"it unpacks to {size} bytes, beyond the limit")
            archive.getinfo("model.weights.h5")
            if member := archive.testzip():
                raise ValueError(f"{member} fails its checksum")
            config = json.loads(archive.read("config.json"))
    except _DAMAGE as error:
        raise _damaged(path, error) from error
    if not isinstance(config, dict) or config.get("registered_name") not in _HYBRIDS:
        raise InputError(
            f"{path} is a Keras model but not a hybrid. Give the model.keras that `learn` wrote, "
            "or use this one as a network through `network='file.py:name'`."
        )
    if path.suffix != ".keras":
        raise InputError(f"Keras opens only names that end in .keras. Rename {path}.")
    return config


def _damaged(path: Path, error: Exception) -> InputError:
    reason = "".join(str(error).strip().splitlines()[-1:])[-200:]
    return InputError(
        f"{path} is damaged or is not a saved model ({reason}). Copy or save it again."
    )


def _supplied_objects(keras: Any) -> dict[str, Any]:
    """The layers in the code that the user has named in this process."""
    from tfhybrid.usercode.user_networks import supplied_objects

    found = [value for module in loaded_modules() for value in vars(module).values()]
    layers = [x for x in found if inspect.isclass(x) and issubclass(x, keras.Layer)]
    return {keras.saving.get_registered_name(x): x for x in layers} | supplied_objects


def _named_objects(config: Any) -> Iterator[dict[str, Any]]:
    pending = [config]
    while pending:
        item = pending.pop()
        if isinstance(item, dict):
            if "class_name" in item:
                yield item
            pending += item.values()
        elif isinstance(item, list):
            pending += item


def _refuse_code(path: Path, config: Any, known: set[str]) -> None:
    """Refuse a saved model that would run code when it is loaded.

    Keras's safe mode is not enough: it can be off for the process, and it imports some packages.
    """
    for item in _named_objects(config):
        kind, module = str(item["class_name"]), str(item.get("module") or "keras")
        if kind in _RUNS_CODE:
            raise InputError(
                f"{path} holds a {kind.strip('_')} layer, which is code, and a saved model's code "
                "is never run. Write it as a Layer subclass under "
                "@keras.saving.register_keras_serializable(), and train again."
            )
        name = str(
            item.get("config") if kind == "function" else item.get("registered_name") or kind
        )
        stock = module.split(".")[0] in ("keras", "builtins") and ">" not in name
        if name not in known and not (stock and item.get("module", "") is not None):
            raise InputError(
                f"{path} uses your own {name!r}, and a saved model never imports code that it "
                "names. Supply it with `network='file.py:name'`, or in Python import its module "
                "and register it with @keras.saving.register_keras_serializable()."
            )
