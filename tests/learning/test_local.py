"""The local form against dense Gaussian algebra, and its grid of nodes against direct sums."""

import dataclasses
import platform

import numpy as np
import psutil
import pytest
import scipy.linalg
import tensorflow as tf

from tfhybrid import Physics, TendencyHybrid
from tfhybrid.assimilation.analysis import Limits, Status
from tfhybrid.assimilation.cycle import gather
from tfhybrid.assimilation.observations import Observations
from tfhybrid.assimilation.operators import PointOperator
from tfhybrid.assimilation.priors import StateCovariance
from tfhybrid.assimilation.timetable import plan_windows
from tfhybrid.dynamics.trajectory import Segments
from tfhybrid.hybrid.networks import build_network
from tfhybrid.learning.local.algebra import (
    Cells,
    Gaussian,
    LocalAnalysis,
    evidence,
    inverse_root,
    local_dimension,
)
from tfhybrid.learning.local.heap import keeping_freed_memory
from tfhybrid.learning.local.nodes import Nodes
from tfhybrid.learning.local.prior import LocalPrior
from tfhybrid.learning.local.responses import Responses
from tfhybrid.learning.local.smoother import LocalCycle, _Smoother
from tfhybrid.learning.scales import Scales

SITES, DT, OBS_STD = 48, 0.2, 0.3
AHEAD = np.roll(np.eye(SITES), 1, 1)
MATRIX = AHEAD - AHEAD.T - 0.2 * np.eye(SITES)
PHASE = 2 * np.pi * np.arange(SITES) / SITES
PATTERNS, FORCINGS = np.stack([1 + 0 * PHASE, np.sin(3 * PHASE)]), np.array([0.5, -0.4])
WEIGHT_STD, SCALES = np.array([1.0, 0.5]), Scales(np.zeros(1), np.array([2.0]), 1.0)
JOINT = DT * np.block([[MATRIX, PATTERNS.T], [np.zeros((2, SITES + 2))]])
STEP = sum(np.linalg.matrix_power(JOINT, k) / f for k, f in enumerate([1, 1, 2, 6, 24]))


def tendency(x, a=0.0, b=0.0):
    return tf.tensordot(x, MATRIX.T, 1) + a * PATTERNS[0] + b * PATTERNS[1]


MODEL = TendencyHybrid(
    Physics(tendency, dt=DT, shape=(SITES,), periodic=(True,)), estimate=("a", "b")
)


def twin(times, kick=0.0, window=5, shift=5, missing=slice(0)):
    """The truth is kicked at every step. Half of it is observed, and nothing at `missing`."""
    generator = np.random.default_rng(0)
    state, truth = np.r_[generator.normal(size=SITES), FORCINGS], []
    for _ in range(times):
        truth.append(state[:SITES])
        state = STEP @ state + np.r_[kick * generator.normal(size=SITES), 0, 0]
    values = truth + OBS_STD * generator.normal(size=(times, SITES))
    values[generator.random(values.shape) < 0.5] = np.nan
    values[missing] = np.nan
    cycle = LocalCycle(
        MODEL,
        LocalPrior(StateCovariance(np.full(SITES, 2.0)), SCALES, WEIGHT_STD, parameters=2),
        PointOperator.select(np.arange(SITES)),
        Observations(DT * np.arange(times), values, np.full(SITES, OBS_STD)),
        plan_windows(DT * np.arange(times), window, shift, 10.0),
        window,
        limits=Limits(1e-2),
    )
    return cycle, cycle.prior.first_background(np.zeros(SITES), np.zeros(2)), np.array(truth)


def covariance(members, sensitivity, root):
    """Of the state and the weights together."""
    factor = np.block(
        [[members, sensitivity @ root], [0 * members[:2], WEIGHT_STD[:, None] * root]]
    )
    return factor @ factor.T


@pytest.mark.parametrize("shift", [5, 3])
def test_with_no_taper_and_no_noise_it_is_the_kalman_smoother(shift, monkeypatch):
    monkeypatch.setattr(_Smoother, "_fit_radius", lambda *_: None)
    cycle, first, _ = twin(10, shift=shift)
    sensitivity = np.random.default_rng(1).normal(size=(SITES, 2))
    changed = {"radius": np.array(1e3), "noise": np.zeros(1), "sensitivity": sensitivity}
    # A wide climate, so that no error is cut back to it.
    cycle.prior.climate = np.full(SITES, 5.0)
    first = first._replace(errors=first.errors | changed | {"weight_noise": np.zeros(3)})
    records, _, after = gather(cycle.run(first, 0, 1))

    prior = covariance(first.errors["members"], sensitivity, np.eye(2))
    maps, values = [np.linalg.matrix_power(STEP, k) for k in range(6)], cycle.observations.values
    seen = ~np.isnan(values[:5].ravel())
    operator = np.concatenate([m[:SITES] for m in maps[:5]])[seen]
    total = operator @ prior @ operator.T + OBS_STD**2 * np.eye(seen.sum())
    gain, innovations = prior @ operator.T @ np.linalg.inv(total), values[:5].ravel()[seen]
    mean, posterior = gain @ innovations, prior - gain @ operator @ prior

    def close(found, wanted):
        np.testing.assert_allclose(found, wanted, rtol=1e-3, atol=1e-4)

    for name, step in (("analysis", maps[0]), ("analysis_end", maps[4])):
        close(records[name][0], (step @ mean)[:SITES])
        close(records[f"{name}_std"][0] ** 2, np.diag(step @ posterior @ step.T)[:SITES])
    close(records["weights"][0], mean[SITES:])
    close(records["weight_std"][0], np.sqrt(np.diag(posterior)[SITES:]))
    close(2 * records["cost"][0], innovations @ np.linalg.solve(total, innovations))
    close(after.state, (maps[shift] @ mean)[:SITES])
    parts = (after.errors[name] for name in ("members", "sensitivity", "root"))
    close(covariance(*parts), maps[shift] @ posterior @ maps[shift].T)


@pytest.fixture(scope="module")
def kicked():
    cycle, first, truth = twin(300, kick=0.05, missing=slice(100, 112))
    return cycle, first, truth[::5], gather(cycle.run(first))


def test_it_finds_the_weights_the_noise_and_its_own_errors(kicked):
    _, _, truth, (records, _, _) = kicked
    assert (records["status"] == Status.CONVERGED).all()
    assert (np.abs(records["weights"][-1] - FORCINGS) < 4 * records["weight_std"][-1]).all()
    assert (records["weight_std"][-1] < 0.01).all()
    assert 0.5 < records["model_noise"][30:].mean() / (0.05**2 / DT) < 2
    errors = (records["analysis"] - truth)[30:]
    assert 0.85 < np.mean(np.abs(errors) < 1.6449 * records["analysis_std"][30:]) < 0.95


def test_a_window_with_no_values_is_a_forecast(kicked):
    records = kicked[3].records
    assert records["observed"][20] == 0
    np.testing.assert_array_equal(records["analysis"][20], records["background"][20])
    np.testing.assert_array_equal(records["weights"][20], records["weights"][19])


def test_a_cycle_goes_on_exactly_from_a_background(kicked):
    cycle, first, _, whole = kicked
    halfway = gather(cycle.run(first, 0, 3)).background
    rest = gather(dataclasses.replace(cycle).run(halfway, 3, 6)).records
    for name, rows in rest.items():
        np.testing.assert_array_equal(rows, whole.records[name][3:6], name)


def test_held_weights_are_used_and_not_learned(kicked):
    cycle, first, truth, _ = kicked
    records = gather(dataclasses.replace(cycle, held=FORCINGS).run(first, 0, 12)).records
    assert not records["weights"].any()
    assert np.std(records["analysis"][-1] - truth[11]) < 0.5 * OBS_STD


def test_a_lost_state_is_found_again_and_one_that_is_not_finite_never_passes(kicked):
    cycle, first, truth, _ = kicked
    settled = gather(cycle.run(first, 0, 8)).background
    for wrong in (settled.state + 3 * (-1.0) ** np.arange(SITES), np.nan * settled.state):
        rescued = dataclasses.replace(cycle, guess=lambda *_: np.zeros(SITES))
        records = gather(rescued.run(settled._replace(state=wrong), 8, 10)).records
        assert records["recovered"].tolist() == [1, 0]
        assert np.std(records["analysis"][1] - truth[9]) < OBS_STD
    assert gather(cycle.run(settled._replace(state=wrong), 8, 10)).diverged


def test_noise_on_the_weights_leaves_the_states_errors_as_they_were():
    generator, prior = np.random.default_rng(0), twin(5)[0].prior
    prior.size = 20_000
    start = Gaussian(
        np.zeros(SITES), np.zeros((SITES, prior.size)), generator.normal(size=(SITES, 2))
    )
    root, errors = (
        generator.normal(size=(2, 2)),
        {"weight_noise": np.array([0, 0.2, 0.4]), "draws": 0},
    )
    wanted = covariance(start.members, start.sensitivity, root)
    wanted[SITES:, SITES:] += np.diag([0.4, 0.8] * WEIGHT_STD**2)
    found = covariance(**prior.with_weight_noise(errors, start, root, 2.0))
    np.testing.assert_allclose(found[SITES:], wanted[SITES:], atol=1e-10)
    np.testing.assert_allclose(found, wanted, atol=0.02 * wanted.max())


@pytest.mark.parametrize("periodic", [(True, True), (False, True), (False, False)])
def test_nodes_interpolate_linearly_and_taper_by_distance(periodic):
    shape = tuple(12 if wraps else 13 for wraps in periodic)
    nodes = Nodes(shape, periodic, 2, 2.4)  # The nodes are 3 apart.
    y, x = np.meshgrid(*(np.arange(0, size, 3) for size in shape), indexing="ij")
    gaps = [np.abs(axis.ravel()[:, None] - axis.ravel()) for axis in (y, x)]
    gaps = [
        np.minimum(gap, 12 - gap) if wraps else gap
        for gap, wraps in zip(gaps, periodic, strict=True)
    ]
    taper = np.exp(-(gaps[0] ** 2 + gaps[1] ** 2) / (2 * 2.4**2)) * (np.maximum(*gaps) <= 7.2)
    np.testing.assert_allclose(nodes.taper.toarray(), taper)
    ones = np.ones((2 * np.prod(shape), 1))
    plane = nodes.combine(ones, (2.0 * y + x).reshape(-1, 1, 1)).reshape(2, *shape)
    np.testing.assert_allclose(plane[1, :10, :10], 2 * np.arange(10)[:, None] + np.arange(10))
    np.testing.assert_allclose(nodes.combine(ones, np.ones((nodes.count, 1, 1))), 1)
    nearest = nodes.cell.reshape(2, *shape)[1, 4, 8]
    assert (y.ravel()[nearest], x.ravel()[nearest]) == (3, 9)


@pytest.mark.parametrize("shape", [(1, 7), (2, 2), (5, 1, 4)])
@pytest.mark.parametrize("radius", [1.0, 2.5, 40.0])
def test_thin_grids_have_nodes_too(shape, radius):
    for wraps in (True, False):
        nodes = Nodes(shape, (wraps,) * len(shape), 1, radius)
        blended = nodes.combine(np.ones((np.prod(shape), 1)), np.ones((nodes.count, 1, 1)))
        np.testing.assert_allclose(blended, 1)
        np.testing.assert_array_equal(nodes.taper.diagonal(), 1)


@pytest.mark.parametrize("size", [0, 1e-3, 0.1, 1, 4, 100])
def test_the_inverse_root_is_scipys(size):
    rows = size * np.random.default_rng(0).normal(size=(3, 5, 8))
    squares = rows.transpose(0, 2, 1) @ rows
    wanted = [np.linalg.inv(scipy.linalg.sqrtm(np.eye(8) + one)) for one in squares]
    np.testing.assert_allclose(inverse_root(squares), wanted, atol=2e-7)


@pytest.mark.parametrize("shape", [(150,), (70, 6)])
def test_the_analysis_in_blocks_is_that_of_each_node_alone(shape):
    generator, nodes = np.random.default_rng(0), Nodes(shape, (True,) * len(shape), 1, 1.6)
    assert len(nodes.blocks) > 1
    sites = generator.integers(np.prod(shape), size=200)
    y, y_p, d = np.split(generator.normal(size=(200, 8)), [4, 7], 1)
    tapers = nodes.taper.toarray()[:, nodes.cell[sites]]
    gains = np.array([np.linalg.solve(np.eye(4) + y.T * rho @ y, y.T * rho) for rho in tapers])
    explained = np.einsum("ia,iaj->ij", y, gains[nodes.cell[sites]])
    left = y_p - explained @ y_p
    values, vectors = np.linalg.eigh((y_p.T @ left + left.T @ y_p) / 2)
    posterior = vectors / (1 + values) @ vectors.T
    control = posterior @ left.T @ d[:, 0]
    analysis = LocalAnalysis(Cells(nodes, sites), y, y_p, np.eye(3))
    xi, found = analysis.solve(d[:, 0])
    np.testing.assert_allclose(found, control, atol=1e-6)
    np.testing.assert_allclose(xi, gains @ (d[:, 0] - y_p @ control), atol=1e-6)
    assert analysis.fitted == pytest.approx(np.trace(explained) + 3 - np.trace(posterior))


def test_the_evidence_and_the_dimension_have_no_bias_in_a_small_ensemble():
    generator, size = np.random.default_rng(0), 60_000
    cells = Cells(Nodes((size,), (True,), 1, 3.0), np.arange(size))
    members = 2 * generator.normal(size=(size, 16)) / 4
    for true_variance, ratio in ((4, 1.0), (9, 2.0)):
        innovations = np.sqrt(1 + true_variance) * generator.normal(size=size)
        observed, expected = evidence(cells, members, innovations)
        assert observed / expected == pytest.approx(ratio, rel=0.03)
    # Independent sites under a Gaussian taper count as (Σ ρ)² / Σ ρ² = 2 √π radius.
    assert local_dimension(cells, members) == pytest.approx(6 * np.sqrt(np.pi), rel=0.1)


def test_a_black_box_with_a_stencil_responds_as_its_numpy_twin():
    """The batched route, whose network is linearised by hand."""

    def step(x, dt, rate=0.7):
        return x + dt * (np.roll(x, 1) * (np.roll(x, -1) - x) - rate * x)

    physics = Physics(step=step, dt=0.1, shape=(10,), periodic=(True,))
    model = TendencyHybrid(physics, build_network("cnn-c", physics), estimate=("rate",))
    generator = np.random.default_rng(0)
    state, weights = generator.normal(size=10), 0.2 * generator.normal(size=114)

    def run(state, weights):
        kernel, bias, head, constant, change = np.split(weights, [80, 96, 112, 113])
        for _ in range(3):
            patches = np.stack([np.roll(state, 2 - j) for j in range(5)], 1)
            added = np.tanh(patches @ kernel.reshape(5, 16) + bias) @ head + constant
            state = step(state, 0.1, model.parameter_map.values(change)[0]) + 0.1 * added
        return state

    responses = Responses(model, SCALES, np.ones(114))
    segments = Segments(np.array([0.0, 0.1]), np.full(2, 0.1), np.array([1, 2], np.int32))
    of_state, of_weights = generator.normal(size=(10, 45)), generator.normal(size=(114, 45))
    states = responses.states(state, weights, segments)
    found = responses.along(states, weights, segments, of_state, of_weights)[-1]
    wanted = [
        run(state + 1e-6 * a, weights + 1e-6 * b) - run(state - 1e-6 * a, weights - 1e-6 * b)
        for a, b in zip(of_state.T, of_weights.T, strict=True)
    ]
    np.testing.assert_allclose(found, np.transpose(wanted) / 2e-6, atol=1e-5)


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="Only glibc is asked to keep it.")
def test_freed_memory_is_kept_during_a_cycle_and_given_back_after():
    memory = psutil.Process().memory_info
    with keeping_freed_memory():
        array = np.ones(2**24)  # 134 MB.
        holding = memory().rss
        del array
        assert memory().rss > holding - 5e7
    assert memory().rss < holding - 1e8
