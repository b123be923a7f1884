"""Complex arrays and Fourier transforms, as spectral models use them, in real arithmetic."""

from __future__ import annotations

from typing import Any

import numpy as np

from tfhybrid.dynamics.numpy_models.arrays import Pair, Traced, lift, untraced
from tfhybrid.dynamics.numpy_models.functions import linear, rule
from tfhybrid.dynamics.numpy_models.tape import Tape, Untraceable


def _parts(tape: Tape, value: Any) -> tuple[Traced, Traced]:
    if isinstance(value, Pair):
        return value.real, value.imag
    if isinstance(value, Traced):
        return value, lift(tape, np.zeros(value.shape))
    return lift(tape, np.real(value)), lift(tape, np.imag(value))


@rule("complex")
def _arithmetic(tape: Tape, function: Any, *args: Any) -> Any:
    (a, b), (c, d) = _parts(tape, args[0]), _parts(tape, args[-1])
    match function.__name__:
        case "add" | "subtract":
            return Pair(function(a, c), function(b, d))
        case "negative":
            return Pair(-a, -b)
        case "multiply":
            return Pair(a * c - b * d, a * d + b * c)
        case "matmul" | "dot":
            return Pair(function(a, c) - function(b, d), function(a, d) + function(b, c))
        case "divide":
            return Pair((a * c + b * d) / (c * c + d * d), (b * c - a * d) / (c * c + d * d))
        case "conjugate":
            return Pair(a, -b)
        case "absolute":
            return np.hypot(a, b)
        case "exp":
            return Pair(np.exp(a) * np.cos(b), np.exp(a) * np.sin(b))
        case "real" | "imag" as name:
            return a if name == "real" else b
        case "angle":
            return np.arctan2(b, a)
        case "sum" | "mean" if len(args) == 1:
            return Pair(function(a), function(b))
    raise Untraceable(f"it calls {function.__name__} on complex numbers")


@rule("fft ifft rfft irfft fft2 ifft2 rfft2 irfft2 fftn ifftn rfftn irfftn")
def _transform(tape: Tape, function: Any, array: Any, *args: Any, **kwargs: Any) -> Any:
    args, kwargs = untraced(args), untraced(kwargs)
    is_pair = isinstance(array, Pair)

    def transform(parts: np.ndarray) -> np.ndarray:
        result = function(parts[0] + 1j * parts[1] if is_pair else parts[0], *args, **kwargs)
        return np.stack([result.real, result.imag] if np.iscomplexobj(result) else [result])

    transform.__name__ = function.__name__
    result = linear(tape, transform, [array.real, array.imag] if is_pair else [array])
    return Pair(*result) if len(result) == 2 else result[0]
