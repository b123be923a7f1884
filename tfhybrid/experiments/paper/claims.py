"""The paper's claims as checks on the results. Where it gives only words, the bounds are ours."""

from __future__ import annotations

import contextlib
from collections.abc import Callable

import numpy as np

from tfhybrid.experiments.paper.plan import (
    COARSE_WILKS,
    LINEAR_RC,
    LONG_WINDOW,
    NETWORKS,
    PHYSICS,
    TRUE,
    WILKS,
    Model,
)
from tfhybrid.experiments.paper.results import NotRun, Results
from tfhybrid.experiments.paper.verdicts import Check, Claim, judge, ratio

Checks = list[Check]
Test = Callable[[Results], Checks]

LONG_LEAD = 8  # Windows. The paper's long forecasts are those of more than 6.
SIMILAR = (0.8, 1.25)
A, B, C = (Model(name, "analyses") for name in NETWORKS)
TRUTH_A, TRUTH_B, TRUTH_C = (Model(name, "truth") for name in NETWORKS)
TWO_APART, FOUR_APART = C._replace(lag=2), C._replace(lag=4)


def _lower(label: str, top: np.ndarray, bottom: np.ndarray) -> Check:
    return Check(label, ratio(top, bottom), high=1)


def _tmse(label: str, better: Model, worse: Model) -> Test:
    return lambda r: [_lower(f"tMSE {label}", r.tmse(better), r.tmse(worse))]


def _skill(label: str, better: Model, worse: Model) -> Test:
    return lambda r: [
        _lower(f"RMSE {label}", r.skill(better)[:, LONG_LEAD], r.skill(worse)[:, LONG_LEAD])
    ]


def _srmse(label: str, better: Model, worse: Model, window: int = 6) -> Test:
    return lambda r: [_lower(f"sRMSE {label}", *r.srmse_pair(better, worse, window))]


def _all(*tests: Test) -> Test:
    return lambda r: [check for test in tests for check in test(r)]


def _climate(r: Results) -> Checks:
    tasks = r.plan.skill(PHYSICS)
    return [
        Check("variability / 3.5372", r.of(tasks, "variability") / 3.5372, 0.98, 1.02),
        Check("tMSE / 0.27785", r.of(tasks, "physical_tmse") / 0.27785, 0.95, 1.05),
    ]


def _best_window(r: Results) -> Checks:
    windows = r.plan.windows(PHYSICS)
    beside = (windows[windows.index(6) + step] for step in (-1, 1))
    return [_lower(f"sRMSE L = 6 / {L}", r.srmse(PHYSICS), r.srmse(PHYSICS, L)) for L in beside]


def _improve(*models: Model) -> Test:
    return lambda r: [Check(f"relative tMSE {m.name[-1]}", r.tmse(m), high=1) for m in models]


def _overtakes(r: Results) -> Checks:
    at = r.plan.marks("cnn-b").index(256)
    return [
        _lower(f"tMSE {name} online / offline", r.online_tmse(f"cnn-{name}")[:, at], r.tmse(model))
        for name, model in (("b", B), ("c", C))
    ]


def _ends_alike(run: str) -> Test:
    return lambda r: [
        Check(
            "last tMSE / usual", ratio(*(r.online_tmse(k)[:, -1] for k in (run, "cnn-b"))), *SIMILAR
        )
    ]


def _online_beats_true_model(r: Results) -> Checks:
    return [_lower("sRMSE online / true", r.online_srmse("cnn-c")[:, -1], r.srmse(TRUE))]


def _faster_from_offline(r: Results) -> Checks:
    at = r.plan.marks("cnn-b").index(512)
    early = (r.online_tmse(run)[:, : at + 1].mean(1) for run in ("from-offline", "cnn-b"))
    return [_lower("mean tMSE up to 512 windows / usual", *early)]


def _longer_window(r: Results) -> Checks:
    longer, usual = (r.online_srmse(run)[:, -1] for run in ("window-10", "cnn-b"))
    return [Check("sRMSE", longer, 0.18, 0.22), _lower("over that at L = 6", longer, usual)]


def _adaptive(r: Results) -> Checks:
    at = len(r.plan.marks("adaptive-c")) - 1
    return [
        _lower(f"{name} adaptive / online", score("adaptive-c")[:, at], score("cnn-c")[:, at])
        for name, score in (("tMSE", r.online_tmse), ("sRMSE", r.online_srmse))
    ]


def _quasi_static(r: Results) -> Checks:
    scores = (r.srmse(WILKS, LONG_WINDOW, quasi_static) for quasi_static in (True, False))
    return [_lower("sRMSE quasi-static / plain", *scores)]


# Each is the claim, its test, and whether it is about the paper's largest data or longest runs.
CLAIMS: list[tuple[str, Test, bool]] = [
    ("The variability is 3.5372, and the physical model's tMSE 0.27785", _climate, False),
    ("The physical model's best window is L = 6", _best_window, False),
    ("The true model gives better analyses", _srmse("true / physical", TRUE, PHYSICS), False),
    (
        "Wilks' polynomial improves forecasts and analyses",
        _all(
            _skill("Wilks / physical", WILKS, PHYSICS), _srmse("Wilks / physical", WILKS, PHYSICS)
        ),
        False,
    ),
    (
        "Its analyses are very close to the true model's",
        lambda r: [Check("sRMSE Wilks / true", ratio(*r.srmse_pair(WILKS, TRUE)), 0.9, 1.1)],
        False,
    ),
    (
        "They are better than the true model's at L = 10",
        _srmse("Wilks / true", WILKS, TRUE, 10),
        False,
    ),
    (
        "Fitted at a step of 0.05, the polynomial is ineffective",
        lambda r: [Check("relative tMSE", r.tmse(COARSE_WILKS), low=0.5)],
        False,
    ),
    (
        "On the truth, all three networks improve the model",
        _improve(TRUTH_A, TRUTH_B, TRUTH_C),
        False,
    ),
    ("On analyses, all three do too", _improve(A, B, C), False),
    (
        "On the truth, TC forecasts better than RC",
        _all(_tmse("b / a", TRUTH_B, TRUTH_A), _tmse("c / a", TRUTH_C, TRUTH_A)),
        False,
    ),
    (
        "On analyses, TC forecasts better than RC",
        _all(_tmse("b / a", B, A), _tmse("c / a", C, A)),
        False,
    ),
    (
        "TC on one true pair beats RC on the most",
        _all(
            *(_tmse(f"{m.name[-1]} / a", m._replace(pairs=1), TRUTH_A) for m in (TRUTH_B, TRUTH_C))
        ),
        False,
    ),
    ("On the truth, TC-CNN-c beats the linear TC-CNN-b", _tmse("c / b", TRUTH_C, TRUTH_B), False),
    ("On analyses, TC-CNN-b beats TC-CNN-c", _tmse("b / c", B, C), False),
    ("A linear RC is worse than RC-CNN-a", _tmse("a / linear", TRUTH_A, LINEAR_RC), False),
    (
        "On the truth, long forecasts rank c, b, a",
        _all(_skill("c / b", TRUTH_C, TRUTH_B), _skill("b / a", TRUTH_B, TRUTH_A)),
        False,
    ),
    ("On analyses, TC-CNN-c's long forecasts beat TC-CNN-b's", _skill("c / b", C, B), False),
    (
        "On analyses, RC-CNN-a's long forecasts are the best",
        _all(_skill("a / b", A, B), _skill("a / c", A, C)),
        True,
    ),
    (
        "TC beats RC in 4D-Var",
        _all(
            *(_srmse(f"{m.name[-1]} / a on analyses", m, A) for m in (B, C)),
            *(_srmse(f"{m.name[-1]} / a on the truth", m, TRUTH_A) for m in (TRUTH_B, TRUTH_C)),
        ),
        False,
    ),
    ("RC assimilates better if trained on analyses", _srmse("analyses / truth", A, TRUTH_A), True),
    (
        "TC-CNN-c on the truth assimilates better than the true model",
        _srmse("c / true", TRUTH_C, TRUE),
        False,
    ),
    (
        "N = 2 beats N = 1",
        _all(*(score("2 / 1", TWO_APART, C) for score in (_tmse, _skill, _srmse))),
        False,
    ),
    (
        "N = 4 is worse than N = 2",
        _all(*(score("2 / 4", TWO_APART, FOUR_APART) for score in (_tmse, _srmse))),
        False,
    ),
    ("Online learning overtakes offline learning on analyses by 256 windows", _overtakes, False),
    (
        "Online TC-CNN-b ends almost as good as if trained on the truth",
        lambda r: [
            Check(
                "tMSE online / truth",
                ratio(r.online_tmse("cnn-b")[:, -1], r.tmse(TRUTH_B)),
                high=SIMILAR[1],
            )
        ],
        True,
    ),
    (
        "Online TC-CNN-c ends with better analyses than the true model",
        _online_beats_true_model,
        True,
    ),
    ("The preliminary cycles are not needed", _ends_alike("no-preliminary"), True),
    ("A linear decay of the deviations does as well", _ends_alike("linear-decay"), True),
    ("From offline weights, online learning ends the same", _ends_alike("from-offline"), True),
    ("From offline weights, it converges faster", _faster_from_offline, False),
    ("With L = 10, the online sRMSE is lower, and close to 0.2", _longer_window, True),
    ("Given more data, the 4708-weight network does as well", _ends_alike("dense"), True),
    (f"Quasi-static 4D-Var helps long windows (Wilks, L = {LONG_WINDOW})", _quasi_static, False),
    ("Ours: adaptive TC-CNN-c beats online after as many windows", _adaptive, False),
]


def judge_claims(results: Results) -> list[Claim]:
    """The verdicts on those claims whose experiments have been run."""
    claims, reduced = [], results.plan.scale.name != "paper"
    for text, test, needs_full_scale in CLAIMS:
        with contextlib.suppress(NotRun):
            claims.append(judge(text, test(results), too_small=needs_full_scale and reduced))
    return claims
