"""A function that is called as it is, with derivatives by finite differences."""

from __future__ import annotations

import functools
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from tfhybrid.backend import Tensor, tf
from tfhybrid.compiling.callbacks import call_python
from tfhybrid.dynamics.numpy_models.calling import PlainFunction
from tfhybrid.errors import InputError

LARGEST_STATE = 4096
# Minimisers pass the same states many times, so Jacobians are kept, up to so many values in all.
KEPT_VALUES = 2**23
# With more round-off than this, as in float32, only central differences are accurate enough.
NOISY = 1e-12


class Differenced:
    """A `PlainFunction` of tensors [..., n], with gradients in the state and the parameters.

    Args:
        fixed: Named values that may vary from call to call but are never differentiated.
    """

    def __init__(self, function: PlainFunction, fixed: Collection[str]) -> None:
        self.function, self._fixed = function, fixed
        kept = min(4096, max(2, KEPT_VALUES // function.size**2))
        self._jacobian = functools.lru_cache(kept)(self._jacobian_of_bytes)

    def __call__(self, states: Tensor, time: Tensor, named: Mapping[str, Any]) -> Tensor:
        size, width = self.function.size, len(self.function.keys) or self.function.size
        constants = {name: value for name, value in named.items() if not tf.is_tensor(value)}
        varying = [name for name in named if name not in constants]
        free = [name for name in varying if name not in self._fixed]
        names = (*free, *(name for name in varying if name in self._fixed))
        zero = tf.zeros_like(time)
        timed = time if self.function.signature.time else zero  # Equal rows can share a call.
        context = tf.stack([*(named[name] + zero for name in names), timed], -1)

        def settings(row: np.ndarray) -> tuple[float, dict[str, float]]:
            *values, time = row.tolist()
            return time, constants | dict(zip(names, values, strict=True))

        def values(states: np.ndarray, context: np.ndarray) -> np.ndarray:
            if states.ndim == 1:
                return self.function.many(states[None], *settings(context))[0]
            flat, context = states.reshape(-1, size), context.reshape(-1, len(names) + 1)
            results = np.empty((len(flat), width))
            alike: dict[bytes, list[int]] = {}
            for index, row in enumerate(context):
                alike.setdefault(row.tobytes(), []).append(index)
            for rows in alike.values():
                # A batch is padded with copies of its last state.
                fresh = np.r_[True, (np.diff(flat[rows], axis=0) != 0).any(1)]
                found = self.function.many(flat[rows][fresh], *settings(context[rows[0]]))
                results[rows] = found[np.cumsum(fresh) - 1]
            return results.reshape(*states.shape[:-1], width)

        def slopes(states: np.ndarray, context: np.ndarray) -> np.ndarray:
            found = []
            for state, row in zip(
                states.reshape(-1, size), context.reshape(-1, len(names) + 1), strict=True
            ):
                time, named = settings(row)
                found.append(self._jacobian(state.tobytes(), time, (*named.items(),), (*free,)))
            return np.reshape(found, (*states.shape[:-1], size + len(free), width))

        @tf.custom_gradient
        def call(states: Tensor, context: Tensor) -> Any:
            def pull_back(cotangent: Tensor) -> Any:
                self._require_differentiable()
                shape = [*states.shape[:-1], size + len(free), width]
                jacobian = call_python(slopes, [states, context], shape)
                # In TensorFlow operations, so that this can be transposed and batched in its turn.
                pulled = tf.reduce_sum(jacobian * tf.convert_to_tensor(cotangent)[..., None, :], -1)
                rest = tf.zeros_like(context[..., len(free) :])
                return pulled[..., :size], tf.concat([pulled[..., size:], rest], -1)

            return call_python(values, [states, context], [*states.shape[:-1], width]), pull_back

        return call(states, context)

    def _require_differentiable(self) -> None:
        function = self.function
        if function.size > LARGEST_STATE:
            raise InputError(
                f"{function.name} has {function.size:,} values, and finite differences serve up to "
                f"{LARGEST_STATE:,}. Give a tendency that can be traced, use `form='local'` on a "
                "grid, or learn from complete states with `snapshots=True` "
                "`correction='resolvent'`."
            )
        _ = function.round_off  # Measured now, where a fault can be raised plainly.

    def _jacobian_of_bytes(self, data: bytes, time: float, items: Any, free: Any) -> np.ndarray:
        return jacobian(self.function, np.frombuffer(data), time, dict(items), free)


def jacobian(
    function: PlainFunction, state: np.ndarray, time: float, named: dict[str, float], free: Any
) -> np.ndarray:
    """The derivatives [n + p, m] of a function in the state and in the parameters `free`.

    Each value moves in proportion to its size. One that is small beside the others may be small by
    nature or by chance, so it also takes a longer step. That one counts where the two agree to
    within the round-off of the shorter.
    """
    noise = max(function.round_off, 1e-7 * function.is_single_precision)
    central, size = noise > NOISY, len(state)
    share = noise ** (1 / 3) if central else noise**0.5
    usual = (0.3 if central else 1e-3) * (np.abs(state).max() or 1.0)
    small = np.flatnonzero((np.abs(state) < usual) & (state != 0))
    places = np.concatenate([np.arange(size), small])
    steps = share * np.concatenate([np.maximum(np.abs(state), usual), np.abs(state[small])])
    moves = np.zeros((len(places), size))
    moves[np.arange(len(places)), places] = steps
    results = function.many(np.concatenate([state[None], state + moves]), time, named)
    base, ahead = results[0], results[1:]

    def slope(ahead: np.ndarray, behind: Any, steps: Any) -> np.ndarray:
        """From both sides if the function is noisy, and from the other where one side fails."""
        forward = (ahead - base) / steps
        if not central and (np.isfinite(forward).all() or not np.isfinite(base).all()):
            return forward
        backward = (base - behind()) / steps
        both = np.where(np.isfinite(backward), (forward + backward) / 2, forward)
        return np.where(np.isfinite(forward), both, backward)

    def with_moved(name: str, step: float) -> np.ndarray:
        return function.many(state[None], time, named | {name: named[name] + step})

    with np.errstate(all="ignore"):
        rows = slope(ahead, lambda: function.many(state - moves, time, named), steps[:, None])
        rows, short = rows[:size], rows[size:]
        if len(small):
            terms = np.abs(base) + np.nansum(np.abs(state[:, None] * rows), 0)
            doubt = 10 * noise * terms / steps[size:, None]
            keep = (np.abs(rows[small] - short) <= doubt) | ~np.isfinite(short)
            rows[small] = np.where(keep, rows[small], short)
        for name in free:
            step = share * (abs(named[name]) or 1.0)
            behind = functools.partial(with_moved, name, -step)
            rows = np.concatenate([rows, slope(with_moved(name, step), behind, step)])
    return rows
