"""The figures in docs/explain.md. `pytest -m slow -rP tests/slow/test_formulas.py` prints them.

The counts take the search alone, with no network to propose terms, so that 100 seeds share one
compiled program. The other tests go from `learn` to `explain`.
"""

import dataclasses
import functools

import numpy as np
import pytest
from formula_cases import LINEAR, MISSING, lotka_volterra, searched, spelt

import tfhybrid
from tfhybrid.extending import with_terms
from tfhybrid.formulas.evidence import standard_errors

pytestmark = pytest.mark.slow
QUIET = {"progress": False}


@functools.cache
def trials(share, calibrates=False, seeds=100):
    """For each seed with the right terms, the coefficients' errors over their standard errors."""
    scores = []
    for seed in range(seeds):
        # Each noise level has draws of its own.
        case = lotka_volterra(share, [seed, round(1000 * share)])
        search = searched(
            dataclasses.replace(case, estimates=LINEAR.parameters) if calibrates else case
        )
        if spelt(search) == list(MISSING):
            places = list(search.best)
            truth = np.array([*MISSING.values()]) / search.refitter.candidates.units[places]
            errors = search.fits[search.best].weights[places] - truth
            scores.append(errors / standard_errors(search)[places])
    return np.array(scores)


@pytest.mark.parametrize(("share", "least"), [(0.005, 95), (0.025, 85), (0.05, 65)])
def test_the_missing_lotka_volterra_terms_are_found(share, least):
    print(f"Noise {share:.1%}: exactly right in {len(trials(share))} of 100")
    assert len(trials(share)) >= least


def test_they_are_found_if_the_run_has_calibrated_the_linear_terms():
    print(f"Noise 5%, calibrated: exactly right in {len(trials(0.05, True, 40))} of 40")
    assert len(trials(0.05, True, 40)) >= 0.65 * 40


def test_the_intervals_hold_the_truth():
    scores = trials(0.025)
    held = np.mean(np.abs(scores) < 1.645)
    print(f"The 90% intervals hold {held:.1%} of {scores.size} true coefficients")
    assert 0.85 < held < 0.95


def test_perfect_physics_gets_no_term():
    perfect = with_terms(LINEAR, {"x": ["-0.9*x*y"], "y": ["0.8*x*y"]})
    empty = sum(not searched(lotka_volterra(0.025, seed, perfect)).best for seed in range(20))
    print(f"No term in {empty} of 20")
    assert empty >= 18


@pytest.mark.parametrize(
    ("model", "sampling", "wrong", "variable", "term", "value"),
    [
        ("lorenz63", {"times": 600, "obs_std": 1.0}, {"beta": 0}, "z", "z", -8 / 3),
        (
            "kuramoto-sivashinsky",
            {"times": 192, "interval": 0.5, "obs_std": 0.1, "observed_share": 0.5},
            {"anti_diffusion": 0.75},
            *("u", "u_xx", -0.25),
        ),
    ],
)
def test_the_one_wrong_term_of_a_chaotic_model_is_found(
    model, sampling, wrong, variable, term, value
):
    data = tfhybrid.simulate(model=model, seed=1, **sampling, **QUIET)["observations"]
    run = tfhybrid.learn(data, model=model, set=wrong, obs_std=sampling["obs_std"], **QUIET)
    found = tfhybrid.explain(run, **QUIET)
    print(found)
    terms = {(name, one["term"]): one for name, own in found.terms.items() for one in own}
    assert list(terms) == [(variable, term)]
    assert terms[variable, term]["value"] == pytest.approx(value, rel=0.05)
    assert terms[variable, term]["restates"] in wrong


def test_a_formula_from_noisy_observations_beats_wilks_polynomial():
    simulate = functools.partial(tfhybrid.simulate, model="two-scale-lorenz", obs_std=1, **QUIET)
    data = simulate(times=1536, seed=1)["observations"]
    found = tfhybrid.explain(tfhybrid.learn(data, model="lorenz96", obs_std=1, **QUIET), **QUIET)
    states = simulate(times=6 * 1024, seed=2)["truth"].values[::6]
    formula, physics = (
        np.square(tfhybrid.TendencyHybrid(one).forecast(states[:-1], 6)[:, -1] - states[1:]).mean()
        for one in (found.physics(), "lorenz96")
    )
    print(f"{found}\nRelative tMSE {formula / physics:.4f}")
    assert len(found.terms["x"]) <= 8 and formula / physics < 0.056
