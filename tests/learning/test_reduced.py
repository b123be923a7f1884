"""The reduced form against dense Gaussian algebra, on a linear ring with three unknown forcings."""

import numpy as np
import pytest
import scipy.linalg
import tensorflow as tf

from tfhybrid import Physics, TendencyHybrid
from tfhybrid.assimilation.analysis import Limits
from tfhybrid.assimilation.cycle import Cycle, gather
from tfhybrid.assimilation.observations import Observations
from tfhybrid.assimilation.operators import PointOperator
from tfhybrid.assimilation.priors import StateCovariance
from tfhybrid.assimilation.timetable import plan_windows
from tfhybrid.learning import reduced
from tfhybrid.learning.reduced import ReducedPrior
from tfhybrid.learning.scales import Scales

SITES, DT, WINDOW, WINDOWS, OBS_STD = 24, 0.2, 4, 200, 0.3
AHEAD = np.roll(np.eye(SITES), 1, 1)
MATRIX = AHEAD - AHEAD.T - 0.2 * np.eye(SITES)
PHASE = 2 * np.pi * np.arange(SITES) / SITES
PATTERNS = np.stack([1 + 0 * PHASE, 1 + np.sin(PHASE), np.cos(3 * PHASE) * np.sin(PHASE / 2)])
FORCINGS, WEIGHT_STD = np.array([0.5, -0.4, 0.8]), np.array([1.0, 0.5, 2.0])


def tendency(x, a=0.0, b=0.0, c=0.0):
    return tf.tensordot(x, MATRIX.T, 1) + a * PATTERNS[0] + b * PATTERNS[1] + c * PATTERNS[2]


MODEL = TendencyHybrid(
    Physics(tendency, dt=DT, shape=(SITES,), periodic=(True,)), estimate=("a", "b", "c")
)
JOINT = DT * np.block([[MATRIX, PATTERNS.T], [np.zeros((3, SITES + 3))]])
STEP = sum(np.linalg.matrix_power(JOINT, k) / f for k, f in enumerate([1, 1, 2, 6, 24]))
MAPS = np.array([np.linalg.matrix_power(STEP, k)[:SITES] for k in range(WINDOW)])


def prior_of(weight_std):
    scales = Scales(np.zeros(1), np.array([2.0]), 1.0)
    return ReducedPrior(StateCovariance(np.full(SITES, 2.0)), scales, weight_std)


def twin(kick, seed=0):
    """The truth is kicked by noise of deviation `kick` between windows. Half of it is observed."""
    generator = np.random.default_rng(seed)
    state, truth = np.r_[generator.normal(size=SITES), FORCINGS], []
    for _ in range(WINDOWS):
        truth.extend(MAPS @ state)
        state = np.linalg.matrix_power(STEP, WINDOW) @ state
        state[:SITES] += kick * generator.normal(size=SITES)
    values = truth + OBS_STD * generator.normal(size=(len(truth), SITES))
    values[generator.random(values.shape) < 0.5] = np.nan
    times = DT * np.arange(len(values))
    cycle = Cycle(
        MODEL,
        prior_of(WEIGHT_STD),
        PointOperator.select(np.arange(SITES)),
        Observations(times, values, np.full(SITES, OBS_STD)),
        plan_windows(times, WINDOW, WINDOW, 10.0),
        WINDOW,
        "lean-lbfgs",
        Limits(1e-6, 1000),
    )
    return cycle, cycle.prior.first_background(np.zeros(SITES), np.zeros(3)), np.array(truth)


def precision(errors, floor=0.0):
    """Of the weights, in units of their first prior."""
    basis, rest = errors["basis"], max(errors["rest"], floor)
    along = np.maximum(errors["precisions"], floor) - rest
    return rest * np.eye(basis.shape[1]) + basis.T * along @ basis


def exact_update(cycle, background, number):
    """The mean of (state, weights) after a window, its precision, and the weights' before it."""
    values = cycle.observations.values[WINDOW * number :][:WINDOW]
    seen = ~np.isnan(values)
    of_weights = precision(background.errors, background.errors["floor"]) / np.outer(
        WEIGHT_STD, WEIGHT_STD
    )
    hessian = scipy.linalg.block_diag(np.diag(background.errors["std"] ** -2), of_weights)
    hessian += MAPS[seen].T @ MAPS[seen] / OBS_STD**2
    mean = np.r_[background.state, background.weights]
    pull = MAPS[seen].T @ (values[seen] - MAPS[seen] @ mean) / OBS_STD**2
    return mean + np.linalg.solve(hessian, pull), hessian, of_weights


def test_each_analysis_is_the_exact_one_for_the_prior_that_is_carried():
    cycle, background, _ = twin(0.2)
    for number, chunk in enumerate(cycle.run(background, 0, 6)):
        found = np.r_[chunk.records["analysis"][0], chunk.records["weights"][0]]
        np.testing.assert_allclose(found, exact_update(cycle, background, number)[0], atol=1e-5)
        background = chunk.background


def test_the_probes_average_to_the_exact_information_and_analysis_error():
    cycle, first, _ = twin(0.2)
    background = gather(cycle.run(first, 0, 30)).background
    background = background._replace(errors=background.errors | {"weight_noise": np.zeros(())})
    _, hessian, before = exact_update(cycle, background, 30)
    gained = np.linalg.inv(np.linalg.inv(hessian)[SITES:, SITES:]) - before
    gains, variances = [], []
    for draw in range(400):
        (chunk,) = cycle.run(
            background._replace(errors=background.errors | {"draws": np.array(float(draw))}), 30, 31
        )
        gains.append(precision(chunk.background.errors) - precision(background.errors))
        variances.append(chunk.records["analysis_std"] ** 2)
    # Whitened, each entry has a sampling error of at most √(2 / 1600) = 0.035.
    whiten = np.linalg.inv(np.linalg.cholesky(gained)) / WEIGHT_STD
    np.testing.assert_allclose(whiten @ np.mean(gains, 0) @ whiten.T, np.eye(3), atol=0.15)
    exact = np.diag(np.linalg.inv(hessian[:SITES, :SITES])).mean()
    assert np.mean(variances) == pytest.approx(exact, rel=0.05)


@pytest.mark.parametrize("kick", [0.1, 0.6])
def test_it_finds_its_background_error_and_the_forcings(kick):
    cycle, background, truth = twin(kick)
    end = gather(cycle.run(background))
    late = slice(WINDOWS // 2, None)
    actual = (end.records["background"] - truth[::WINDOW])[late].std()
    assert end.records["background_std"][late].mean() == pytest.approx(actual, rel=0.2)
    std = cycle.prior.posterior(end.background, WINDOW * DT).std
    assert (np.abs(end.background.weights - FORCINGS) < 3 * std).all()
    assert (std < 0.1 * WEIGHT_STD).all()


def after_scores(prior, scores):
    background = prior.first_background(np.zeros(SITES), np.zeros(scores.shape[-1]))
    for age, rows in enumerate(scores, 2):  # The first window is not probed.
        changed = {"scores": rows, "age": np.array(float(age))}
        background = prior.after_window(background._replace(errors=background.errors | changed))
    return background


def test_with_room_for_every_direction_the_precision_is_the_dense_sum():
    scores = np.random.default_rng(0).normal(size=(5, 4, 12))
    prior = prior_of(np.linspace(0.5, 2, 12))
    background = after_scores(prior, scores)
    dense = np.eye(12) + np.einsum("wki,wkj->ij", scores, scores) / reduced.PROBES
    np.testing.assert_allclose(precision(background.errors), dense, atol=1e-9)
    expected = prior.weight_std * np.sqrt(np.diag(np.linalg.inv(dense)))
    np.testing.assert_allclose(prior.posterior(background, 1.0).std, expected)


def test_with_little_room_it_keeps_the_best_known_directions(monkeypatch):
    monkeypatch.setattr(reduced, "MOST_DIRECTIONS", 8)
    scores = np.random.default_rng(0).normal(size=(30, 4, 40)) * 100 * 0.5 ** np.arange(40)
    errors = after_scores(prior_of(np.ones(40)), scores).errors
    dense = np.eye(40) + np.einsum("wki,wkj->ij", scores, scores) / reduced.PROBES
    assert errors["basis"].shape == (8, 40)
    np.testing.assert_allclose(errors["precisions"][:5], np.linalg.eigvalsh(dense)[:-6:-1], 0.01)
    assert np.trace(precision(errors)) == pytest.approx(np.trace(dense))


def test_directions_that_no_probe_has_found_are_not_taken_as_unknown():
    # Each of 10 windows gives all 200 weights a precision of 9, but 40 probes span only 40.
    scores = 3 * np.random.default_rng(0).normal(size=(10, 4, 200))
    prior = prior_of(np.ones(200))
    background = after_scores(prior, scores)
    assert background.errors["rest"] == pytest.approx(1)
    assert prior.posterior(background, 1.0).rest == pytest.approx(1 / 91, rel=0.15)
