"""The search finds missing terms, with SciPy's coefficients and errors. One program serves all."""

import dataclasses

import numpy as np
import pytest
import scipy.optimize
from formula_cases import LINEAR, TIMES, TRUTH, case_of, lotka_volterra, solved

from tfhybrid.formulas.explanation import explain_case
from tfhybrid.formulas.selection import candidates_for, propose

LIBRARY = ["1", "x", "y", "x**2", "x*y", "y**2", "x*y**2", "y/(fit(2) + y)"]
PHYSICS = dataclasses.replace(LINEAR, dt=0.05)


def explained(case):
    return explain_case(case, 8, library=LIBRARY)[0]


def named(summary):
    return {name: [one["term"] for one in own] for name, own in summary["terms"].items()}


def twin(added, noise=0.01):
    def tendency(_, state):
        return np.multiply(state, (1.3, -1.8)) + added(*state)

    return case_of(PHYSICS, TIMES, solved(tendency, (0.05, 8.0), TIMES), noise, 0)


def test_the_coefficients_and_their_errors_are_those_of_least_squares():
    case = lotka_volterra(0.01, 0, PHYSICS)
    summary = explained(case)
    assert summary["verdict"] == "formula" and named(summary) == {"x": ["x*y"], "y": ["x*y"]}

    def misfits(unknowns):
        def tendency(_, state):
            return np.multiply(state, (1.3, -1.8)) + unknowns[:2] * state.prod()

        return ((solved(tendency, unknowns[2:], TIMES) - case.record.values) / case.noise).ravel()

    fit = scipy.optimize.least_squares(misfits, [-1, 1, *TRUTH[0]], diff_step=1e-5)
    variance = max(2 * fit.cost / (len(fit.fun) - 2), 1)
    errors = np.sqrt(variance * np.diag(np.linalg.inv(fit.jac.T @ fit.jac)))
    for (found,), value, error in zip(summary["terms"].values(), fit.x, errors, strict=False):
        assert found["value"] == pytest.approx(value, abs=0.2 * error)
        assert found["std"] == pytest.approx(error, rel=0.03)
        assert found["stability"] > 0.9
    rmse = summary["forecasts"]["rmse"]
    assert rmse["formula"]["0"] < 2 * case.noise[0] < rmse["physics"]["0"]


def test_terms_that_agree_at_the_visited_states_are_rivals():
    summary = explained(twin(lambda x, y: np.array([-1.3 * x, 0]), 0.002))  # x stands still.
    formulas = [named(summary)["x"], *(rival["terms"]["x"] for rival in summary["rivals"])]
    assert all([term] in formulas for term in ("1", "x", "x**2")) and ["y"] not in formulas
    assert summary["terms"]["x"][0]["stability"] < 0.8


def test_perfect_physics_gets_no_term():
    summary = explained(twin(lambda x, y: 0))
    assert summary["verdict"] == "none" and summary["text"] == "No term is supported."
    assert named(summary) == {"x": [], "y": []}


def test_a_term_that_restates_a_parameter_is_named_with_its_value():
    summary = explained(twin(lambda x, y: np.array([0, -0.4 * y]), 0.002))
    assert named(summary) == {"x": [], "y": ["y"]}
    assert summary["terms"]["y"][0]["restates"] == "delta"
    assert "delta = 2.2" in summary["remarks"][0]


def test_a_constant_inside_a_term_is_fitted():
    summary = explained(twin(lambda x, y: np.array([0, -3 * y / (0.7 + y)]), 0.002))
    ((found,), others) = summary["terms"]["y"], summary["terms"]["x"]
    (constant,) = found["constants"]
    assert not others and found["term"] == f"y/({constant['value']:.5g} + y)"
    assert abs(constant["value"] - 0.7) < 3 * constant["std"] < 0.1
    assert abs(found["value"] + 3) < 3 * found["std"] < 0.3


def test_the_test_data_have_no_say():
    case = dataclasses.replace(lotka_volterra(0.01, 0, PHYSICS), test=TIMES > 2.25)
    values = case.record.values + case.test[:, None]
    changed = dataclasses.replace(case, record=dataclasses.replace(case.record, values=values))
    first, second = explained(case), explained(changed)
    assert first["terms"] == second["terms"] and first["lengths"] == second["lengths"]
    assert first["forecasts"]["is_test"] and first["forecasts"] != second["forecasts"]


def test_the_network_proposes_its_own_terms():
    case = lotka_volterra(0.01, 0)
    candidates, (x, y) = candidates_for(case, library=LIBRARY)[0], case.visited.states.T
    formula, weights = propose(candidates, np.c_[-0.9 * x * y, 0.5 * x**2], 8)
    assert [candidates.term(place).text() for place in formula] == ["x*y", "x**2"]
    np.testing.assert_allclose((weights * candidates.units)[list(formula)], [-0.9, 0.5], rtol=1e-3)


def test_a_large_state_is_forecast_from_the_runs_own_states(monkeypatch):
    monkeypatch.setattr("tfhybrid.formulas.case.LARGEST_FITTED_STATE", 1)
    analyses = np.where(np.arange(len(TIMES))[:, None] % 4, np.nan, TRUTH)
    summary = explained(dataclasses.replace(lotka_volterra(0.005, 0, PHYSICS), states=analyses))
    assert named(summary) == {"x": ["x*y"], "y": ["x*y"]}
    for (found,), value in zip(summary["terms"].values(), (-0.9, 0.8), strict=True):
        assert abs(found["value"] - value) < 3 * found["std"] < 0.1
    assert summary["search"]["observations"] == 2 * (31 - 8)
    assert "too large to refit" in summary["remarks"][-1]


def test_a_term_in_a_hidden_variable_is_marked():
    case = lotka_volterra(0.005, 0, PHYSICS)
    own = {name: getattr(case.record, name)[:, :1] for name in ("values", "relative_std")}
    record = dataclasses.replace(case.record, sites=(0,), **own)
    case = dataclasses.replace(case, record=record, noise=case.noise[:1])
    summary = explain_case(case, 8, library=["x", "y", "x*y"])[0]
    # Nothing fixes the unit of y, so this coefficient is the run's guess and no finding.
    assert summary["terms"]["x"][-1]["hidden"] == ["y"]
    assert any("y is hidden, and the data do not pin it down" in one for one in summary["remarks"])
