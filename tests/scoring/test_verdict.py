import numpy as np
import pytest
import scipy.signal
import scipy.stats

from tfhybrid.scoring.verdict import compare_forecasts, verdict


def judged(independent=False, **errors):
    squares = {name: np.reshape(values, (-1, 1, 1)) for name, values in errors.items()}
    squares["persistence"] = squares["physics"]
    return verdict(compare_forecasts(squares, {"x": 0}, independent=independent).scores)


def test_each_quantity_has_its_rmse_in_its_own_units():
    squares = np.tile([[4.0, 100, 900], [np.nan, 100, 900]], (5, 1, 1))
    given = {"persistence": 4 * squares, "physics": squares, "calibrated": squares / 4}
    baselines, scores = compare_forecasts(given, {"a": 0, "b": [1, 2]}, np.array([4, 100, 900]))
    assert baselines["physics"] == {"a": 2, "b": 500**0.5}
    assert baselines["persistence"]["a"] == 4 and baselines["hybrid"]["a"] == 1
    assert scores["unseen_mse_physics"] == 1 and verdict(scores)["network"] == "none"


def test_independent_cases_get_the_bootstraps_interval_for_the_fall_in_rmse():
    errors = np.random.default_rng(0).uniform(1, 2, (2, 200)) * [[9], [1]]
    expected = scipy.stats.bootstrap(
        errors,
        lambda a, b, axis: a.mean(axis) ** 0.5 - b.mean(axis) ** 0.5,
        paired=True,
        random_state=0,
    ).confidence_interval
    found = judged(True, physics=errors[0], hybrid=errors[1])["interval"]
    assert found == pytest.approx(list(expected), abs=0.05 * np.ptp(expected))


def test_errors_that_come_in_bursts_show_a_real_gain_and_no_other():
    generator = np.random.default_rng(0)

    def share_helped(factor):
        size, first, second = scipy.signal.lfilter(
            [0.8], [1, -0.6], generator.normal(size=(3, 500, 50))
        )[..., 25:]
        pairs = zip(*(1 + (np.exp(size) * e) ** 2 for e in (factor * first, second)), strict=True)
        return np.mean([judged(physics=a, hybrid=b)["verdict"] == "helped" for a, b in pairs])

    assert share_helped(1) < 0.06 and share_helped(4) > 0.5


def test_autocorrelated_errors_with_no_real_gain_seldom_pass_for_one():
    noise = np.random.default_rng(0).normal(size=(2000, 200))
    gains = scipy.signal.lfilter([1], [1, -0.8], noise)[:, 100:]
    words = [judged(physics=20 + gain, hybrid=np.full(100, 20.0))["verdict"] for gain in gains]
    # The nominal share is 2.5%. Taken as independent, these cases would give about 25%.
    assert words.count("helped") / len(words) < 0.05


def test_a_fall_to_the_noise_counts_on_a_record_of_one_correlation_time():
    growing, noise = np.linspace(0, 1, 52) ** 4, np.random.default_rng(0).chisquare(1, 52)
    assert judged(physics=3000 * growing + noise, hybrid=noise)["verdict"] == "helped"
    assert judged(physics=30 * growing + noise, hybrid=noise)["verdict"] == "undecided"


def test_the_credit_goes_where_it_is_due():
    a, b, c = np.random.default_rng(0).uniform(1, 1.5, (3, 50))
    found = judged(physics=a + 3, calibrated=b, hybrid=b + (c - c.mean()) / 9)
    assert (found["verdict"], found["network"]) == ("helped", "undecided")
    assert found["text"].startswith("Calibration helped")
    found = judged(physics=a + 3, calibrated=b + 1, hybrid=c)
    assert found["network"] == "helped" and found["text"].startswith("The correction helped")
    assert judged(physics=a + 3, calibrated=b, hybrid=c + 1)["network"] == "harmed"
    assert judged(physics=a)["verdict"] == "none"


def test_a_blow_up_is_never_a_success():
    fine, blown = np.full(9, 2.0), np.r_[np.ones(8), np.inf]
    assert judged(physics=blown, hybrid=fine)["verdict"] == "helped"
    assert judged(physics=fine, hybrid=blown)["verdict"] == "harmed"
    assert judged(physics=blown, hybrid=blown)["verdict"] == "harmed"
