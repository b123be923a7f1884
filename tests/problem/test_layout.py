import numpy as np
import pandas as pd
import pytest

from tfhybrid import HybridWarning, InputError, build_physics
from tfhybrid.problem.layout import as_states
from tfhybrid.reading import ReadOptions, read_series

GAP = np.nan


def first_state(columns, model, **options):
    """Each column holds its own position in the file."""
    table = pd.DataFrame({"time": [0.0, 1.0]} | {c: [float(i)] * 2 for i, c in enumerate(columns)})
    physics = build_physics(model, **options)
    return as_states(read_series(table, ReadOptions(), names=physics.variables), physics)[0, 0]


@pytest.mark.parametrize(
    ("columns", "model", "expected"),
    [
        (["z", "x", "y"], "lorenz63", [1, 2, 0]),
        ([" Z", "X "], "lorenz63", [1, GAP, 0]),
        (["x0", "x1", "x2"], "lorenz63", [0, 1, 2]),
        (["Lynx", "Hare"], "lotka-volterra", [1, 0]),
    ],
)
def test_columns_are_matched_to_variables_by_name(columns, model, expected):
    np.testing.assert_array_equal(first_state(columns, model), expected)


@pytest.mark.parametrize(
    ("columns", "expected"),
    [(["x0", "x2", "x3"], [0, GAP, 1, 2, GAP]), (["x5", "x1"], [1, GAP, GAP, GAP, 0])],
)
def test_numbered_columns_may_leave_out_sites(columns, expected):
    np.testing.assert_array_equal(first_state(columns, "lorenz96", sites=5), expected)


def test_a_guess_is_announced():
    with pytest.warns(HybridWarning, match="prey as hare, fox as lynx"):
        assert first_state(["prey", "fox"], "lotka-volterra").tolist() == [0, 1]


def test_a_misspelt_variable_is_not_taken_for_an_unobserved_one():
    with pytest.raises(InputError, match="linx"):
        first_state(["hare", "linx"], "lotka-volterra")


def test_a_file_that_stops_short_is_for_another_model():
    with pytest.raises(InputError, match="4 sites, but lorenz96 has 5"):
        first_state(["x0", "x1", "x2", "x3"], "lorenz96", sites=5)
