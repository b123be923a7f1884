"""Two-layer quasi-geostrophic flow on a doubly periodic beta plane (the Phillips model)."""

from __future__ import annotations

import functools
import math

import numpy as np

from tfhybrid.backend import Tensor, tf
from tfhybrid.dynamics.fourier import along_axis, hartley, wavenumbers
from tfhybrid.dynamics.physics import Physics
from tfhybrid.errors import InputError

UPPER, LOWER = np.eye(2)[:, :, None, None]


def _tendency(
    spacing: float,
    psi: Tensor,
    shear: float = 1.0,
    beta: float = 0.15,
    bottom_drag: float = 0.3,
    thermal_damping: float = 0.04,
    viscosity: float = 0.0,
    hyper_viscosity: float = 0.0,
    topography: float = 0.0,
    deformation_radius: float = 1.0,
) -> Tensor:
    """The tendency of the streamfunction [..., layer, y, x]."""
    # As matrix products the differences and their adjoint take half the time of padded slices.
    identity = np.eye(psi.shape[-1])
    ahead = np.roll(identity, 1, 1)
    first = (ahead - ahead.T) / (2 * spacing)
    second = (ahead + ahead.T - 2 * identity) / spacing**2
    d_dx, d_dy = (functools.partial(along_axis, first, axis=axis) for axis in (-1, -2))

    def laplacian(field: Tensor) -> Tensor:
        return along_axis(second, field, -1) + along_axis(second, field, -2)

    coupling = 0.5 / deformation_radius**2
    vorticity = laplacian(psi)
    stretching = coupling * (tf.reverse(psi, [-3]) - psi)
    pv = vorticity + stretching
    if _acts(topography):
        pv += topography * (LOWER * _mountains(psi.shape[-1]))
    psi_x, psi_y, pv_x, pv_y = d_dx(psi), d_dy(psi), d_dx(pv), d_dy(pv)
    # The mean of the Jacobian's three forms conserves energy and enstrophy (Arakawa 1966).
    jacobian = (
        (psi_x * pv_y - psi_y * pv_x)
        + d_dx(psi * pv_y - pv * psi_y)
        + d_dy(pv * psi_x - psi * pv_x)
    ) / 3
    pv_rate = -(
        jacobian
        + shear * UPPER * pv_x
        + (beta + coupling * shear * (UPPER - LOWER)) * psi_x
        + bottom_drag * LOWER * vorticity
    )
    if _acts(thermal_damping):
        pv_rate -= thermal_damping * stretching
    # Diffusion of potential vorticity commutes with the inversion, so it acts on psi directly.
    rate = _invert(pv_rate, spacing, coupling) - hyper_viscosity * laplacian(vorticity)
    if _acts(viscosity):
        rate += viscosity * vorticity
    # A layer's mean carries no flow, so nothing else would stop a correction's bias piling up.
    return rate - tf.reduce_mean(psi, [-2, -1], keepdims=True)


def _acts(parameter: float | Tensor) -> bool:
    """Whether a term needs computing. An estimated parameter is a tensor, and always does."""
    return tf.is_tensor(parameter) or parameter != 0


def _mountains(sites: int) -> np.ndarray:
    phase = 2 * np.pi * np.arange(sites) / sites
    return np.sin(phase)[:, None] * np.cos(2 * phase)


def _invert(pv: Tensor, spacing: float, coupling: float | Tensor) -> Tensor:
    """The streamfunction, with zero mean in each layer, that has this potential vorticity."""
    sites = pv.shape[-1]
    along = (2 * np.sin(wavenumbers(sites, sites) / 2) / spacing) ** 2
    k2 = along[:, None] + along
    k2[0, 0] = np.inf
    barotropic, baroclinic = -0.5 / k2, -0.5 / (2 * coupling + k2)
    modes = hartley(pv, 2)
    other = tf.reverse(modes, [-3])
    return hartley(modes * (baroclinic + barotropic) - other * (baroclinic - barotropic), 2)


def quasi_geostrophic(sites: int = 32, length: float = 32.0) -> Physics:
    """The streamfunctions ψ1, ψ2 of eddies in two equal layers, the upper one moving at `shear`.

    Lengths are in deformation radii and speeds in units of the default shear. With
    F = 1 / (2 deformation_radius²), U = shear and s1 = -s2 = F (ψ2 - ψ1):

        q1 = ∇²ψ1 + s1,    q2 = ∇²ψ2 + s2 + topography h
        ∂q1/∂t = -J(ψ1, q1) - U ∂q1/∂x - (beta + F U) ∂ψ1/∂x - thermal_damping s1 + D1
        ∂q2/∂t = -J(ψ2, q2) - (beta - F U) ∂ψ2/∂x - thermal_damping s2 - bottom_drag ∇²ψ2 + D2
        Di = (viscosity ∇² - hyper_viscosity ∇⁴) (∇²ψi + si)

    The state is ψ, not q: it is smooth, so that sparse points observe it well, and drag, damping
    and shear change its tendency within about a deformation radius, which a small stencil reaches.
    Second-order differences cap the advective frequency at 1/π of the spectral one: a long step.
    """
    if sites < 4 or not 0 < length < math.inf:
        raise InputError(
            f"quasi-geostrophic needs at least 4 sites and a positive length, not {sites} and "
            f"{length:g}. Check the file's grid, or give sites and length with `set=`."
        )
    spacing = length / sites

    def initial(generator: np.random.Generator) -> np.ndarray:
        noise = 0.1 * min(spacing, 1.0) * generator.normal(size=(2, sites, sites))
        return noise - noise.mean((1, 2), keepdims=True)

    points = spacing * np.arange(sites)
    return Physics(
        functools.partial(_tendency, spacing),
        # Finer grids resolve faster winds, so at first the step falls faster than the spacing.
        dt=min(0.5, 0.5 * spacing * max(spacing, 0.5)),
        shape=(2, sites, sites),
        variables=("upper", "lower"),
        parameters={"hyper_viscosity": 0.04 * spacing**3},
        periodic=(True, True),
        grid={"y": points, "x": points},
        initial=initial,
        spin_up=300.0,
    )
