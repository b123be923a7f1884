import numpy as np
import pytest
import tensorflow as tf
from scipy.integrate import solve_ivp

from tfhybrid import InputError, TendencyHybrid, build_physics
from tfhybrid.compiling.compilation import Compiled
from tfhybrid.dynamics.tangent import perturbations, sensitivities
from tfhybrid.dynamics.trajectory import Flow, Segments, integrate, regular_segments, trajectory

KS, QG = "kuramoto-sivashinsky", "quasi-geostrophic"
NOTHING = np.zeros(0)


def flow_of(physics, estimated=()):
    def slope(x, c, t):
        return physics.rate(x, t, {name: c[i] for i, name in enumerate(estimated)})

    return Flow(physics.make_scheme(), slope)


def integrator(physics):
    """(state, time, steps) -> the state that much later, compiled once."""

    def run(x, size, steps):
        segments = Segments(tf.zeros(1, tf.float64), size[None], steps[None])
        return integrate(flow_of(physics), x, tf.constant(NOTHING), segments)[1]

    compiled = Compiled(run)
    return lambda x, time, steps: compiled(x.ravel(), time / steps, steps).reshape(x.shape)


@pytest.fixture(scope="module")
def advance_ks():
    return integrator(build_physics(KS))


@pytest.fixture(scope="module")
def advance_qg():
    return integrator(build_physics(QG))


@pytest.mark.parametrize("sites", [64, 256])
def test_ks_modes_grow_at_their_linear_rates_with_any_hyper_diffusion(sites):
    physics = build_physics(KS, sites=sites, advection=0, anti_diffusion=0.8, hyper_diffusion=5)
    u = np.random.default_rng(0).normal(size=sites)
    k = np.arange(sites // 2 + 1) / 16
    expected = np.fft.irfft(np.fft.rfft(u) * np.exp(2 * (0.8 * k**2 - 5 * k**4)))
    np.testing.assert_allclose(TendencyHybrid(physics).forecast(u, 8)[-1], expected, atol=1e-9)


@pytest.mark.parametrize("sites", [33, 256])
def test_ks_tendency_of_a_sine(sites):
    settings = {"advection": 0.5, "anti_diffusion": 2, "hyper_diffusion": 3}
    physics = build_physics(KS, sites=sites, length=20 * np.pi, **settings)
    s, c = np.sin(0.7 * physics.grid["x"]), np.cos(0.7 * physics.grid["x"])
    expected = -0.5 * 0.7 * s * c + (2 * 0.7**2 - 3 * 0.7**4) * s
    np.testing.assert_allclose(physics(s), expected, atol=1e-9)


def test_ks_stays_bounded_and_keeps_its_mean(advance_ks):
    start = 0.3 + build_physics(KS).initial(np.random.default_rng(0))
    end = advance_ks(start, 2000.0, 8000)
    assert end.mean() == pytest.approx(0.3, abs=1e-9)
    assert 0.8 < end.std() < 1.8


def test_ks_converges_to_scipy_at_fourth_order(advance_ks):
    x, k = build_physics(KS).grid["x"], np.arange(65) / 16
    start = np.cos(x / 2) * (1 + np.sin(x / 16))

    def rate(_, u):
        return np.fft.irfft((k**2 - k**4) * np.fft.rfft(u) - 0.5j * k * np.fft.rfft(u * u))

    exact = solve_ivp(rate, (0, 2), start, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
    errors = np.array([np.abs(advance_ks(start, 2.0, n) - exact).max() for n in (64, 128, 256)])
    np.testing.assert_allclose(np.log2(errors[:-1] / errors[1:]), 4, atol=0.4)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        (KS, {"sites": 32, "length": 30}),
        pytest.param(KS, {"sites": 200}, marks=pytest.mark.slow),
        (QG, {"sites": 8, "length": 10}),
    ],
)
def test_derivatives_in_the_state_and_every_parameter_match_finite_differences(name, settings):
    physics = build_physics(name, **settings)
    flow, generator = flow_of(physics, tuple(physics.parameters)), np.random.default_rng(0)
    c = np.array(list(physics.parameters.values()))
    x, dx, weight = generator.normal(size=(3, physics.size))
    dc = 0.1 * generator.normal(size=c.size)
    segments = Segments(*map(tf.constant, (np.array([0, 0.5]), np.array([0.25, 0.07]), [2, 1])))

    def derivatives(x, c):
        with tf.GradientTape() as tape:
            tape.watch([x, c])
            end = trajectory(flow, x, c, segments, 3)[-1]
        tangent = perturbations(flow, x, c, segments, (tf.constant(dx), tf.constant(dc)))[-1]
        return end, tangent, *tape.gradient(end, [x, c], tf.constant(weight))

    run = Compiled(derivatives)
    _, tangent, in_x, in_c = run(x, c)
    above, below = (run(x + h * dx, c + h * dc)[0] for h in (1e-5, -1e-5))
    np.testing.assert_allclose(tangent, (above - below) / 2e-5, atol=1e-6)
    assert in_x @ dx + in_c @ dc == pytest.approx(weight @ tangent, rel=1e-9)
    assert run.uses_xla


@pytest.mark.parametrize("sites", [32, 200])
def test_ks_sensitivities_of_the_linear_equation(sites):
    flow = flow_of(build_physics(KS, sites=sites, advection=0))
    run = Compiled(lambda x, c: sensitivities(flow, x, c, regular_segments(0.0, 0.25, 4, 1))[1])
    k = np.arange(sites // 2 + 1) / 16
    expected = np.fft.irfft(np.fft.rfft(np.eye(sites)) * np.exp(k**2 - k**4))
    np.testing.assert_allclose(run(np.ones(sites), NOTHING)[-1], expected, atol=1e-10)


@pytest.mark.parametrize(("name", "sites"), [(KS, 128), (KS, 256), (QG, 8)])
def test_a_saved_model_without_xla_takes_any_batch(name, sites, tmp_path):
    physics = build_physics(name, sites=sites)

    def run(x):
        return integrate(flow_of(physics), x, NOTHING, regular_segments(0.0, physics.dt, 2, 1))[1]

    module = tf.Module()
    signature = [tf.TensorSpec([None, physics.size], tf.float64)]
    module.run = tf.function(run, input_signature=signature, autograph=False)
    tf.saved_model.save(module, str(tmp_path))
    states = np.random.default_rng(0).normal(size=(3, physics.size))
    found = tf.saved_model.load(str(tmp_path)).run(states)
    np.testing.assert_allclose(found, Compiled(run)(states), atol=1e-9, equal_nan=False)


@pytest.mark.parametrize("name", [KS, QG])
@pytest.mark.parametrize("settings", [{"sites": 3}, {"length": 0}, {"length": np.nan}])
def test_impossible_layouts_are_refused(name, settings):
    with pytest.raises(InputError, match="at least 4 sites and a positive length"):
        build_physics(name, **settings)


IDEAL = {"bottom_drag": 0, "thermal_damping": 0, "hyper_viscosity": 0}


def phases(sites):
    return np.meshgrid(*[2 * np.pi * np.arange(sites) / sites] * 2, indexing="ij")


def smooth_eddies(sites):
    y, x = phases(sites)
    upper = 3 * np.cos(2 * x + y) + 2 * np.sin(x - 2 * y)
    return np.stack([upper, 2 * np.sin(2 * x) + np.cos(x + y)])


def wave_matrix(physics, along_x, along_y):
    """A, where a small wave's two complex amplitudes obey da/dt = A a."""
    y, x = phases(physics.shape[-1])
    wave = np.exp(1j * (along_x * x + along_y * y))
    rates = physics(np.eye(2)[:, :, None, None] * wave.real * 1e-8).numpy() * 1e8
    return 2 * (rates * wave.conj()).mean((-2, -1)).T


@pytest.mark.parametrize(("along_x", "along_y"), [(3, 0), (4, 1), (6, 0)])
def test_qg_waves_follow_the_phillips_dispersion_relation(along_x, along_y):
    physics = build_physics(QG, sites=200, shear=1.3, beta=0.2, deformation_radius=0.9, **IDEAL)
    k, f = along_x * np.pi / 16, 0.5 / 0.9**2
    k2 = k**2 + (along_y * np.pi / 16) ** 2
    root = np.sqrt(4 * 0.2**2 * f**2 - 1.3**2 * k2**2 * (4 * f**2 - k2**2) + 0j)
    speeds = 1.3 / 2 + (-2 * 0.2 * (k2 + f) + np.array([root, -root])) / (2 * k2 * (k2 + 2 * f))
    found = 1j * np.linalg.eigvals(wave_matrix(physics, along_x, along_y)) / k
    found, speeds = (sorted(c, key=lambda c: c.real + c.imag) for c in (found, speeds))
    np.testing.assert_allclose(found, speeds, rtol=0.01)


@pytest.mark.parametrize("term", ["bottom_drag", "thermal_damping", "viscosity", "hyper_viscosity"])
def test_qg_damping_rates(term):
    physics = build_physics(QG, shear=0, beta=0, **IDEAL | {term: 0.1})
    k2 = 4 * np.sin(3 * np.pi / 32) ** 2 + 4 * np.sin(2 * np.pi / 32) ** 2
    expected = {
        "bottom_drag": [0, (k2 + 0.5) / (k2 + 1)],
        "thermal_damping": [0, 1 / (k2 + 1)],
        "viscosity": [k2, k2],
        "hyper_viscosity": [k2**2, k2**2],
    }[term]
    found = np.sort(-np.linalg.eigvals(wave_matrix(physics, 3, 2)).real)
    np.testing.assert_allclose(found, 0.1 * np.array(expected), atol=1e-7)


@pytest.mark.parametrize("topography", [0, 0.7])
def test_qg_conserves_energy_and_each_layers_enstrophy(topography):
    def pv(psi):
        around = sum(np.roll(psi, shift, axis) for shift in (1, -1) for axis in (1, 2))
        return around - 4 * psi + 0.5 * (psi[::-1] - psi)

    psi = np.random.default_rng(0).normal(size=(2, 32, 32))
    psi -= psi.mean((1, 2), keepdims=True)
    y, x = phases(32)
    bottom = topography * np.stack([0 * x, np.sin(y) * np.cos(2 * x)])
    change = pv(build_physics(QG, shear=0, beta=0, topography=topography, **IDEAL)(psi).numpy())
    assert change.std() > 0.1
    assert abs((psi * change).mean()) < 1e-13
    assert np.abs(((pv(psi) + bottom) * change).mean((1, 2))).max() < 1e-13


def test_qg_converges_to_scipy_at_fourth_order_in_time(advance_qg):
    physics, start = build_physics(QG), smooth_eddies(32)

    def rate(_, psi):
        return physics(psi.reshape(start.shape)).numpy().ravel()

    exact = solve_ivp(rate, (0, 2), start.ravel(), "DOP853", rtol=1e-11, atol=1e-11).y[:, -1]
    errors = np.array([np.abs(advance_qg(start, 2.0, n).ravel() - exact).max() for n in (4, 8, 16)])
    np.testing.assert_allclose(np.log2(errors[:-1] / errors[1:]), 4, atol=0.3)


def test_qg_converges_to_pyqg_at_second_order_in_space():
    # From pyqg-jax 0.8.1, the JAX port of pyqg: QGModel(nx=96, L=32, rek=0.3, beta=0.2, rd=1,
    # delta=1, U1=1, U2=0) in double precision. `get_updates`, unfiltered, was integrated to t = 4
    # from the PV of `smooth_eddies` by SciPy's DOP853 at a tolerance of 1e-9. These are its
    # streamfunctions at x = y = 0, 8, 16, 24, which nx=64 reproduces to 1e-5.
    expected = [[4.48563, -2.56926, -2.12858, 0.40204], [0.12736, -0.86728, 1.21639, 0.10384]]
    ends = []
    for sites in (64, 128):
        physics = build_physics(QG, sites=sites, beta=0.2, **IDEAL | {"bottom_drag": 0.3})
        end = integrator(physics)(smooth_eddies(sites), 4.0, 32)
        ends.append(np.diagonal(end, axis1=1, axis2=2)[:, :: sites // 4])
    coarse, fine = (np.abs(end - expected).max() for end in ends)
    assert coarse / fine == pytest.approx(4, rel=0.1)
    np.testing.assert_allclose((4 * ends[1] - ends[0]) / 3, expected, atol=2e-3)


def test_qg_turbulence_equilibrates_and_forgets_the_layer_means(advance_qg):
    physics = build_physics(QG)
    state = physics.initial(np.random.default_rng(0)) + np.array([1.0, -2.0])[:, None, None]
    for _ in range(4):
        state = advance_qg(state, physics.spin_up, round(physics.spin_up / physics.dt))
        assert 1 < state.std() < 5
        assert np.abs(state.mean((1, 2))).max() < 1e-10


def test_lotka_volterra_keeps_its_invariant():
    hare, lynx = TendencyHybrid("lotka-volterra").forecast([30.0, 4.0], 100).T
    assert np.ptp(hare) > 20
    assert np.ptp(0.05 * (hare + lynx) - np.log(hare * lynx)) < 1e-3


@pytest.mark.slow
def test_qg_default_step_is_stable_on_a_finer_grid():
    physics = build_physics(QG, sites=64)
    start = physics.initial(np.random.default_rng(0))
    assert 1 < integrator(physics)(start, 800.0, round(800 / physics.dt)).std() < 6
