"""Models as people write them for SciPy, for DAPPER and in textbooks."""

import math
from math import cos, sin

import numpy as np
import scipy.ndimage
import scipy.sparse
from numpy import array, zeros
from scipy.fftpack import diff as spectral_derivative
from scipy.interpolate import CubicSpline, interp1d
from scipy.optimize import brentq
from scipy.special import expit, j1


def lotka_volterra(t, z, a, b, c, d):
    x, y = z
    return [a * x - b * x * y, -c * y + d * x * y]


def pendulum(y, t, b, c):
    theta, omega = y
    dydt = [omega, -b * omega - c * np.sin(theta)]
    return dydt


def sir(y, t, N=1000, beta=0.2, gamma=0.1):
    S, I, R = y  # noqa: E741, RUF059
    return -beta * S * I / N, beta * S * I / N - gamma * I, gamma * I


def decay(t, y):
    return -0.5 * y


def logistic(t, y, r=1.0, capacity=5.0):
    return r * y[0] * (1 - y[0] / capacity)


def van_der_pol(t, y, mu=1.5):
    return np.array([y[1], mu * (1 - y[0] ** 2) * y[1] - y[0]], dtype=float)


def lorenz96_loop(x, t, N, F):
    d = np.zeros(N)
    for i in range(N):
        d[i] = (x[(i + 1) % N] - x[i - 2]) * x[i - 1] - x[i] + F
    return d


def shift(x, n):
    return np.roll(x, -n, axis=-1)


Force = 8.0


def lorenz96(x):
    return (shift(x, 1) - shift(x, -2)) * shift(x, -1) - x + Force


def lorenz63(x):
    x, y, z = x.T
    return np.asarray([10 * (y - x), 28 * x - y - x * z, x * y - 8 / 3 * z]).T


def double_pendulum(t, state):
    dydx = np.zeros_like(state)
    dydx[0::2] = state[1::2]
    delta = state[2] - state[0]
    mass = array([[2, cos(delta)], [cos(delta), 1]])
    forces = [
        state[3] ** 2 * sin(delta) - 19.6 * sin(state[0]),
        -(state[1] ** 2) * sin(delta) - 9.8 * sin(state[2]),
    ]
    dydx[1], dydx[3] = np.linalg.solve(mass, forces)
    return dydx


def kepler(t, y):
    r = y[:3]
    drag = 0.01 * np.cross(y[3:], [0, 0, 1.0])
    return np.concatenate((y[3:], drag - r / np.linalg.norm(r) ** 3))


A = np.array([[-0.25, 0, 0.14], [0.25, -0.2, 0], [0, 0.2, -0.14]])


def compartments(t, y):
    return A @ y + 0.1 * A.T.dot(y)


def heat(t, u, kappa=0.3):
    dudt = np.empty(len(u))
    dudt[0] = dudt[-1] = 0
    dudt[1:-1] = kappa * (u[2:] - 2 * u[1:-1] + u[:-2])
    dudt[1:-1] -= 0.1 * np.diff(u)[:-1]
    return dudt


HOURS, OUTSIDE = [0, 0.5, 1, 2.0], [3.0, 8.0, 4.0, 5.0]


def room(t, T, tau=2.0):
    return (np.interp(t, HOURS, OUTSIDE) - T) / tau


def tanks(t, h):
    outflow = np.where(h > 0, 0.4 * np.sqrt(h), 0.0)
    return np.r_[0.2 - outflow[0], outflow[0] - outflow[1]]


def kuramoto(t, theta, K=1.2):
    omega = np.linspace(-1, 1, len(theta))
    return omega + K / theta.size * np.sum(np.sin(theta[None, :] - theta[:, None]), axis=1)


class HodgkinHuxley:
    g_Na, g_K = 120.0, 36.0

    def alpha_m(self, V):
        return 0.1 * (V + 40.0) / (1.0 - np.exp(-(V + 40.0) / 10.0))

    def current(self, t):
        return 10 * (t > 0.25) - 10 * (t > 0.75)

    def rhs(self, t, X):
        V, m, n = X
        ionic = self.g_Na * m**3 * 0.6 * (V - 50) + self.g_K * n**4 * (V + 77) + 0.3 * (V + 54.4)
        dm = self.alpha_m(V) * (1 - m) - 4 * np.exp(-(V + 65) / 18) * m
        return self.current(t) - ionic, dm, (expit((V + 53) / 15) - n) / 5


def duffing(t, y, delta=0.2):
    x, v = float(y[0]), float(y[1])
    return [v, x - math.pow(x, 3) - delta * v + 0.3 * math.cos(1.2 * math.pi * t)]


def infusion(t, y):
    if t < 0.5:
        rate = 2.0
    elif t >= 0.5:
        rate = 0.0
    return [rate - 3 * y[0] / (1 + max(y[0], 0)), y[0] - abs(y[1])]


def springs(w, t, p):
    x1, y1, x2, y2 = w
    k1, k2 = p
    return [y1, -k1 * x1 + k2 * (x2 - x1), y2, -k2 * (x2 - x1)]


def chemostat(t, y, params):
    S = y[0]
    X = y[1]
    growth = params["mu"] * S / (params["Ks"] + S)
    return np.hstack([0.1 * (2 - S) - growth * X, (growth - 0.1) * X])


def gray_scott(t, y):
    u, v = (part.reshape(4, 5) for part in np.split(y, 2))
    padded = np.pad(u, 1, mode="wrap")
    around = padded[2:, 1:-1] + padded[:-2, 1:-1] + np.roll(u, 1, 1) + np.roll(u, -1, 1)
    du = 0.2 * (around - 4 * u) - u * v * v + 0.04 * (1 - u)
    dv = 0.1 * scipy.ndimage.laplace(v, mode="wrap") + u * v * v - 0.1 * v
    return np.append(du.ravel(), dv.flatten())


def kdv(u, t, L=30.0):
    return -6 * u * spectral_derivative(u, period=30.0) - spectral_derivative(u, 3, 30.0) / L


LAPLACIAN = scipy.sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(12, 12)).tocsr()


def fisher(t, u):
    return LAPLACIAN @ u + u * (1 - u) - 0.1 * np.gradient(u, 0.5)


def bodies(t, y):
    position, velocity = y.reshape(2, 3, 2)
    acceleration = zeros((3, 2))
    for i in range(3):
        for j in range(3):
            if i != j:
                d = position[j] - position[i]
                acceleration[i] += d / (np.dot(d, d) + 0.1) ** 1.5
    return np.vstack([velocity, acceleration]).ravel()


WORK = np.zeros(4)


def replicator(t, x):
    payoff = np.einsum("ij,j->i", np.arange(16.0).reshape(4, 4) % 3, x)
    WORK[:] = x * (payoff - x.dot(payoff) / sum(x)) - 0.1 * np.clip(x - x.mean(), 0, None)
    WORK[x > 5] = 0
    return WORK


def burgers(t, u):
    k = 2j * np.pi * np.fft.rfftfreq(len(u))
    modes = np.fft.rfft(u)
    slope = np.fft.irfft(k * modes)
    return -u * slope + 0.2 * np.fft.ifft(-np.abs(np.fft.fftfreq(len(u))) * np.fft.fft(u)).real


def robertson(t, y, k1=0.04, k2=3e7, k3=1e4):
    return [
        -k1 * y[0] + k3 * y[1] * y[2],
        k1 * y[0] - k3 * y[1] * y[2] - k2 * y[1] ** 2,
        k2 * y[1] ** 2,
    ]


RAIN = interp1d([0, 0.5, 3], [0.0, 2.0, 1.0])


def reservoir(t, y, k=0.5):
    return RAIN(t) - k * y


def buffered(t, y, k=0.7):
    free = brentq(lambda c: c + c / (1 + c) - y[0], 0, 1e3, xtol=1e-15)
    return [-k * free, free - math.log(1 + y[1])]


def lmfit_kinetics(y, t, paras):
    k1, k2 = paras["k1"].value, paras["k2"].value
    return [-k1 * y[0], k1 * y[0] - k2 * y[1]]


def uptake(s, p):
    return p["vmax"] * s / (1 + s)


def handed_on(t, y, p):
    return [-uptake(y[0], p), p.get("gain") * uptake(y[0], p)]


def chain(t, c, k):
    rates = k * c
    return [-rates[0], rates[0] - rates[1]]


def with_defaults(t, y, p={"a": 1.0, "n": 2}):  # noqa: B006
    return [-p["a"] * y[i] for i in range(p["n"])]


def in_place(t, y, dydt):
    assert y[0] > -100, "out of range"
    dydt[0], dydt[1] = y[1], -y[0]


DAILY = np.sin(np.arange(40.0))
SMOOTH = CubicSpline(np.linspace(0, 4, 40), np.c_[DAILY, DAILY**2])
HELD = interp1d([0, 0.25, 0.75, 9], [1.0, 3.0, 0.0, 0.0], kind="previous")


def catchment(t, y):
    return SMOOTH(t) + np.array([DAILY[int(4 * t)], HELD(t)]) - y


def thresholds(t, y):
    dy, above = np.zeros_like(y), y > 5
    dy[above] = -0.01 * y[above] ** 2
    dy[~above] += 1 - y[~above]
    np.add.at(dy, [0, 0, 2], 0.1 * y)
    return dy


def rabi(t, y):
    change = -1j * np.array([[0, 1], [1, 0.5]]) @ (y[:2] + 1j * y[2:])
    return np.concatenate([change.real, change.imag])


def junction(t, y):
    return [y[1], -j1(y[0])]
