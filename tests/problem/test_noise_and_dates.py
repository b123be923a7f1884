import numpy as np
import pandas as pd
import pytest

from tfhybrid import InputError, Physics, Settings
from tfhybrid.problem.forcing import input_signals, signal_table
from tfhybrid.problem.noise import estimate_noise
from tfhybrid.problem.splitting import is_test_row
from tfhybrid.reading import ReadOptions, read_series


@pytest.mark.parametrize("seed", range(5))
def test_noise_is_found_beside_a_large_signal_with_uneven_times_and_gaps(seed):
    generator = np.random.default_rng(seed)
    times = np.cumsum(generator.uniform(0.05, 0.3, 1000))
    values = 1e4 + 50 * np.sin(times) + 0.2 * generator.normal(size=1000)
    values[generator.random(1000) < 0.2] = np.nan
    assert estimate_noise([(times, values)]) == pytest.approx(0.2, rel=0.15)


def test_exact_or_too_few_values():
    assert estimate_noise([(np.arange(30.0), np.full(30, 5.0))]) > 0
    assert np.isnan(estimate_noise([(np.arange(2.0), np.ones(2))]))


def dated(name, step, count):
    dates = pd.date_range("2014-12-30", periods=count, freq=step)
    table = pd.DataFrame({"date": dates, name: np.arange(count) ** 2.0})
    return read_series(table, ReadOptions(time_unit="day"))


@pytest.mark.parametrize("when", ["2015-01-01", 2015, 20150101, pd.Timestamp("2015-01-01")])
def test_a_test_stretch_starts_at_a_date(when):
    found = is_test_row(dated("flow", "D", 4), Settings.of({"test_from": when}).test_from)
    assert found.tolist() == [False, False, True, True]


def test_inputs_on_different_dates_share_a_table():
    physics = Physics(lambda x, rain, sun: rain - sun * x, 0.25, (1,), inputs=("rain", "sun"))
    rain, sun = dated("Rain", "D", 3), dated("sun", "12h", 6)
    table = signal_table(input_signals(physics, [rain, sun], sun.times))
    np.testing.assert_array_equal(table[:, 1:].T, [[0, 0, 1, 1, 4, 4], [0, 1, 4, 9, 16, 25]])
    with pytest.raises(InputError, match=r"to 2015-01-01, which .* to 2015-01-01T12"):
        input_signals(physics, [rain, sun], sun.times, held=False)
