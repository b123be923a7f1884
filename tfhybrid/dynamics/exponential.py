"""ETDRK4 (Cox and Matthews 2002), which integrates stiff linear terms exactly."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from tfhybrid.backend import Tensor, tf
from tfhybrid.dynamics.fourier import hartley, mirrored
from tfhybrid.dynamics.schemes import Registers, Scheme, pick
from tfhybrid.dynamics.shapes import reshape_tail
from tfhybrid.errors import InputError, blame_user_code

if TYPE_CHECKING:
    from tfhybrid.dynamics.physics import Physics

# Below this size of argument the closed forms of the phi-functions cancel, and a series is used.
SERIES_RADIUS = 0.5
SERIES_TERMS = 12


def exponential_scheme(physics: Physics) -> Scheme:
    """ETDRK4 for a model that states its `stiff_rates`."""
    if (given := physics.stiff_rates) is None:
        raise InputError(f"etdrk4 needs `stiff_rates`, which {physics.name} lacks. Use rk4.")
    if not all(physics.periodic):
        raise InputError(f"etdrk4 needs a periodic grid, and {physics.name}'s is not. Use rk4.")
    with blame_user_code(physics.name):
        rates = given(physics.parameters) if callable(given) else given
    return ExponentialRungeKutta(rates, physics.state_shape, len(physics.periodic))


class ExponentialRungeKutta(Scheme):
    """ETDRK4 for dx/dt = f(x), where f includes a stiff part L x, diagonal in Fourier space.

    It is written for the stages' departures d from the start x of the step, which takes one
    transform each way per stage. With g_i = f(x + d_i) - L d_i and Q = (h/2) φ1(hL/2):

        d_0 = 0,    d_1 = Q g_0,    d_2 = Q g_1,    d_3 = L Q² g_0 + 2 Q g_2
        x' = x + h [(φ1 - 3 φ2 + 4 φ3) g_0 + (2 φ2 - 4 φ3) (g_1 + g_2) + (4 φ3 - φ2) g_3]

    The last line's φ are at hL. The order is four whatever L is: only stability asks that L be
    near the true stiff part. The registers are x + d, x and, as Fourier modes, d, L Q² g_0 and the
    sum so far.

    Args:
        stiff_rates: The diagonal of L, laid out as by `numpy.fft.fftn` over the grid axes, for all
            variables alike or for each. Without a grid, one rate for each value of the state.
        shape: The shape of one state.
        grid_axes: How many of the last axes of `shape` are the periodic grid.
    """

    offsets = (0.0, 0.5, 0.5, 1.0)

    def __init__(self, stiff_rates: np.ndarray, shape: tuple[int, ...], grid_axes: int) -> None:
        rates = _checked_rates(stiff_rates, shape, grid_axes)
        self._shape, self._grid_axes, self._rates = tuple(shape), grid_axes, rates.ravel()
        self._separable = all(_is_even(rates, axis) for axis in range(-grid_axes, 0))

    def begin(self, state: Tensor) -> Registers:
        zero = tf.zeros_like(state)
        return state, state, zero, zero, zero

    def combine(
        self, registers: Registers, slope: Tensor, stage: Tensor, size: Tensor
    ) -> Registers:
        def by_stage(*table: float) -> Tensor:
            return pick(table, stage, slope.dtype)

        _, start, departure, kept, total = registers
        rates = tf.constant(self._rates, slope.dtype)
        half_phi1, phi1, phi2, phi3 = phi_functions(size * rates)
        reach = size / 2 * half_phi1
        weight = size * (
            by_stage(1, 0, 0, 0) * phi1
            + by_stage(-3, 2, 2, -1) * phi2
            + by_stage(4, -4, -4, 4) * phi3
        )
        forcing = self._transform(slope) - rates * departure
        total = total + weight * forcing
        departure = (
            (by_stage(1, 1, 2, 0) * reach) * forcing
            + by_stage(0, 0, 1, 0) * kept
            + by_stage(0, 0, 0, 1) * total
        )
        kept = kept + (by_stage(1, 0, 0, 0) * rates * reach * reach) * forcing
        return start + self._transform(departure), start, departure, kept, total

    def _transform(self, flat: Tensor) -> Tensor:
        """From grid points to modes, or back."""
        if not self._grid_axes:
            return flat
        modes = hartley(reshape_tail(flat, 1, self._shape), self._grid_axes, self._separable)
        return reshape_tail(modes, len(self._shape), (self._rates.size,))


def phi_functions(z: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """φ1(z/2), φ1(z), φ2(z) and φ3(z), where φk(z) = Σ z^j / (j + k)!.

    They are computed at z/2 and doubled, by sums of positive terms, so one exponential serves all.
    """
    half = z / 2
    small = tf.abs(half) < SERIES_RADIUS
    series = tf.zeros_like(z)
    for power in reversed(range(SERIES_TERMS)):
        series = series * half + 1 / math.factorial(power + 3)
    growth, inverse = tf.exp(half), 1 / tf.where(small, tf.ones_like(z), half)
    phi1 = tf.where(small, 1 + half * (0.5 + half * series), (growth - 1) * inverse)
    phi2 = tf.where(small, 0.5 + half * series, (phi1 - 1) * inverse)
    phi3 = tf.where(small, series, (phi2 - 0.5) * inverse)
    return (
        phi1,
        (growth + 1) * phi1 / 2,
        (phi1 * phi1 + 2 * phi2) / 4,
        ((growth + 1) * phi3 + phi2 + phi1 / 2) / 8,
    )


def _is_even(rates: np.ndarray, axes: int | tuple[int, ...]) -> bool:
    return np.allclose(rates, mirrored(rates, axes), rtol=1e-9, atol=1e-12 * np.abs(rates).max())


def _checked_rates(given: np.ndarray, shape: tuple[int, ...], grid_axes: int) -> np.ndarray:
    if grid_axes > 3:
        raise InputError(f"etdrk4 serves up to three grid axes, not {grid_axes}. Use rk4.")
    try:
        rates = np.broadcast_to(np.asarray(given, complex), shape)
    except (TypeError, ValueError):
        raise InputError(
            f"`stiff_rates` has the shape {np.shape(given)} but the state has {shape}. Give one "
            "number for each mode of numpy.fft.fftn (not rfftn)."
        ) from None
    if not np.isfinite(rates).all():
        raise InputError("`stiff_rates` holds NaN or infinity. Check for a division at k = 0.")
    if np.abs(rates.imag).max() > 1e-12 * np.abs(rates).max():
        raise InputError(
            "`stiff_rates` must be real: etdrk4 treats damping exactly, but not dispersion or "
            "advection. Give the real part; the rest stays in the tendency."
        )
    if grid_axes and not _is_even(rates.real, tuple(range(-grid_axes, 0))):
        raise InputError(
            "`stiff_rates` differs between the wavenumbers k and -k, so it would make a real "
            "state complex. Lay it out as numpy.fft.fftfreq does."
        )
    return rates.real
