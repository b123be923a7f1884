"""TensorFlow, imported late and quietly, with the XLA options that the fast path needs.

Importing the stack takes seconds. Modules take `tf` from here so that help, usage errors and file
errors never wait for it.
"""

from __future__ import annotations

import atexit
import contextlib
import functools
import gc
import importlib
import importlib.util
import itertools
import json
import os
import sys
import tempfile
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from types import ModuleType
from typing import Any

from tfhybrid.errors import InputError, warn

# The first turns each loop into one machine-code function, where XLA would otherwise dispatch
# every operation of every turn; LLVM compiles it a third faster if it does not unroll.
# The older code generator takes a quarter less time again, and its code is about as fast.
# The last lets short sums be vectorised. Long ones go to a library, and are as accurate as before.
# An unknown flag aborts the process, hence the list of versions.
XLA_OPTIONS = {
    "--xla_backend_extra_options": (
        "xla_cpu_small_while_loop_byte_threshold=100000000,xla_cpu_disable_loop_unrolling,"
        "xla_cpu_disable_new_fusion_emitters"
    ),
    "--xla_cpu_prefer_vector_width": "512",
    "--xla_disable_hlo_passes": "tree_reduction_rewriter",
}
KNOWN_VERSIONS = ("2.22",)  # pyproject.toml allows no other.
_slow_because: list[str] = []
_is_ours = False


@functools.cache
def tensorflow_version() -> str:
    """The installed version, without importing it. Empty if it goes by a name we do not know."""
    for name in ("tensorflow", "tensorflow-cpu"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            return metadata.version(name)
    return ""


def is_known_version() -> bool:
    """Whether XLA's options and TensorFlow's internals were tried with the installed version."""
    return ".".join(tensorflow_version().split(".")[:2]) in KNOWN_VERSIONS


def add_flags(variable: str, flags: dict[str, str]) -> None:
    """Append flags to an environment variable. Flags that the user has set stay as they are."""
    present = os.environ.get(variable, "")
    if present and not present.lstrip().startswith("--"):
        return  # XLA reads such a value as the name of a file of flags.
    added = [f"{name}={value}" for name, value in flags.items() if name not in present]
    os.environ[variable] = " ".join([present, *added]).strip()


def configure() -> None:
    """Set the environment that TensorFlow reads when it starts."""
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    if is_known_version():
        before = os.environ.get("XLA_FLAGS")
        add_flags("XLA_FLAGS", XLA_OPTIONS)
        context = getattr(sys.modules.get("tensorflow.python.eager.context"), "_context", None)
        if os.environ["XLA_FLAGS"] != before and getattr(context, "_initialized", False):
            _slow_because.append(
                "TensorFlow had computed before tfhybrid was imported. Import tfhybrid first."
            )
    else:
        _slow_because.append(
            f"it is known to work only with TensorFlow {KNOWN_VERSIONS[-1]}, and this is "
            f"{tensorflow_version() or 'another build'}. Run `pip install "
            f"'tensorflow=={KNOWN_VERSIONS[-1]}.*'`."
        )


def keras_backend() -> str:
    """The backend that Keras has, or would take if it were imported."""
    if config := sys.modules.get("keras.src.backend.config"):
        return config.backend()
    if stated := os.environ.get("KERAS_BACKEND"):
        return stated
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError, RuntimeError):
        home = Path(os.environ.get("KERAS_HOME", "~/.keras")).expanduser()
        return json.loads((home / "keras.json").read_text())["backend"]
    return "tensorflow"


def own_process() -> None:
    """Settle what only a command may: Keras's backend, here and in workers, and the collector."""
    global _is_ours
    _is_ours = True
    atexit.register(gc.freeze)  # A last collection among TensorFlow's objects takes seconds.
    os.environ["KERAS_BACKEND"] = "tensorflow"


@functools.cache
def _check_setup() -> None:
    """Refuse another backend of Keras, and say once if the fast path is off."""
    if (found := keras_backend()) != "tensorflow":
        raise InputError(
            f"Keras is set to use {found}, by KERAS_BACKEND or keras.json, and tfhybrid needs "
            "TensorFlow. Set os.environ['KERAS_BACKEND'] = 'tensorflow' before Keras is imported, "
            "and restart Python if it has been."
        )
    for reason in _slow_because:
        warn(f"The fast path is off, so runs may take several times longer: {reason}")


@contextlib.contextmanager
def _native_stderr_held_back() -> Iterator[None]:
    """Hide what C++ prints while the libraries load, unless loading fails or logs are asked for."""
    if os.environ.get("TF_CPP_MIN_LOG_LEVEL") != "3":
        yield
        return
    with contextlib.ExitStack() as stack:
        try:
            held = stack.enter_context(tempfile.TemporaryFile())
            original = os.dup(2)
        except OSError:
            yield
            return
        os.dup2(held.fileno(), 2)
        try:
            yield
        except Exception:
            held.seek(0)
            os.write(original, held.read())
            raise
        finally:
            os.dup2(original, 2)
            os.close(original)


@contextlib.contextmanager
def garbage_collection_paused() -> Iterator[None]:
    """Importing and tracing make a million lasting objects, and collecting among them takes 1 s."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@contextlib.contextmanager
def quick_tracing() -> Iterator[None]:
    """Trace a graph of pure operations sooner.

    TensorFlow would note Python's stack at each operation, and search each loop for side effects.
    """
    if not is_known_version():
        yield
        return
    stacks: Any = load("tensorflow.python.util.tf_stack")
    usual, once = stacks.extract_stack, stacks.extract_stack()
    stacks.extract_stack = lambda *_, **__: once
    tf.compat.v1.get_default_graph()._add_control_dependencies = False
    try:
        with garbage_collection_paused():
            yield
    finally:
        stacks.extract_stack = usual


def load(name: str) -> ModuleType:
    """Import a module of the TensorFlow stack without its start-up noise."""
    _check_setup()
    if name in sys.modules:
        return importlib.import_module(name)
    with _native_stderr_held_back(), garbage_collection_paused():
        module = importlib.import_module(name)
        if _is_ours and name in ("tensorflow", "keras"):
            gc.freeze()
    if os.environ.get("TF_CPP_MIN_LOG_LEVEL") == "3":
        importlib.import_module("tensorflow").get_logger().setLevel("ERROR")
    return module


@functools.cache
def load_alone(name: str) -> ModuleType:
    """Import a module without running the `__init__` of the packages that hold it.

    TensorFlow Probability's would take over a second, and its L-BFGS needs none of them. The bare
    packages are forgotten afterwards, so a later import of the whole is as usual.
    """
    parts = name.split(".")
    if parts[0] in sys.modules:
        return load(name)
    load("tensorflow")
    try:
        for package in itertools.accumulate(parts[:-1], "{}.{}".format):
            if spec := importlib.util.find_spec(package):
                sys.modules[package] = importlib.util.module_from_spec(spec)
        return load(name)
    finally:
        for loaded in [one for one in sys.modules if one.split(".")[0] == parts[0]]:
            del sys.modules[loaded]


class _Deferred:
    """Stands for a module, and imports it when an attribute is first read."""

    def __init__(self, name: str) -> None:
        self._module_name = name

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("__"):
            raise AttributeError(attribute)
        return getattr(load(self._module_name), attribute)


tf: Any = _Deferred("tensorflow")
Tensor = Any
