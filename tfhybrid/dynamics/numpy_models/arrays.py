"""An array that records what NumPy is asked to do with it."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import numpy as np

from tfhybrid.dynamics.numpy_models import operations
from tfhybrid.dynamics.numpy_models.tape import Tape, Untraceable
from tfhybrid.errors import users_place

MOST_CONDITIONS = 24
# NumPy's functions for traced arrays, by name. `functions` fills it in.
RULES: dict[str, Callable[..., Any]] = {}
_VIEWS = ("reshape", "ravel", "flatten", "transpose", "squeeze", "swapaxes", "copy", "diagonal")
_METHODS = "sum mean prod max min dot clip cumsum std var any all repeat take trace round conj"


def _refusal(what: str) -> Callable[..., NoReturn]:
    def refuse(*_: Any) -> NoReturn:
        raise Untraceable(what)

    return refuse


class Traced(np.lib.mixins.NDArrayOperatorsMixin):
    """An array of float64 numbers, or of truth values, that lie in the `slots` of a tape."""

    __slots__ = ("is_boolean", "slots", "tape")
    __array_priority__ = 100.0

    def __init__(self, tape: Tape, slots: Any, is_boolean: bool = False) -> None:
        self.tape, self.slots, self.is_boolean = tape, np.asarray(slots), is_boolean

    shape = property(lambda self: self.slots.shape)
    ndim = property(lambda self: self.slots.ndim)
    size = property(lambda self: self.slots.size)
    dtype = property(lambda self: np.dtype(bool if self.is_boolean else float))
    T = property(lambda self: self.transpose())
    real = property(lambda self: self)

    @property
    def is_constant(self) -> bool:
        return bool((self.slots < 0).all())

    def like(self, slots: Any) -> Traced:
        """An array of the same kind in other slots."""
        return Traced(self.tape, slots, self.is_boolean)

    def known(self, need: str) -> Any:
        """The numbers themselves, which `need` cannot do without."""
        if not self.is_constant:
            raise Untraceable(need)
        return self.tape.values(self.slots).astype(self.dtype)

    def __len__(self) -> int:
        return len(self.slots)

    def __iter__(self) -> Iterator[Traced]:
        return map(self.like, self.slots)

    def __getitem__(self, index: Any) -> Any:
        first, *rest = index if isinstance(index, tuple) and index else (index,)
        if isinstance(first, Traced) and not first.is_constant:
            if first.is_boolean and first.shape == self.shape and not rest:
                return Masked(self.copy(), first.copy())
            if not first.is_boolean and self.is_constant:
                return self[(slice(None), *rest)]._rows(first)
        return self.like(self.slots[_plain_index(index)])

    def _rows(self, index: Traced) -> Traced:
        """The rows of a constant table at a varying index."""
        width = self.size // len(self)
        places = index[..., None] * width + np.arange(width)
        found = self.tape.record(
            "look up", [places.slots.ravel(), self.slots.ravel()], places.shape
        )
        return self.like(found.reshape(index.shape + self.shape[1:]))

    def __setitem__(self, index: Any, value: Any) -> None:
        if isinstance(value, Masked) and value.is_under(index) and index.shape == self.shape:
            self[...] = np.where(index, value.whole, self)
            return
        value = lift(self.tape, value)
        if isinstance(index, Traced) and index.is_boolean and value.size == 1:
            self.slots[...] = np.where(index.T, value.reshape(()), self.T).T.slots
        else:
            self.slots[_plain_index(index)] = value.slots

    def __bool__(self) -> bool:
        if self.size != 1 or self.is_constant:
            return bool(self.slots if self.size != 1 else self.known(""))
        if len(self.tape.answers) > MOST_CONDITIONS:
            raise Untraceable("it has an `if` or a `while` with too many cases; use np.where")
        self.tape.notes.setdefault("Every branch is followed of the `if`", users_place())
        return self.tape.answers.setdefault(self.slots.item(), True)

    def __float__(self) -> float:
        need = "it needs a plain number here, for compiled code or for an array made elsewhere"
        return float(self.known(need).item())

    def __int__(self) -> int:
        return int(self.known("it turns a varying number into an integer; use np.interp").item())

    __complex__ = _refusal("it uses complex numbers")
    __hash__ = _refusal("it looks up a varying number")  # type: ignore[assignment]

    def __format__(self, _: str) -> str:
        return "(a traced value)"

    def __copy__(self, *_: Any) -> Traced:
        return self.copy()

    __deepcopy__ = __copy__

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        """NumPy can do much with an array of objects, and `lift` undoes this."""
        if self.is_constant or dtype not in (None, object):
            return np.asarray(self.known("it hands an array to SciPy or to compiled code"), dtype)
        objects = np.empty(self.size, object)
        for index, slot in enumerate(self.slots.flat):
            objects[index] = self.like(slot)
        return objects.reshape(self.shape)

    def __getattr__(self, name: str) -> Any:
        if name in _VIEWS:
            return lambda *a, **k: self.like(getattr(self.slots, name)(*a, **k))
        # A ufunc on an array of objects calls each one's method of its name.
        if name in (*_METHODS.split(), *operations.ELEMENTWISE, *operations.COMPOSED):
            return functools.partial(getattr(np, name), self)
        if not name.startswith("_") and self.is_constant:
            return getattr(self.known(""), name)
        if name == "ctypes":
            raise Untraceable("it calls compiled code")
        raise AttributeError(f"a traced array has no `{name}`")

    def astype(self, dtype: Any, **_: Any) -> Any:
        if np.dtype(dtype) == float:
            return Traced(self.tape, self.slots.copy())
        if self.is_boolean and np.dtype(dtype).kind in "iub":
            return Traced(self.tape, self.slots.copy(), np.dtype(dtype) == bool)
        if np.dtype(dtype).kind == "i" and not self.is_constant:
            return np.trunc(self)
        return self.known(f"it converts to {np.dtype(dtype)}").astype(dtype)

    def item(self, *index: Any) -> Traced:
        return self.like(self.slots.item(*index))

    def tolist(self) -> Any:
        return [part.tolist() for part in self] if self.ndim else self

    def fill(self, value: Any) -> None:
        self[...] = value

    def __array_function__(self, function: Any, _: Any, args: Any, kwargs: Any) -> Any:
        return apply(self.tape, function, args, kwargs)

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **kwargs: Any) -> Any:
        if any(isinstance(value, Masked) for value in args):
            return NotImplemented
        (out,) = kwargs.pop("out", (None,))
        if method == "__call__":
            result = apply(self.tape, ufunc, args, kwargs)
        elif method == "at" and isinstance(args[0], Traced):
            _at(ufunc, *args)
            return None
        elif (rule := RULES.get(f"{ufunc.__name__}.{method}")) is not None:
            result = rule(*(lift(self.tape, value) for value in args), **kwargs)
        else:
            raise Untraceable(f"it calls {ufunc.__name__}.{method}")
        # NumPy's scalars never change in place. Nor can a plain array, so `+=` only renames.
        if not isinstance(out, Traced) or out.ndim == 0:
            return result
        out[...] = result
        return out


_BY_MASK = "it selects by a varying mask or index; use np.where"


class Masked(np.lib.mixins.NDArrayOperatorsMixin):
    """`whole[mask]` for a varying mask. It serves for arithmetic, and to assign under that mask."""

    __slots__ = ("mask", "whole")

    def __init__(self, whole: Traced, mask: Traced) -> None:
        self.whole, self.mask = whole, mask

    def is_under(self, mask: Any) -> bool:
        return isinstance(mask, Traced) and np.array_equal(mask.slots, self.mask.slots)

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, out: Any = None) -> Masked:
        fits = (self.is_under(x.mask) if isinstance(x, Masked) else not np.ndim(x) for x in args)
        if method != "__call__" or ufunc.signature or not all(fits):
            raise Untraceable(_BY_MASK)
        whole = ufunc(*(x.whole if isinstance(x, Masked) else x for x in args))
        if out is not None:
            out[0].whole = whole
        return Masked(whole, self.mask)

    __array__ = __array_function__ = __len__ = __iter__ = __getitem__ = _refusal(_BY_MASK)


class Pair(np.lib.mixins.NDArrayOperatorsMixin):
    """A complex array, as its traced parts. `spectra` has the rules for it."""

    __slots__ = ("imag", "real")

    def __init__(self, real: Any, imag: Any) -> None:
        self.real, self.imag = real, imag

    shape = property(lambda self: self.real.shape)

    def __len__(self) -> int:
        return len(self.real)

    def __getitem__(self, index: Any) -> Pair:
        return Pair(self.real[index], self.imag[index])

    def __setitem__(self, index: Any, value: Any) -> None:
        self.real[index], self.imag[index] = value.real, getattr(value, "imag", 0.0)

    def conj(self) -> Any:
        return np.conjugate(self)

    __array__ = _refusal("it hands complex numbers to compiled code")

    def __array_function__(self, function: Any, _: Any, args: Any, kwargs: Any) -> Any:
        return apply(self.real.tape, function, args, kwargs)

    def __array_ufunc__(self, ufunc: Any, _: str, *args: Any, out: Any = None) -> Any:
        return apply(self.real.tape, ufunc, args, {})


def _at(ufunc: Any, array: Traced, index: Any, values: Any) -> None:
    """`ufunc.at`, one item after another, since an index may repeat."""
    places = np.arange(array.size).reshape(array.shape)[_plain_index(index)]
    values = np.broadcast_to(lift(array.tape, values).slots, places.shape)
    for place, slot in zip(places.flat, values.flat, strict=True):
        at = np.unravel_index(place, array.shape)
        array[at] = ufunc(array[at], Traced(array.tape, slot))


def _plain_index(index: Any) -> Any:
    if isinstance(index, tuple):
        return tuple(map(_plain_index, index))
    if not isinstance(index, Traced):
        return index
    return index.known(_BY_MASK).astype(bool if index.is_boolean else int)


def lift(tape: Tape, value: Any) -> Traced:
    """Numbers, traced arrays, or nested sequences of both, as one traced array."""
    if isinstance(value, Traced):
        return value
    if isinstance(value, np.ndarray) and value.dtype == object:
        return lift(tape, value.tolist())
    if isinstance(value, list | tuple) and not is_plain(value):
        parts = [lift(tape, part) for part in value]
        return Traced(tape, np.stack([p.slots for p in parts]), all(p.is_boolean for p in parts))
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise Untraceable(f"it uses {'complex' if array.dtype.kind == 'c' else 'other'} numbers")
    return Traced(tape, tape.constant(array), array.dtype == bool)


def _leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = list(value.flat)
    if isinstance(value, Pair):
        value = [value.real, value.imag]
    if isinstance(value, list | tuple | dict):
        for part in value.values() if isinstance(value, dict) else value:
            yield from _leaves(part)
    else:
        yield value


def is_plain(value: Any) -> bool:
    """Whether nothing in a value, or nested in it, is traced."""
    return not any(isinstance(leaf, Traced) for leaf in _leaves(value))


def varies(value: Any) -> bool:
    """Whether anything in a value, or nested in it, depends on the function's arguments."""
    return any(isinstance(leaf, Traced) and not leaf.is_constant for leaf in _leaves(value))


def untraced(value: Any) -> Any:
    """Constants as plain arrays, and the other traced arrays as arrays of objects."""
    if isinstance(value, Traced):
        return np.asarray(value)[()]
    if type(value) in (list, tuple):
        return type(value)(map(untraced, value))
    return {k: untraced(v) for k, v in value.items()} if type(value) is dict else value


def retraced(tape: Tape, value: Any) -> Any:
    """Undo `untraced`. A constant array is traced too, since it may yet be assigned to."""
    if type(value) in (list, tuple):
        return type(value)(retraced(tape, part) for part in value)
    ours = type(value) is np.ndarray and value.ndim and value.dtype in (float, object)
    return lift(tape, value) if ours else value


def _is_complex(value: Any) -> bool:
    return isinstance(value, Pair | complex) or (
        type(value) is np.ndarray and value.dtype == complex
    )


def apply(tape: Tape, function: Any, args: Any, kwargs: Any) -> Any:
    """A function of NumPy or SciPy, on arguments that may be traced."""
    name = function.__name__
    rule, moving = RULES.get(name), varies((args, kwargs))
    if moving and "fft" not in name and any(map(_is_complex, args)):
        return RULES["complex"](tape, function, *args, **kwargs)
    # A constant's view must stay one, or what is assigned to it would be lost.
    if rule and (moving or (getattr(rule, "gives_views", False) and not is_plain(args))):
        return rule(tape, function, *args, **kwargs)
    if moving and isinstance(function, np.ufunc):
        if kwargs.keys() - {"dtype", "casting"} or np.dtype(kwargs.get("dtype")) != float:
            raise Untraceable(f"it calls {name} with `{'`, `'.join(kwargs)}`")
        return elementwise(tape, name, *args)
    if moving and not function.__module__.startswith("numpy"):
        raise Untraceable(f"it calls SciPy's {name}")
    plain = untraced(args)
    result = function(*plain, **untraced(kwargs))
    if result is None and args and isinstance(args[0], Traced):  # As `np.fill_diagonal` does.
        args[0][...] = plain[0]
    return retraced(tape, result)


def elementwise(tape: Tape, name: str, *values: Any) -> Traced:
    """Record the ufunc of this name."""
    operands = [lift(tape, value) for value in values]
    if name in operations.COMPOSED:
        return operations.COMPOSED[name](*operands)
    if name not in operations.ELEMENTWISE:
        raise Untraceable(f"it calls {name}")
    if name == "power" and operands[1].ndim == 0 and operands[1].is_constant:
        exponent = float(operands[1])
        if exponent in (2, 3, 4):  # Products are quicker, and so are their gradients.
            square = operands[0] * operands[0]
            return square if exponent == 2 else square * (operands[0] if exponent == 3 else square)
    if all(x.is_boolean for x in operands) and name in ("add", "multiply"):
        name = "logical_or" if name == "add" else "logical_and"
    slots = np.broadcast_arrays(*(x.slots for x in operands))
    result = tape.record(name, [part.ravel() for part in slots], slots[0].shape)
    return Traced(tape, result, name in operations.TESTS)
