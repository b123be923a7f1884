"""NumPy versions of the models, and the fixed inputs of the reference values."""

import numpy as np

SITES = np.arange(36)
STATE = 2 + 4 * np.sin(2 * np.pi * 5 * SITES / 36) + np.cos(2 * np.pi * 7 * SITES / 36)
FAST = 0.3 * np.sin(2 * np.pi * 47 * np.arange(360) / 360)
WEIGHTS = 0.1 * np.sin(np.arange(113) + 1.0)


def lorenz96(x, forcing=8.0):
    return np.roll(x, 1, -1) * (np.roll(x, -1, -1) - np.roll(x, 2, -1)) - x + forcing


def lorenz63(x, sigma=10.0, rho=28.0, beta=8 / 3):
    a, b, c = np.moveaxis(x, -1, 0)
    return np.stack([sigma * (b - a), a * (rho - c) - b, a * b - beta * c], -1)


def rk4(tendency, x, dt, steps=1):
    for _ in range(steps):
        k1 = tendency(x)
        k2 = tendency(x + dt / 2 * k1)
        k3 = tendency(x + dt / 2 * k2)
        k4 = tendency(x + dt * k3)
        x = x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    return x


def run(tendency, x, dt, times, steps=1, spin_up=0):
    states = [rk4(tendency, x, dt, spin_up)]
    for _ in range(times - 1):
        states.append(rk4(tendency, states[-1], dt, steps))
    return np.array(states)


def central_differences(function, point, step=1e-6):
    """The Jacobian, with the inputs along the last axis."""
    moves = step * np.eye(point.size).reshape(-1, *point.shape)
    return np.stack([(function(point + m) - function(point - m)) / (2 * step) for m in moves], -1)
