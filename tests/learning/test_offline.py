import warnings

import keras
import numpy as np
import pytest
import reference
import tensorflow as tf

from tfhybrid.dynamics.physics import Physics
from tfhybrid.errors import ComputationError, HybridWarning, InputError
from tfhybrid.hybrid.models import ResolventHybrid, Scaling, TendencyHybrid
from tfhybrid.learning import offline
from tfhybrid.learning.offline import Pairs, Training, TrainingState, make_pairs, split_pairs, train
from tfhybrid.learning.pairs import keep_length

ROWS = np.arange(24.0).reshape(12, 2)


def decay(x, rate=1.0):
    return -rate * x


DECAY = Physics(decay, dt=0.1, shape=(2,))


def decay_pairs(rate, times):
    return make_pairs(times, np.exp(-rate * times)[:, None] * [1.0, -2.0], 0.1)[0]


@pytest.fixture(scope="module")
def ring():
    """Pairs from Lorenz-96 with a forcing of 9, where the physics has 8."""
    states = reference.run(lambda x: reference.lorenz96(x, 9), reference.STATE, 0.05, 27, 2, 100)
    return split_pairs(make_pairs(0.1 * np.arange(27), states, 0.05)[0], 0.2)


def ring_model(**options):
    return TendencyHybrid("lorenz96", "cnn-b", steps=2, **options)


def test_pairs_are_lag_rows_apart_and_skip_missing_rows():
    states = ROWS.copy()
    states[4, 1] = np.nan
    pairs, steps = make_pairs(0.3 * np.arange(12), states, 0.05, lag=2)
    assert steps == 12
    np.testing.assert_array_equal(pairs.starts, ROWS[[0, 1, 3, 5, 6, 7, 8, 9]])
    np.testing.assert_array_equal(pairs.ends, pairs.starts + 4)
    states[::2] = np.nan
    assert make_pairs(0.3 * np.arange(12), states, 0.05)[1] == 12


def test_irregular_spans_are_kept_and_gaps_dropped():
    with pytest.warns(HybridWarning, match="1 of 5 pairs lie across"):
        pairs, steps = make_pairs([0, 0.2, 0.4, 0.73, 9, 9.2], ROWS[:6], 0.1)
    assert steps == 2
    np.testing.assert_allclose(pairs.spans, [0.2, 0.2, 0.33, 0.2], rtol=1e-12)
    with pytest.warns(HybridWarning, match="1 of 4 pairs are not 0.2 apart"):
        assert list(keep_length(pairs, steps, 0.1).times) == [0, 0.2, 9]


@pytest.mark.parametrize("lag", [1, 3])
@pytest.mark.parametrize("with_spans", [True, False])
def test_validation_is_later_and_shares_no_snapshot(lag, with_spans):
    pairs = make_pairs(0.1 * np.arange(12), ROWS, 0.1, lag)[0]
    training, validation = split_pairs(pairs if with_spans else Pairs(*pairs[:3]), 0.25)
    assert training.ends[-1, 0] + 2 == validation.starts[0, 0]
    assert len(validation.times) == round(0.25 * (12 - lag))


def test_too_few_pairs_name_the_remedy():
    pairs = make_pairs([0, 1, 2], ROWS[:3], 0.1)[0]
    with pytest.raises(InputError, match="`validation_share=0`"):
        split_pairs(pairs, 0.2)
    assert split_pairs(pairs, 0)[1] is None
    with pytest.raises(InputError, match="needs 2 snapshots"):
        make_pairs([0], ROWS[:1], 0.1)


def test_the_loss_is_the_scaled_mse_and_the_best_weights_stay(ring):
    model = ring_model(scaling=Scaling(2.0, 4.0, 1.0))
    state = train(model, *ring, Training(40, 8, 0.02))

    def loss(forecasts):
        return np.mean(((forecasts - ring[1].ends) / 4) ** 2)

    physical = reference.rk4(reference.lorenz96, ring[1].starts, 0.05, 2)
    assert state.validation_loss[0] == pytest.approx(loss(physical), rel=1e-10)
    assert state.best_loss == pytest.approx(loss(model.forecast(ring[1].starts, 2)[:, 2]))
    assert state.best_loss == state.validation_loss.min() < 0.01 * state.validation_loss[0]
    assert state.training_loss.shape == state.validation_loss.shape == (41,)


def test_the_running_loss_counts_each_pair_once(ring):
    state = train(ring_model(), *ring, Training(1, 8, 1e-20))
    assert len(ring[0].times) % 8
    assert state.training_loss[1] == pytest.approx(state.training_loss[0], rel=1e-10)


def test_an_untrained_model_that_is_best_is_kept(ring):
    exact = ring[1]._replace(ends=reference.rk4(reference.lorenz96, ring[1].starts, 0.05, 2))
    model = ring_model()
    before = model.weight_vector()
    assert train(model, ring[0], exact, Training(3, 8)).best_epoch == 0
    np.testing.assert_array_equal(model.weight_vector(), before)


def test_resuming_is_bit_identical(ring, monkeypatch, tmp_path):
    monkeypatch.setattr(offline, "REPORT_EPOCHS", 3)
    settings, seen = Training(8, 8, 0.01, seed=5), []
    unbroken = train(ring_model(), *ring, settings, on_progress=seen.append)
    assert {3, 6, 8} <= {int(state.epochs) for state in seen}
    other = train(ring_model(), *ring, Training(8, 8, 0.01, seed=6))
    assert not np.array_equal(other.weights, unbroken.weights)
    for state in seen:
        np.savez(tmp_path / "state.npz", **state._asdict())
        stored = TrainingState(**np.load(tmp_path / "state.npz"))
        resumed = train(ring_model(seed=9), *ring, settings, resume=stored)
        for ours, theirs in zip(resumed, unbroken, strict=True):
            np.testing.assert_array_equal(ours, theirs)


def test_a_loss_that_blows_up_stops_and_keeps_the_best(ring):
    model, seen = ring_model(), []
    with pytest.raises(ComputationError, match=r"NaN.*`learning_rate=`"):
        train(model, *ring, Training(50, 8, 1e4), on_progress=seen.append)
    np.testing.assert_array_equal(model.weight_vector(), seen[-1].best_weights)
    assert np.isfinite(model.forecast(ring[1].starts, 2)).all()
    with pytest.raises(ComputationError, match="before any training"):
        train(model, ring[0]._replace(starts=ring[0].starts * 1e80), None, Training(1, 8))


def test_training_equals_plain_fit_on_the_hybrid(ring):
    pair = ring[0].select(slice(1))
    ours, plain = ring_model(), ring_model()
    state = train(ours, pair, None, Training(5))
    plain.compile(keras.optimizers.Adam(), keras.losses.MeanSquaredError(dtype="float64"))
    plain.fit(tf.data.Dataset.from_tensors(pair[:2]).repeat(5), shuffle=False, verbose=0)
    np.testing.assert_allclose(state.weights, plain.weight_vector(), atol=1e-9)


@pytest.mark.parametrize("jit_compile", [False, True])
def test_users_fit_arrays_with_their_own_loss_optimiser_and_callback(ring, jit_compile):
    model, losses = ring_model(), []
    model.compile(keras.optimizers.SGD(0.5), keras.losses.Huber(), jit_compile=jit_compile)
    note = keras.callbacks.LambdaCallback(on_epoch_end=lambda _, logs: losses.append(logs["loss"]))
    model.fit(*ring[0][:2], batch_size=10, epochs=8, callbacks=[note], shuffle=False, verbose=0)
    assert len(losses) == 8
    assert losses[-1] < 0.5 * losses[0]


def test_a_parameter_is_recovered_from_unequal_pairs():
    times = np.cumsum(np.random.default_rng(0).uniform(0.12, 0.38, 9))
    model = TendencyHybrid(DECAY, estimate=["rate"])
    train(model, decay_pairs(0.7, times), None, Training(200, learning_rate=0.02))
    assert model.parameters["rate"] == pytest.approx(0.7, abs=2e-4)


def test_one_structure_trains_on_sets_of_any_size():
    for count in (2, 4, 6):
        model = TendencyHybrid(DECAY, estimate=["rate"], steps=1)
        train(model, decay_pairs(1.5, 0.1 * np.arange(count)), None, Training(epochs=3))
        assert model.parameters["rate"] > 1


def test_each_pair_runs_at_its_own_times():
    times = np.array([0.0, 0.25, 0.4, 0.77])
    physics = Physics(lambda x, t, gain=1.0: gain * t[..., None] + 0 * x, dt=0.1, shape=(1,))
    pairs = make_pairs(times, times[:, None] ** 2 / 2, 0.1)[0]
    assert train(TendencyHybrid(physics, estimate=["gain"]), pairs, None, Training(0))[4] < 1e-28


def test_a_resolvent_hybrid_estimates_parameters_too():
    model = ResolventHybrid(DECAY, "mlp", steps=2, estimate=["rate"])
    state = train(model, decay_pairs(0.7, 0.2 * np.arange(6)), None, Training(30, 32, 0.003))
    assert model.parameters["rate"] < 0.99
    assert state.best_loss < 0.2 * state.training_loss[0]


def test_a_black_box_is_run_once_for_each_pair():
    calls = []

    def step(x):
        calls.append(x.copy())
        return 0.9 * x

    model = ResolventHybrid(Physics(step=step, dt=0.1, shape=(2,)), "mlp", steps=2)
    pairs = decay_pairs(0.5, 0.2 * np.arange(6))
    state = train(model, pairs, None, Training(60, learning_rate=0.003))
    assert sum(any(np.array_equal(x, start) for start in pairs.starts) for x in calls) == 5
    assert len(calls) < 60  # The rest try the function out, once.
    assert state.training_loss[0] == pytest.approx(np.mean((0.81 * pairs.starts - pairs.ends) ** 2))
    errors = model.forecast(pairs.starts, 2)[:, 2] - pairs.ends
    assert np.mean(errors**2) == pytest.approx(state.best_loss)
    assert state.best_loss < 0.05 * state.training_loss[0]


def outside_xla(x):
    return tf.ensure_shape(tf.numpy_function(np.copy, [x], x.dtype), x.shape)


@pytest.mark.parametrize("forward", [outside_xla, tf.identity])
def test_a_model_that_xla_cannot_compile_trains_with_one_warning(forward):
    same = tf.custom_gradient(lambda x: (forward(x), outside_xla))
    physics = Physics(lambda x, rate=1.0: -rate * same(x), dt=0.1, shape=(2,))
    model = TendencyHybrid(physics, estimate=["rate"])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", HybridWarning)
        train(model, decay_pairs(0.7, 0.1 * np.arange(4)), None, Training(10, 32, 0.01))
    assert sum("XLA" in str(warning.message) for warning in caught) == 1
    assert model.parameters["rate"] == pytest.approx(0.9, abs=0.01)


def test_bad_requests_are_refused(ring):
    with pytest.raises(InputError, match="nothing to learn"):
        train(TendencyHybrid("lorenz96"), *ring, Training())
    with pytest.raises(InputError, match="2 values in a state"):
        train(TendencyHybrid(DECAY, "mlp"), *ring, Training())
    with pytest.raises(InputError, match="`dt=` that divides"):
        train(ResolventHybrid(DECAY, "mlp"), decay_pairs(1, 0.55 * np.arange(4)), None, Training())
    with pytest.raises(InputError, match="`learning_rate=`"):
        Training(learning_rate=float("nan"))
