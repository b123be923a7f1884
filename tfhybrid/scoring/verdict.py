"""From the forecast errors of persistence, the physics and the fitted models to a verdict.

Every method is judged here, so that the four words mean the same for all.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.special

from tfhybrid.evaluation.scores import Estimate, average
from tfhybrid.evaluation.unseen import mean_of_known

TAIL = 0.025  # On each side of an interval.
_UNSEEN = "on observations that it had not seen"


class Comparison(NamedTuple):
    """`baselines` and the `scores` of summary.json. `verdict` puts the scores in words."""

    baselines: dict[str, dict[str, float]]
    scores: dict[str, float]


def compare_forecasts(
    squares: Mapping[str, np.ndarray],
    quantities: Mapping[str, Any],
    variance: Any = 1.0,
    *,
    noise: float = 1.0,
    overlap: float = 1.0,
    independent: bool = False,
) -> Comparison:
    """Each model's RMSE, and the gains of one over another with their standard errors.

    Args:
        squares: Squared errors [cases, leads, m], NaN where nothing was observed and infinite after
            a blow-up. They are of "persistence" and "physics"; of "calibrated" if parameters were
            fitted; and of "hybrid" if there is a network. Cases are in the order of time.
        quantities: For each observed quantity, its place or places along the last axis.
        variance: What the squares are divided by, so that those in different units can be added.
        noise: How much of the result is the observations' own error.
        overlap: How many cases in a row are scored on the same observations.
        independent: The cases are experiments, whose order means nothing.
    """
    calibrated = squares.get("calibrated", squares["physics"])
    filled = {**squares, "calibrated": calibrated, "hybrid": squares.get("hybrid", calibrated)}
    baselines = {
        name: {
            quantity: float(np.sqrt(mean_of_known(filled[name][..., places], None)))
            for quantity, places in quantities.items()
        }
        for name in ("persistence", "physics", "calibrated", "hybrid")
    }
    errors = {name: mean_of_known(part / variance, (1, 2)) for name, part in filled.items()}
    is_fitted = "calibrated" in squares or "hybrid" in squares
    named = [*squares, "hybrid"] if is_fitted else squares
    scores = {f"unseen_mse_{name}": average(errors[name]).mean for name in named}
    scores["unseen_noise"] = noise
    for stem, before, after, is_made in (
        ("unseen", "physics", "hybrid", is_fitted),
        ("calibration", "physics", "calibrated", "calibrated" in squares),
        ("network", "calibrated", "hybrid", "hybrid" in squares),
    ):
        if is_made:
            found = _gains(errors[before], errors[after], overlap, independent)
            avoidable = max(average(errors[before]).mean - noise, abs(found["gain"]), 1e-300)
            found["reduction"] = found["gain"] / avoidable
            scores["unseen_forecasts"] = int(np.sum(~np.isnan(errors["physics"])))
            scores |= {f"{stem}_{name}": value for name, value in found.items()}
    return Comparison(baselines, scores)


def _gains(
    before: np.ndarray, after: np.ndarray, overlap: float, independent: bool
) -> dict[str, float]:
    """The falls in the MSE and in its root, their standard errors, and the degrees of freedom.

    The verdict rests on the root. A poor model's squared errors vary so much that a test of their
    mean misses even a tenfold fall, and a test of its logarithm finds falls that are not there.
    """
    if np.isinf(after).any():
        return {"gain": -math.inf, "gain_error": math.nan}
    known = ~np.isnan(before) & ~np.isnan(after)
    before, after = before[known], after[known]
    gain = _mean(before - after, overlap, independent)[0]
    found = {"gain": gain.mean, "gain_error": gain.error}
    if not math.isfinite(gain.mean):
        return found
    roots = [math.sqrt(part.mean()) or 1.0 for part in (before, after)]
    # These have the difference of the roots as their mean, and twice its error to first order.
    fall, freedom = _mean(before / roots[0] - after / roots[1], overlap, independent)
    found |= {"rms_gain": fall.mean, "rms_gain_error": fall.error / 2, "freedom": freedom}
    # However few the independent cases, a mean of squares is over 40 times its expectation at most
    # once in 40 (Markov's inequality). So a very large fall counts even on a short record.
    kept, freedom = _mean(after, overlap, independent)
    highest = kept.mean + _margin(kept.error, freedom)
    return found | {"least_rms_gain": math.sqrt(before.mean() * TAIL) - math.sqrt(highest)}


def _margin(error: float, freedom: float) -> float:
    """Half the width of Student's interval."""
    return float(error * scipy.special.stdtrit(max(freedom, 1), 1 - TAIL))


def _mean(values: np.ndarray, overlap: float, independent: bool) -> tuple[Estimate, float]:
    """The mean with its standard error, and that error's degrees of freedom."""
    found, count = average(values), len(values)
    if not found.error > 0:
        return found, count - 1.0
    plain = float(values.std(ddof=1))
    if independent:
        return Estimate(found.mean, plain / math.sqrt(count)), count - 1.0
    # With a correlation time τ the error rests on a sum over about 3τ - 2 lags, each of which is
    # noisy. It is then as uncertain as one from so many times fewer cases.
    correlation_time = count * (found.error / plain) ** 2
    return found, count / max(3 * correlation_time - 2, overlap) - 1


def _judge(scores: Mapping[str, float], stem: str) -> tuple[str, list[float] | None]:
    """The word for a gain, and its interval by Student's t."""
    if not math.isfinite(gain := scores.get(f"{stem}_gain", math.nan)):
        return "none" if math.isnan(gain) else "helped" if gain > 0 else "harmed", None
    # The members of a run from the first release have no gain in the root.
    name = f"{stem}_rms_gain" if f"{stem}_rms_gain" in scores else f"{stem}_gain"
    gain, error = scores[name], scores.get(f"{name}_error", math.nan)
    margin = _margin(error, scores.get(f"{stem}_freedom", scores.get("unseen_forecasts", 0) - 1))
    low, high = max(gain - margin, scores.get(f"{stem}_least_rms_gain", -math.inf)), gain + margin
    word = "helped" if low > 0 else "harmed" if high < 0 else "undecided"
    return word, None if math.isnan(margin) else [low, high]


def verdict(scores: Mapping[str, float]) -> dict[str, Any]:
    """The `evidence` of summary.json, but for its `method`. A gain counts if its interval lacks 0.

    `verdict` is for the result against the physics as given, and `network` for the network against
    the calibrated physics. The intervals are those of `unseen_rms_gain` and `network_rms_gain`.
    """
    (word, interval), (network, own) = _judge(scores, "unseen"), _judge(scores, "network")
    calibration = _judge(scores, "calibration")[0]
    only_calibration = calibration == "helped" and network != "helped"
    subject = "Calibration" if network == "none" != calibration else "The correction"
    if word == "none":
        text = "There was no correction to judge, or no unseen observation to judge it on."
    elif word == "helped":
        stem = "calibration" if only_calibration else "unseen"
        text = f"{'Calibration' if only_calibration else subject} helped {_UNSEEN}. " + (
            f"It removed {scores[f'{stem}_reduction']:.0%} of the physics' squared forecast error "
            "beyond the stated noise."
            if math.isfinite(scores[f"{stem}_gain"])
            else "The physics alone blew up."
        )
    elif word == "harmed":
        text = f"{subject} made forecasts of unseen observations worse than the physics alone."
    elif interval is None:
        text = f"There are too few forecasts to tell whether {subject.lower()} helps."
    else:
        text = f"On unseen observations {subject.lower()}'s effect is within its uncertainty."
    if "none" not in (calibration, network):
        text += " " + _network_text(network, scores["network_reduction"])
    words = {"verdict": word, "calibration": calibration, "network": network, "text": text}
    return words | {"interval": interval, "network_interval": own}


def _network_text(word: str, reduction: float) -> str:
    if word == "harmed":
        return "A network did not help: calibration alone did better. Use --network none."
    if word == "undecided":
        return "A network did not help measurably beyond calibration alone."
    if math.isnan(reduction):
        return "The calibrated physics alone blew up."
    return f"The network removed {reduction:.0%} of the error that calibration alone left."


def mean_baselines(members: list[dict[str, dict[str, float]]]) -> dict[str, dict[str, float]]:
    """The members' RMSEs pooled. One that was stored as None is not known."""

    def pooled(name: str, quantity: str) -> float:
        values = np.array([member[name][quantity] for member in members], float)
        return float(np.sqrt(np.mean(values**2)))

    first = members[0] if members else {}
    return {name: {quantity: pooled(name, quantity) for quantity in first[name]} for name in first}
