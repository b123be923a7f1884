"""The TensorFlow form of each operation that a tape can hold. Truth values are 0 and 1."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from tfhybrid.backend import Tensor, tf
from tfhybrid.dynamics.implicit import invert


def _tf(name: str) -> Callable[..., Tensor]:
    return lambda *operands: getattr(tf.math, name)(*operands)


def _test(name: str) -> Callable[..., Tensor]:
    return lambda *operands: tf.cast(_tf(name)(*operands), operands[0].dtype)


def _where(condition: Tensor, one: Tensor, other: Tensor) -> Tensor:
    return tf.where(tf.not_equal(condition, 0), one, other)


def _flat(function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    return lambda x: tf.stop_gradient(function(x))


def _truncate(x: Tensor) -> Tensor:
    return tf.stop_gradient(tf.sign(x) * tf.floor(tf.abs(x)))


_SAME = "add subtract multiply divide negative square sqrt exp expm1 log log1p sin cos tan"
_SAME += " sinh cosh tanh reciprocal erf erfc"
TESTS: dict[str, Any] = {
    name: _test(name) for name in ("less", "less_equal", "greater", "greater_equal")
} | {
    "equal": _test("equal"),
    "not_equal": _test("not_equal"),
    "isnan": _test("is_nan"),
    "isinf": _test("is_inf"),
    "isfinite": _test("is_finite"),
    "logical_not": lambda x: tf.cast(tf.equal(x, 0), x.dtype),
    "logical_and": lambda x, y: tf.cast(tf.not_equal(x, 0) & tf.not_equal(y, 0), x.dtype),
    "logical_or": lambda x, y: tf.cast(tf.not_equal(x, 0) | tf.not_equal(y, 0), x.dtype),
    "logical_xor": lambda x, y: tf.cast(tf.not_equal(x, 0) ^ tf.not_equal(y, 0), x.dtype),
}
# These may jump as the time passes a value.
JUMPS: dict[str, Callable[..., Tensor]] = {
    **TESTS,
    **{name: _flat(_tf(name)) for name in ("floor", "ceil", "rint", "sign")},
    "trunc": _truncate,
    "remainder": lambda x, y: x - y * tf.stop_gradient(tf.floor(x / y)),
    "fmod": lambda x, y: x - y * _truncate(x / y),
    "floor_divide": lambda x, y: tf.stop_gradient(tf.floor(x / y)),
    "heaviside": lambda x, at_zero: tf.where(tf.equal(x, 0), at_zero, tf.cast(x > 0, x.dtype)),
}
# These drop some values, which may then be NaN or have an infinite slope.
CHOICES: dict[str, Callable[..., Tensor]] = {
    "where": _where,
    "maximum": _tf("maximum"),
    "minimum": _tf("minimum"),
    "fmax": lambda x, y: tf.where((x > y) | tf.math.is_nan(y), x, y),
    "fmin": lambda x, y: tf.where((x < y) | tf.math.is_nan(y), x, y),
}
# By the names of NumPy's and SciPy's ufuncs.
ELEMENTWISE: dict[str, Callable[..., Tensor]] = {
    **{name: _tf(name) for name in _SAME.split()},
    **{f"arc{name}": _tf(f"a{name}") for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **JUMPS,
    **CHOICES,
    "arctan2": _tf("atan2"),
    "absolute": _tf("abs"),
    "power": _tf("pow"),
    "expit": _tf("sigmoid"),
    "gammaln": _tf("lgamma"),
    "cbrt": lambda x: tf.sign(x) * tf.abs(x) ** (1 / 3),
    "copysign": lambda x, y: tf.where(y < 0, -tf.abs(x), tf.abs(x)),
    "logaddexp": lambda x, y: x + tf.math.softplus(y - x),
}
# Ufuncs that are written in terms of others.
COMPOSED: dict[str, Callable[..., Any]] = {
    "positive": lambda x: x * 1,
    "conjugate": lambda x: x * 1,
    "fabs": np.absolute,
    "float_power": np.power,
    "log2": lambda x: np.log(x) / math.log(2),
    "log10": lambda x: np.log(x) / math.log(10),
    "exp2": lambda x: np.exp(x * math.log(2)),
    "hypot": lambda x, y: np.sqrt(x * x + y * y),
    "logit": lambda x: np.log(x / (1 - x)),
    "exprel": lambda x: np.where(x == 0, 1.0, np.expm1(x) / x),
    "bitwise_and": np.logical_and,
    "bitwise_or": np.logical_or,
    "bitwise_xor": np.logical_xor,
    "invert": np.logical_not,
    **dict.fromkeys(("deg2rad", "radians"), lambda x: x * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda x: x * (180 / math.pi)),
}
SINGULAR = frozenset(
    [
        "sqrt",
        "cbrt",
        "log",
        "log1p",
        "power",
        "divide",
        "reciprocal",
        "exp",
        "arcsin",
        "arccos",
        "arccosh",
        "arctanh",
    ]
)


def guarded(name: str, *operands: Tensor) -> Tensor:
    """A singular operation, with a slope of zero where its value or its slope is not finite.

    In `np.where(x > 0, np.sqrt(x), 0)` the gradient would otherwise be 0 times NaN.
    """
    function = ELEMENTWISE[name]
    plain = tf.stop_gradient(function(*map(tf.stop_gradient, operands)))
    sound = tf.math.is_finite(plain)
    if name in ("sqrt", "cbrt", "power"):
        sound &= tf.not_equal(operands[0], 0) | (name == "power" and operands[-1] >= 1)
    harmless = tf.constant(2.0 if name == "arccosh" else 0.5, plain.dtype)
    return tf.where(sound, function(*(tf.where(sound, x, harmless) for x in operands)), plain)


def _product(left: Tensor, right: Tensor) -> Tensor:
    # XLA keeps a loop in one piece of machine code only if it holds no matrix product.
    if left.shape[-2] == 1:
        return tf.reduce_sum(left[..., 0, :, None] * right, -2, keepdims=True)
    if right.shape[-1] == 1:
        return tf.reduce_sum(left * right[..., None, :, 0], -1, keepdims=True)
    return tf.matmul(left, right)


def _solve(matrix: Tensor, right: Tensor) -> Tensor:
    """One step of iterative refinement carries the exact first derivatives."""
    inverse = invert(matrix)
    first = tf.stop_gradient(_product(inverse, right))
    return first + _product(inverse, right - _product(matrix, first))


def _interpolate(x: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    """`np.interp` of x [..., k], for constant knots and values [m]."""
    left = tf.maximum(_count_below(x, knots) - 1, 0)
    knots, values = tf.get_static_value(knots), tf.get_static_value(values)
    widths = np.diff(knots)
    slopes = np.r_[np.diff(values) / np.where(widths > 0, widths, np.inf), 0.0]
    beyond = tf.maximum(x - tf.gather(knots, left), 0)
    return tf.gather(values, left) + tf.gather(slopes, left) * beyond


def _count_below(x: Tensor, knots: Tensor) -> Tensor:
    """How many of the constant, rising knots [m] are at most each of x [..., k]."""
    flat = tf.reshape(tf.stop_gradient(x), [-1])
    count = tf.searchsorted(tf.constant(tf.get_static_value(knots)), flat, "right")
    return tf.ensure_shape(tf.reshape(count, tf.shape(x)), x.shape)


def _look_up(index: Tensor, table: Tensor) -> Tensor:
    """`table[index]` for a constant table [m], and NaN where NumPy would raise an error."""
    values, index = tf.get_static_value(table), tf.stop_gradient(index)
    inside = (index >= -len(values)) & (index < len(values))
    place = tf.cast(tf.where(inside, index, tf.zeros_like(index)), tf.int32) % len(values)
    return tf.where(inside, tf.gather(values, place), tf.constant(np.nan, index.dtype))


# These take operands in their recorded shapes, after any leading axes of the batch.
SHAPED: dict[str, Callable[..., Tensor]] = {
    "sum": lambda x: tf.reduce_sum(x, -1),
    "max": lambda x: tf.reduce_max(x, -1),
    "min": lambda x: tf.reduce_min(x, -1),
    "cumsum": lambda x: tf.cumsum(x, x.shape.rank - 1),
    "matmul": _product,
    "solve": _solve,
    "interp": _interpolate,
    "searchsorted": lambda x, knots: tf.cast(_count_below(x, knots), x.dtype),
    "look up": _look_up,
}
