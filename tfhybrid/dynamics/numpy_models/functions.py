"""Rules for NumPy's functions on traced arrays. One with no rule runs on arrays of objects.

Each rule takes the tape and the function that it stands for, and then that function's arguments.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from tfhybrid.dynamics.numpy_models.arrays import (
    RULES,
    Traced,
    elementwise,
    lift,
    untraced,
    varies,
)
from tfhybrid.dynamics.numpy_models.tape import Tape, Untraceable

LARGEST_MATRIX = 2**23  # Entries, for a linear function.
WIDEST_STENCIL = 9
LONGEST_WRITTEN_SUM = 4


def rule(names: str, gives_views: bool = False) -> Callable[[Any], Any]:
    """Register a rule for the functions with these names."""

    def register(function: Any) -> Any:
        function.gives_views = gives_views
        RULES.update(dict.fromkeys(names.split(), function))
        return function

    return register


def _record(name: str, shape: tuple[int, ...], *operands: Traced) -> Traced:
    tape = operands[0].tape
    return Traced(tape, tape.record(name, [x.slots for x in operands], shape))


def _from_slots(like: Traced, slots: Any) -> Any:
    return [like.like(part) for part in slots] if type(slots) in (list, tuple) else like.like(slots)


@rule(
    "roll reshape ravel transpose swapaxes moveaxis rollaxis flip fliplr flipud rot90 squeeze "
    "expand_dims tile repeat take delete broadcast_to split array_split hsplit vsplit unstack copy "
    "diagonal fftshift ifftshift",
    gives_views=True,
)
def _rearrange(tape: Tape, function: Any, array: Any, *args: Any, **kwargs: Any) -> Any:
    array = lift(tape, array)
    return _from_slots(array, function(array.slots, *untraced(args), **untraced(kwargs)))


@rule("concatenate concat stack hstack vstack dstack column_stack")
def _join(tape: Tape, function: Any, parts: Any, *args: Any, dtype: Any = None, **kw: Any) -> Any:
    return Traced(tape, function([lift(tape, part).slots for part in parts], *args, **kw))


@rule("atleast_1d atleast_2d broadcast_arrays meshgrid", gives_views=True)
def _rearrange_each(tape: Tape, function: Any, *arrays: Any, **kwargs: Any) -> Any:
    lifted = [lift(tape, array) for array in arrays]
    return _from_slots(lifted[0], function(*(array.slots for array in lifted), **kwargs))


@rule("append")
def _append(tape: Tape, function: Any, arr: Any, values: Any, axis: Any = None) -> Traced:
    return Traced(tape, function(lift(tape, arr).slots, lift(tape, values).slots, axis))


@rule("insert")
def _insert(tape: Tape, function: Any, arr: Any, obj: Any, values: Any, axis: Any = None) -> Traced:
    return Traced(tape, function(lift(tape, arr).slots, obj, lift(tape, values).slots, axis))


@rule("diag triu tril")
def _among_zeros(tape: Tape, function: Any, array: Any, k: int = 0) -> Traced:
    zero = tape.constant(0.0)
    return Traced(tape, function(lift(tape, array).slots - zero, k) + zero)


@rule("pad")
def _pad(tape: Tape, _: Any, array: Any, pad_width: Any, mode: str = "constant", **kw: Any) -> Any:
    if mode == "constant":
        kw["constant_values"] = lift(tape, kw.get("constant_values", 0.0)).slots
    elif mode not in ("edge", "wrap", "reflect", "symmetric") or kw:
        raise Untraceable(f"it pads in the mode {mode!r}")
    return Traced(tape, np.pad(lift(tape, array).slots, pad_width, mode, **kw))  # type: ignore[call-overload]


@rule("array asarray asanyarray ascontiguousarray asfortranarray", gives_views=True)
def _array(tape: Tape, function: Any, values: Any, dtype: Any = None, **kwargs: Any) -> Any:
    array = lift(tape, values)
    if dtype is not None and np.dtype(dtype) not in (array.dtype, object):
        return array.astype(dtype)
    return array.like(function(array.slots, **kwargs))


@rule("shape ndim size")
def _measure(tape: Tape, function: Any, array: Any, *args: Any) -> Any:
    return function(lift(tape, array).slots, *args)


@rule("full")
def _full(tape: Tape, _: Any, shape: Any, fill_value: Any, dtype: Any = float) -> Any:
    return Traced(tape, np.full(shape, lift(tape, fill_value).slots)).astype(dtype)


@rule("zeros_like empty_like ones_like full_like")
def _like(tape: Tape, function: Any, array: Any, *args: Any, **kwargs: Any) -> Any:
    array, value = lift(tape, array), float(function is np.ones_like)
    if function is np.full_like:
        value, *args = args or (kwargs["fill_value"],)  # type: ignore[assignment]
    dtype = args[0] if args else kwargs.get("dtype") or array.dtype
    return _full(tape, None, kwargs.get("shape", array.shape), value, dtype)


@rule("where")
def _where(tape: Tape, _: Any, condition: Any, *choices: Any) -> Traced:
    if not choices:
        raise Untraceable("it selects by a varying mask; use np.where(mask, a, b)")
    if varies(condition):
        return elementwise(tape, "where", condition, *choices)
    return Traced(tape, np.where(untraced(condition), *(lift(tape, x).slots for x in choices)))


@rule("select")
def _select(tape: Tape, _: Any, condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = _where(tape, None, condition, choice, default)
    return default


@rule("piecewise")
def _piecewise(tape: Tape, _: Any, x: Any, condlist: Any, funclist: Any) -> Any:
    x = lift(tape, x)
    pieces = [piece(x) if callable(piece) else piece for piece in funclist]
    result = (pieces[-1] if len(pieces) > len(condlist) else 0.0) + 0 * x
    for condition, piece in zip(condlist, pieces, strict=False):
        result = _where(tape, None, condition, piece, result)
    return result


@rule("searchsorted")
def search_sorted(tape: Tape, _: Any, a: Any, v: Any, side: str = "left") -> Any:
    """Places among constant knots, as numbers that can index a constant table."""
    v, knots = lift(tape, v), lift(tape, a).known("it searches among varying values")
    knots = knots if side == "right" else np.nextafter(knots, np.inf)
    return _record("searchsorted", v.shape, v.ravel(), lift(tape, knots))


@rule("clip")
def _clip(tape: Tape, _: Any, a: Any, a_min: Any = None, a_max: Any = None, **named: Any) -> Any:
    low, high, clipped = named.get("min", a_min), named.get("max", a_max), lift(tape, a)
    clipped = clipped if low is None else np.maximum(clipped, low)
    return np.minimum(clipped, np.inf if high is None else high, out=named.get("out"))


def _reduce(name: str, array: Traced, axis: Any = None, keepdims: bool = False, **more: Any) -> Any:
    if more.get("out") is not None or more.keys() - {"dtype", "out"}:
        raise Untraceable(f"it calls {name} with `{'`, `'.join(more)}`")
    axes = range(array.ndim) if axis is None else np.atleast_1d(axis) % array.ndim
    kept = tuple(size for at, size in enumerate(array.shape) if at not in axes)
    if array.size == 0 or array.is_constant:
        return getattr(np, name)(untraced(array), axis, keepdims=keepdims)
    moved = np.moveaxis(array.slots, list(axes), range(-len(axes), 0))
    rows = Traced(array.tape, moved.reshape(*kept, -1))
    if name == "prod" or rows.shape[-1] <= LONGEST_WRITTEN_SUM:
        pair: Any = {"sum": np.add, "prod": np.multiply, "max": np.maximum, "min": np.minimum}[name]
        result = functools.reduce(pair, (rows[..., at] for at in range(rows.shape[-1])))
    else:
        result = _record(name, kept, rows)
    return np.expand_dims(lift(array.tape, result), tuple(axes)) if keepdims else result


@rule("sum prod max min amax amin")
def _reduction(tape: Tape, function: Any, array: Any, axis: Any = None, **kwargs: Any) -> Any:
    return _reduce(function.__name__.removeprefix("a"), lift(tape, array), axis, **kwargs)


@rule("any all")
def _any_or_all(tape: Tape, function: Any, array: Any, *args: Any, **kwargs: Any) -> Any:
    return (
        _reduce("max" if function is np.any else "min", lift(tape, array) != 0, *args, **kwargs) > 0
    )


@rule("mean")
def _mean(tape: Tape, _: Any, array: Any, *args: Any, **kwargs: Any) -> Any:
    array = lift(tape, array)
    total = _reduce("sum", array, *args, **kwargs)
    return total / (array.size // total.size)


@rule("average")
def _average(tape: Tape, _: Any, a: Any, axis: Any = None, weights: Any = None) -> Any:
    a = lift(tape, a)
    if weights is None:
        return np.mean(a, axis)
    return np.sum(a * weights, axis) / np.sum(lift(tape, weights) + 0 * a, axis)


@rule("var std")
def _spread(tape: Tape, function: Any, a: Any, axis: Any = None, ddof: int = 0, **kw: Any) -> Any:
    a = lift(tape, a)
    total = np.sum((a - np.mean(a, axis, keepdims=True)) ** 2, axis, **kw)
    variance = total / (a.size // total.size - ddof)
    return variance if function is np.var else np.sqrt(variance)


@rule("norm")
def _norm(tape: Tape, _: Any, x: Any, ord: Any = None, axis: Any = None, **kwargs: Any) -> Any:
    x = lift(tape, x)
    if ord is not None and (x.ndim if axis is None else np.size(axis)) != 1:
        raise Untraceable("it takes the norm of a matrix")
    if ord in (None, 2):
        return np.sqrt(np.sum(x * x, axis, **kwargs))
    if ord == np.inf:
        return np.max(abs(x), axis, **kwargs)
    return np.sum(abs(x) ** ord, axis, **kwargs) ** (1 / ord)


@rule("cumsum")
def _cumsum(tape: Tape, _: Any, array: Any, axis: Any = None) -> Any:
    array, axis = (lift(tape, array).ravel(), 0) if axis is None else (lift(tape, array), axis)
    last = array.swapaxes(axis, -1)
    return _record("cumsum", last.shape, last).swapaxes(axis, -1)


@rule("diff")
def _diff(tape: Tape, _: Any, a: Any, n: int = 1, axis: int = -1, **ends: Any) -> Any:
    a = lift(tape, a).swapaxes(axis, 0)

    def end(name: str) -> list[Any]:
        if name not in ends:
            return []
        given = lift(tape, ends[name])
        return [given.swapaxes(axis, 0) if given.ndim else np.broadcast_to(given, a[:1].shape)]

    a = np.concatenate([*end("prepend"), a, *end("append")])
    for _ in range(n):
        a = a[1:] - a[:-1]
    return a.swapaxes(axis, 0)


@rule("interp")
def _interp(
    tape: Tape,
    _: Any,
    x: Any,
    xp: Any,
    fp: Any,
    left: Any = None,
    right: Any = None,
    period: Any = None,
) -> Any:
    x, values = lift(tape, x), lift(tape, fp)
    knots = lift(tape, xp).known("it interpolates between varying points")
    if period is not None:
        order = np.argsort(knots % period)
        x, knots, values = (
            x % period,
            (knots % period)[order],
            values[np.r_[order[-1], order, order[0]]],
        )
        knots = np.r_[knots[-1] - period, knots, knots[0] + period]
    if values.is_constant:
        result: Any = _record("interp", x.shape, x.ravel(), lift(tape, knots), values)
    else:
        shares = np.clip((x[..., None] - knots[:-1]) / np.diff(knots), 0, 1)
        result = values[0] + np.sum(shares * np.diff(values), -1)
    result = result if left is None else np.where(x < knots[0], left, result)
    return result if right is None else np.where(x > knots[-1], right, result)


@rule("matmul dot")
def _matmul(tape: Tape, function: Any, left: Any, right: Any) -> Any:
    left, right = lift(tape, left), lift(tape, right)
    if 0 in (left.ndim, right.ndim):
        return left * right
    shape = function(np.zeros(left.shape), np.zeros(right.shape)).shape
    if right.ndim > 2:
        return lift(tape, function(untraced(left), untraced(right)))
    if right.ndim == 1 and left.is_constant:
        return times_matrix(left.known("").reshape(-1, len(right)), right).reshape(shape)
    rows, columns = left.reshape(-1, len(right)), right.reshape(len(right), -1)
    if len(right) <= LONGEST_WRITTEN_SUM:
        return np.sum(rows[:, None] * columns.T, -1).reshape(shape)
    return _record("matmul", shape, rows, columns)


def times_matrix(matrix: np.ndarray, vector: Traced) -> Traced:
    """A constant matrix times a vector, as a stencil if each row has few entries."""
    tape, width = vector.tape, max(1, int(np.count_nonzero(matrix, 1).max()))
    if width > WIDEST_STENCIL:
        return _record("matmul", (len(matrix),), lift(tape, matrix), vector[:, None])
    # Ordered by distance round a ring, so that the terms of a banded matrix are slices or rolls.
    size, rows = len(vector), np.arange(len(matrix))[:, None]
    distance = (np.arange(size) - rows + size // 2) % size
    columns = np.argsort(np.where(matrix != 0, distance, size + distance), 1)[:, :width]
    weights = np.take_along_axis(matrix, columns, 1)
    return functools.reduce(
        operator.add, (weights[:, k] * vector[columns[:, k]] for k in range(width))
    )


@rule("outer")
def _outer(tape: Tape, _: Any, left: Any, right: Any) -> Any:
    return lift(tape, left).reshape(-1, 1) * lift(tape, right).ravel()


@rule("cross")
def _cross(tape: Tape, _: Any, left: Any, right: Any) -> Any:
    left, right, ahead, behind = lift(tape, left), lift(tape, right), [1, 2, 0], [2, 0, 1]
    return left[..., ahead] * right[..., behind] - left[..., behind] * right[..., ahead]


@rule("solve")
def _solve(tape: Tape, _: Any, matrix: Any, right: Any) -> Any:
    matrix, right = lift(tape, matrix), lift(tape, right)
    if matrix.is_constant:
        return np.linalg.inv(matrix) @ right
    if matrix.ndim != 2:
        raise Untraceable("it solves a stack of linear systems")
    return _record("solve", right.shape, matrix, right.reshape(len(right), -1))


@rule("inv")
def _inverse(tape: Tape, _: Any, matrix: Any) -> Any:
    return _solve(tape, None, matrix, np.eye(len(matrix)))


@rule(
    "gradient convolve correlate trapezoid laplace convolve1d correlate1d convolve2d "
    "gaussian_filter gaussian_filter1d uniform_filter uniform_filter1d dct idct dst idst"
)
def linear(tape: Tape, function: Any, array: Any, *args: Any, **kwargs: Any) -> Any:
    """A function that is linear in its first argument, by the matrix that it amounts to."""
    array = lift(tape, array)
    if varies((args, kwargs)) or array.size**2 > LARGEST_MATRIX:
        raise Untraceable(f"it calls {function.__name__} on two varying arrays, or on a large one")
    args, kwargs = untraced(args), untraced(kwargs)
    offset = np.asarray(function(np.zeros(array.shape), *args, **kwargs))
    units = np.eye(array.size).reshape(-1, *array.shape)
    matrix = np.stack([np.ravel(function(unit, *args, **kwargs) - offset) for unit in units], 1)
    return times_matrix(matrix, array.ravel()).reshape(offset.shape) + offset


@rule("real")
def _real(tape: Tape, _: Any, array: Any) -> Any:
    return lift(tape, array)


@rule("isscalar")
def _is_scalar(tape: Tape, _: Any, value: Any) -> bool:
    return isinstance(value, Traced) and value.ndim == 0


@rule("round around")
def _round(tape: Tape, _: Any, array: Any, decimals: int = 0) -> Any:
    return np.rint(lift(tape, array) * 10.0**decimals) / 10.0**decimals


@rule("nan_to_num")
def _nan_to_num(tape: Tape, _: Any, array: Any, nan: float = 0.0) -> Any:
    array, largest = lift(tape, array), np.finfo(float).max
    return np.where(np.isnan(array), nan, np.clip(array, -largest, largest))


@rule("sinc")
def _sinc(tape: Tape, _: Any, x: Any) -> Any:
    angle = math.pi * lift(tape, x)
    return np.where(angle == 0, 1.0, np.sin(angle) / angle)


def _each_pair(ufunc: Any, left: Traced, right: Traced) -> Any:
    return ufunc(left.reshape(left.shape + (1,) * right.ndim), right)


RULES.update(
    {
        f"{u.__name__}.outer": functools.partial(_each_pair, u)
        for u in (np.add, np.subtract, np.multiply)
    }
)
RULES.update(
    {
        f"{ufunc}.reduce": functools.partial(_reduce, name, axis=0)
        for ufunc, name in [
            ("add", "sum"),
            ("multiply", "prod"),
            ("maximum", "max"),
            ("minimum", "min"),
        ]
    }
)
