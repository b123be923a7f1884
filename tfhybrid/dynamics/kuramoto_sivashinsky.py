"""The Kuramoto-Sivashinsky equation: stiff, chaotic and one-dimensional."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping

import numpy as np
import scipy.linalg

from tfhybrid.backend import Tensor, tf
from tfhybrid.dynamics import fourier
from tfhybrid.dynamics.physics import Physics
from tfhybrid.errors import InputError


def _growth_rates(k: np.ndarray, parameters: Mapping[str, float]) -> np.ndarray:
    return parameters["anti_diffusion"] * k**2 - parameters["hyper_diffusion"] * k**4


def _tendency(
    k: np.ndarray,
    u: Tensor,
    advection: float = 1.0,
    anti_diffusion: float = 1.0,
    hyper_diffusion: float = 1.0,
) -> Tensor:
    flux = -0.5 * advection * u * u
    if k.size > fourier.LARGEST_DENSE_AXIS:
        zero = tf.zeros_like(u)
        rates = tf.convert_to_tensor(anti_diffusion * k**2 - hyper_diffusion * k**4, u.dtype)
        modes = tf.signal.fft(tf.complex(u, zero)) * tf.complex(rates, tf.zeros_like(rates))
        modes += tf.signal.fft(tf.complex(flux, zero)) * (1j * k)
        return tf.math.real(tf.signal.ifft(modes))

    def apply(symbol: np.ndarray, field: Tensor) -> Tensor:
        return fourier.along_axis(scipy.linalg.circulant(np.fft.ifft(symbol).real), field, -1)

    if tf.is_tensor(anti_diffusion) or tf.is_tensor(hyper_diffusion):
        linear = anti_diffusion * apply(k**2, u) - hyper_diffusion * apply(k**4, u)
    else:
        linear = apply(anti_diffusion * k**2 - hyper_diffusion * k**4, u)
    return linear + apply(1j * k, flux)


def kuramoto_sivashinsky(sites: int = 128, length: float = 32 * math.pi) -> Physics:
    """u_t = -advection u u_x - anti_diffusion u_xx - hyper_diffusion u_xxxx, on a ring.

    Derivatives are spectral. Advection is in flux form, (u²/2)_x, so the mean is conserved.
    """
    if sites < 4 or not 0 < length < math.inf:
        raise InputError(
            f"kuramoto-sivashinsky needs at least 4 sites and a positive length, not {sites} and "
            f"{length:g}. Check the file's columns, or give sites and length with `set=`."
        )

    def initial(generator: np.random.Generator) -> np.ndarray:
        noise = generator.normal(size=sites)
        return noise - noise.mean()

    k = fourier.wavenumbers(sites, length)
    return Physics(
        functools.partial(_tendency, k),
        dt=0.25,
        shape=(sites,),
        periodic=(True,),
        grid={"x": np.arange(sites) * length / sites},
        scheme="etdrk4",
        stiff_rates=functools.partial(_growth_rates, k),
        initial=initial,
        spin_up=200.0,
    )
