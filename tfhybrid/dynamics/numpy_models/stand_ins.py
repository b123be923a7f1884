"""Stand-ins for the names in a user's modules, for as long as one traced call lasts.

NumPy hands most calls over to a traced array by itself. `np.zeros`, `np.array`, `math.sin` and
`max` cannot be told about one, so the user's code is given others by those names.
"""

from __future__ import annotations

import builtins
import contextlib
import functools
import sys
from collections.abc import Iterator
from types import FrameType, ModuleType
from typing import Any

import numpy as np

from tfhybrid.backend import garbage_collection_paused
from tfhybrid.dynamics.numpy_models import functions, spectra  # noqa: F401 (for its rules)
from tfhybrid.dynamics.numpy_models.arrays import Traced, apply, is_plain, lift, untraced, varies
from tfhybrid.dynamics.numpy_models.interpolants import Interpolant
from tfhybrid.dynamics.numpy_models.tape import Tape
from tfhybrid.errors import users_place

LIBRARIES = ("numpy", "scipy", "math")
_NOT_THE_USERS = {*LIBRARIES, *sys.stdlib_module_names, "tfhybrid", "pandas", "numba"} - {"test"}


class Visited:
    """The code that ran within `watching`.

    Args:
        is_black_box: It will not be traced, so it matters only whether it `uses_pointers`.

    Attributes:
        namespaces: The globals of the user's functions, and the attributes of their objects.
        names: Those that the functions mention.
        packages: Of all the Python code that ran.
    """

    def __init__(self, is_black_box: bool = False) -> None:
        self._is_black_box = is_black_box
        self.namespaces: dict[int, dict[str, Any]] = {}
        self.names: set[str] = set()
        self.packages: set[str] = set()

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        # A collection would run TensorFlow's finalisers, which would count as the user's calls.
        with garbage_collection_paused():
            before = sys.getprofile()
            sys.setprofile(self._see)
            try:
                yield
            finally:
                sys.setprofile(before if callable(before) else None)

    def _see(self, frame: FrameType, event: str, _: Any) -> None:
        if event != "call":
            return
        package = str(frame.f_globals.get("__name__")).split(".")[0]
        self.packages.add(package)
        if self._is_black_box and package == "ctypes":
            sys.setprofile(None)  # Watched, a compiler such as Numba is several times slower.
        if package not in _NOT_THE_USERS and not self.uses_tensorflow:
            self.names.update(frame.f_code.co_names)
            spaces = [frame.f_globals]
            # Not `getattr`, which would run the `__getattr__` of an object that may be half built.
            with contextlib.suppress(AttributeError):
                spaces.append(object.__getattribute__(frame.f_locals.get("self"), "__dict__"))
            self.namespaces |= {id(space): space for space in spaces if type(space) is dict}

    @property
    def uses_tensorflow(self) -> bool:
        return bool(self.packages & {"tensorflow", "keras"})

    @property
    def uses_pointers(self) -> bool:
        """Whether it may call compiled code that trusts the size of what it is given."""
        named = (space.get(name) for space in self.namespaces.values() for name in self.names)
        kinds = {kind.__module__ for value in named for kind in type(value).__mro__}
        return bool(
            {"ctypes", "_ctypes", "cffi", "_cffi_backend"} & {*kinds, *self.names, *self.packages}
        )


@contextlib.contextmanager
def standing_in(tape: Tape, visited: Visited) -> Iterator[None]:
    """Replace the names that the code mentions, and afterwards put back all that was there."""
    before = [(space, dict(space)) for space in visited.namespaces.values()]
    arrays: dict[int, Any] = {}
    try:
        for space, held in before:
            if "__builtins__" in space:
                space.update(_builtins(tape) | held)
            for name, value in held.items():
                if name in visited.names or not isinstance(value, np.ndarray | list | dict):
                    space[name] = arrays.setdefault(id(value), _stand_in(tape, value))
        yield
    finally:
        for space, held in before:
            space.update(held)
            for name in space.keys() - held.keys():
                del space[name]


def _stand_in(tape: Tape, value: Any) -> Any:
    kind = type(value)
    if kind is np.ndarray:
        return lift(tape, value) if value.dtype == float and value.ndim else value
    if (
        kind is list or kind is dict
    ):  # The code may keep a history, which must not get traced values.
        return value.copy()
    if issubclass(kind, ModuleType):
        return _Library(tape, value) if value.__name__.split(".")[0] in LIBRARIES else value
    if value is np.r_:
        return _Joiner(tape)
    if value is np.float64:
        return _number_type(value)
    if kind.__module__.startswith("scipy.sparse") and hasattr(value, "toarray"):
        return _Sparse(value)
    if kind.__module__.startswith("scipy.interpolate") and callable(value):
        return Interpolant(value)
    if not (kind.__name__.lower().endswith(("function", "dispatcher", "function_or_method"))):
        return value
    package = str(getattr(value, "__module__", "")).split(".")[0]
    if package == "numba" or kind.__module__.startswith("numba"):
        return getattr(value, "py_func", value)
    if package == "math":
        return functools.partial(_math, tape, value)
    if package not in LIBRARIES:
        return value
    if value.__module__.startswith("scipy.fftpack") and value.__name__ == "diff":
        return functools.partial(functions.linear, tape, value)
    return lambda *args, **kwargs: apply(tape, value, args, kwargs)


class _Library:
    def __init__(self, tape: Tape, module: ModuleType) -> None:
        self._tape, self._module = tape, module

    def __getattr__(self, name: str) -> Any:
        return _stand_in(self._tape, getattr(self._module, name))


class _Joiner:
    """`np.r_`."""

    def __init__(self, tape: Tape) -> None:
        self._tape = tape

    def __getitem__(self, parts: Any) -> Any:
        if is_plain(parts):
            return apply(self._tape, np.r_.__getitem__, (parts,), {})
        parts = parts if isinstance(parts, tuple) else (parts,)
        return np.concatenate([np.atleast_1d(lift(self._tape, part)) for part in parts])


class _Sparse:
    """A sparse matrix, for its products."""

    def __init__(self, matrix: Any) -> None:
        self._matrix = matrix

    def __getattr__(self, name: str) -> Any:
        return getattr(self._matrix, name)

    def dot(self, other: Any) -> Any:
        if not isinstance(other, Traced):
            return self._matrix.dot(other)
        return functions.linear(other.tape, self._matrix.dot, other)

    __matmul__ = dot

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, Traced):
            return functions.linear(other.tape, self._matrix.__mul__, other)
        return _Sparse(self._matrix * other)

    def __rmul__(self, other: Any) -> Any:
        return _Sparse(other * self._matrix)


def _math(tape: Tape, function: Any, *args: Any) -> Any:
    if not varies(args):
        return function(*untraced(args))
    tape.notes.setdefault("`math` is read as NumPy", users_place())
    name = function.__name__
    if name == "log" and len(args) == 2:
        return np.log(args[0]) / np.log(args[1])
    if name == "hypot":
        return np.linalg.norm(lift(tape, args))
    if name in ("erf", "erfc", "lgamma"):
        return functions.elementwise(tape, name.replace("lgamma", "gammaln"), *args)
    same = getattr(np, {"fsum": "sum", "remainder": ""}.get(name, name), function)
    return same(*(lift(tape, value) for value in args))


def _number_type(original: type) -> type:
    """`float` or `int`, which takes a traced number too. It still serves as a dtype and a class."""

    class Kind(type):
        dtype: Any = np.dtype(original)

        def __call__(cls, value: Any = 0, *base: Any) -> Any:
            if not varies(value):
                return original(untraced(value), *base)
            return value.astype(original).item() if value.size == 1 else value

        def __instancecheck__(cls, value: Any) -> bool:
            if isinstance(value, Traced):
                return value.ndim == 0 and original is not int
            return isinstance(value, original)

    return Kind(original.__name__, (), {})


def _builtins(tape: Tape) -> dict[str, Any]:
    def extreme(original: Any, ufunc: Any, *args: Any, **kwargs: Any) -> Any:
        values = list(args[0]) if len(args) == 1 else args
        if kwargs or not varies(values):
            return original(values, **kwargs)
        return functools.reduce(ufunc, values)

    return {
        "max": functools.partial(extreme, builtins.max, np.maximum),
        "min": functools.partial(extreme, builtins.min, np.minimum),
        "float": _number_type(float),
        "int": _number_type(int),
    }
