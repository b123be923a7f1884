"""From repetitions to verdicts."""

import numpy as np
import pytest
import scipy.stats

from tfhybrid.experiments.paper.claims import judge_claims
from tfhybrid.experiments.paper.drawing import COLUMNS, Curve, Panel, rows_of
from tfhybrid.experiments.paper.plan import EXPERIMENTS, PHYSICS, TRUE, Model, Plan
from tfhybrid.experiments.paper.results import Results
from tfhybrid.experiments.paper.scales import SCALES
from tfhybrid.experiments.paper.verdicts import Check, judge, ratio


def below_one(*samples):
    return Check("x", np.array(samples), high=1)


def test_the_interval_is_students():
    samples = np.array([0.8, 0.9, 0.7, 0.85])
    mean, reach = below_one(*samples).interval
    expected = scipy.stats.ttest_1samp(samples, 0).confidence_interval(0.9)
    assert (mean - reach, mean + reach) == pytest.approx(tuple(expected))


@pytest.mark.parametrize(
    ("check", "verdict"),
    [
        (below_one(0.5, 0.55, 0.6), "holds"),
        (below_one(1.5, 1.55, 1.6), "fails"),
        (below_one(0.7, 0.9, 1.1), "undecided"),
        (below_one(0.1), "undecided"),
        (below_one(0.5, 0.5, 0.51, np.inf), "undecided"),
        (below_one(np.nan, np.nan), "undecided"),
        (Check("x", np.array([0.5, 0.55, 0.6]), 0.8, 1.25), "fails"),
        (Check("x", np.array([1.0, 1.01, 1.02]), 0.8, 1.25), "holds"),
    ],
)
def test_verdicts(check, verdict):
    assert judge("claim", [check]).verdict == verdict


def test_a_claim_is_as_weak_as_its_weakest_check():
    good, unsure, bad = below_one(0.5, 0.51), below_one(0.5, 1.5), below_one(2, 2.01)
    assert judge("", [good, unsure]).verdict == "undecided"
    assert judge("", [good, unsure, bad]).verdict == "fails"
    small = judge("", [bad], too_small=True)
    assert small.verdict == "undecided"
    assert "not met here" in small.figure


def test_a_diverged_rival_is_no_victory():
    samples = ratio(np.array([1.0, 1.0, 1.0]), np.array([2.0, 2.0, np.inf]))
    claim = judge("", [Check("x", samples, high=1)])
    assert claim.verdict == "undecided"
    assert "1 of 3 diverged" in claim.figure


def test_unequal_repetitions_are_all_used():
    assert ratio(np.array([1.0, 2, 3, 6]), np.array([2.0, 2])).tolist() == [1, 2]


def test_a_table_counts_the_runs_left_out_of_a_mean():
    curve = Curve("c", [2, 6], np.array([[1, np.inf], [3, np.inf], [np.inf, np.inf]]))
    some, none = (dict(zip(COLUMNS, r, strict=True)) for r in rows_of([Panel("", "", "", [curve])]))
    assert (some["mean"], some["runs"], some["diverged"]) == (2, 3, 1)
    assert some["standard_error"] == pytest.approx(1)
    assert np.isnan(none["mean"])
    assert none["diverged"] == 3


@pytest.mark.parametrize(("linear", "verdict"), [(0.1, "holds"), (0.4, "fails")])
def test_claims_follow_the_results_and_skip_what_was_not_run(linear, verdict):
    plan, stored = Plan(SCALES["standard"]), {}
    for name, tmse in (("tc-cnn-b", linear), ("tc-cnn-c", 0.2)):
        for index, task in enumerate(plan.fit(Model(name, "analyses"))):
            stored[task.key] = {"tmse": tmse + 0.001 * index}
    (claim,) = judge_claims(Results(plan, lambda task: stored.get(task.key)))
    assert (claim.text, claim.verdict) == ("On analyses, TC-CNN-b beats TC-CNN-c", verdict)


def test_models_are_compared_on_the_windows_that_both_analysed():
    def load(task):
        return {"errors": [1, 1] if task.arguments["model"] == "true" else [2, 2, 9, 9]}

    physics, true = Results(Plan(SCALES["quick"]), load).srmse_pair(PHYSICS, TRUE)
    assert (physics / true).tolist() == [2, 2]


@pytest.mark.parametrize("scale", SCALES)
def test_the_true_model_is_scored_on_the_whole_stretch(scale):
    true, physics = (Plan(SCALES[scale]).tuned(model)[0].arguments for model in (TRUE, PHYSICS))
    assert true["times"] == physics["times"]


@pytest.mark.parametrize("scale", SCALES)
def test_training_comes_before_the_tasks_that_use_it(scale):
    training, scoring = Plan(SCALES[scale]).phases(EXPERIMENTS)
    assert all(task.needs is None for task in training)
    assert {task.needs.key for task in scoring if task.needs} <= {task.key for task in training}
