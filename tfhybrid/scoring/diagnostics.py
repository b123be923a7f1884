"""What was learned, and whether the run was healthy, in the form that the report reads."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from tfhybrid.assimilation.analysis import Status
from tfhybrid.evaluation.scores import Estimate, average
from tfhybrid.evaluation.visited import learned_ranges, value_names, value_ranges
from tfhybrid.hybrid.forecasting import correction
from tfhybrid.hybrid.models import Hybrid
from tfhybrid.problem.member import Member
from tfhybrid.scoring.evidence import history_sample, sample
from tfhybrid.scoring.outcome import Outcome
from tfhybrid.storage.checkpoints import RecordFile

CURVE_BINS, CURVE_VARIABLES, BAND_DRAWS = 24, 6, 40
# --obs-std is doubted when the innovations put it off by more than this factor.
DOUBTFUL_FACTOR = 1.2


def learned_variables(member: Member, outcome: Outcome) -> dict[str, Any]:
    """The correction against the state and in space, and the histories of losses and parameters."""
    model, records = member.model, outcome.records
    variables: dict[str, Any] = {}
    if outcome.training is not None:
        losses = {
            "training_loss": outcome.training.training_loss,
            "validation_loss": outcome.training.validation_loss,
        }
        variables |= {name: ("epoch", loss) for name, loss in losses.items() if len(loss)}
    if model.estimate and "weights" in records.shapes:
        shown, mapping = history_sample(records.rows), model.parameter_map
        axes, own = ("parameter", "window"), slice(model.network_size, None)
        variables |= {"window": ("window", shown), "parameter": ("parameter", list(model.estimate))}
        changes = records.read("weights", shown)[:, own]
        variables["parameter_value"] = axes, mapping.values(changes).T
        if "weight_std" in records.shapes:
            std = mapping.slopes(changes) * records.read("weight_std", shown)[:, own]
            variables["parameter_std"] = axes, std.T
    return variables | ({} if model.network is None else _correction(member, outcome))


def _correction(member: Member, outcome: Outcome) -> dict[str, Any]:
    model, problem, physics = member.model, member.problem, member.problem.physics
    numbers = sample(np.arange(outcome.records.rows), 8 * physics.size)
    states, times = (
        outcome.records.read("analysis", numbers),
        problem.times[problem.table.first[numbers]],
    )
    states, times = states[np.isfinite(states).all(1)], times[np.isfinite(states).all(1)]
    if not len(states):
        return {}
    added, moves = correction(model, states, times), []
    if outcome.posterior is not None:
        # Linearised: the posterior is, and a network bends within the weights that it leaves open.
        posterior, step = outcome.posterior, 1e-4
        draws = posterior.mean + step * (
            posterior.draw(np.random.default_rng(0), BAND_DRAWS) - posterior.mean
        )
        moves = [(correction(model, states, times, draw) - added) / step for draw in draws]
    space, shape = problem.space, physics.state_shape
    return {
        **correction_curves(model, states, added, problem.site_labels, moves),
        **{dim: (dim, labels) for dim, labels in space.items()},
        "mean_correction": (tuple(space), added.mean(0).reshape(shape)),
        "last_correction": (tuple(space), added[-1].reshape(shape)),
    }


def correction_curves(
    model: Hybrid,
    states: np.ndarray,
    added: np.ndarray,
    site_labels: Any,
    moves: Sequence[np.ndarray] = (),
) -> dict[str, Any]:
    """The corrections `added` at `states` [cases, n], in bins of each variable's own value.

    `moves` are draws of the corrections' errors, which give a 90% band.
    """
    physics, channels = model.physics, list(model.corrected_channels[:CURVE_VARIABLES])

    def by_variable(values: np.ndarray) -> np.ndarray:
        fields = values.reshape(len(states), physics.channels, -1)[:, channels]
        return fields.transpose(1, 0, 2).reshape(len(channels), -1)

    order = by_variable(states).argsort(1)

    def binned(values: np.ndarray, statistic: Any = np.mean) -> np.ndarray:
        count = min(CURVE_BINS, max(1, order.shape[1] // 3))
        bins = np.array_split(np.take_along_axis(by_variable(values), order, 1), count, 1)
        return np.stack([statistic(part, 1) for part in bins], 1)

    curves = {"state": binned(states), "mean": binned(added), "spread": binned(added, np.std)}
    if moves:
        width = 1.6449 * np.sqrt(np.mean(np.square([binned(move) for move in moves]), 0))
        curves |= {"low": curves["mean"] - width, "high": curves["mean"] + width}
    names = physics.variables or (
        site_labels if physics.channels == physics.size else range(physics.channels)
    )
    is_named = physics.variables or physics.channels > 1
    return {
        "channel": ("channel", [str(names[index]) if is_named else "state" for index in channels]),
        **{f"curve_{name}": (("channel", "bin"), curve) for name, curve in curves.items()},
    }


def estimated_parameters(member: Member, outcome: Outcome) -> dict[str, dict[str, float]]:
    """Each estimated parameter's first and last value and, from the adaptive method, its error."""
    model, mapping = member.model, member.model.parameter_map
    unit = mapping.slopes(model.weight_vector()[model.network_size :])
    found = {
        name: {"value": model.parameters[name], "initial": first}
        for name, first in zip(model.estimate, mapping.origin, strict=True)
    }
    if outcome.posterior is not None:
        for entry, std in zip(
            found.values(), unit * outcome.posterior.std[model.network_size :], strict=True
        ):
            entry["std"] = std
    return found


def with_visited_ranges(member: Member, outcome: Outcome) -> Hybrid:
    """The member's model, with the ranges of the analyses that its network was learned on."""
    model, problem = member.model, member.problem
    found = [learned_ranges(model, value_names(model))]  # By an earlier run.
    for first, block in outcome.records.blocks():
        windows = slice(first, first + len(block))
        rows = np.r_[problem.table.first[windows], problem.table.last[windows]]
        states = np.concatenate([block["analysis"], block["analysis_end"]])
        if (whole := np.isfinite(states).all(1)).any():
            found.append(value_ranges(model, states[whole], problem.times[rows[whole]]))
    visited = [np.fmin.reduce(found)[0].tolist(), np.fmax.reduce(found)[1].tolist()]
    return model.copy(errors={"visited": visited})


def health(
    member: Member, outcome: Outcome, tunes_itself: bool
) -> tuple[dict[str, Any], dict[str, float], list[str]]:
    """Counts of what went wrong, the innovations' statistics, and warnings in words."""
    records = outcome.records
    if "status" not in records.shapes:
        return {}, {}, []
    names = (
        "status",
        "recovered",
        "rejected",
        "observed",
        "innovation_rms",
        "residual_rms",
        "noise_ratio",
    )
    columns = {name: records.read(name) for name in names}
    later = {name: column[records.rows // 2 :] for name, column in columns.items()}
    recovered, unconverged = (
        np.flatnonzero(columns["recovered"]),
        np.isin(columns["status"], (Status.ITERATION_LIMIT, Status.STALLED)),
    )
    counts = {
        "converged_share": np.mean(columns["status"] == Status.CONVERGED),
        "recoveries": len(recovered),
        "rejected": int(columns["rejected"].sum()),
    }
    if outcome.status == "diverged":
        return counts, {}, []
    ratio = _noise_ratio(records, later)
    scores = {
        name: average(later[name] ** 2).mean ** 0.5 for name in ("innovation_rms", "residual_rms")
    }
    scores["obs_std_factor"] = factor = ratio.mean**0.5 if ratio.mean > 0 else np.nan
    notes = []
    if len(recovered):
        listed = ", ".join(map(str, recovered[:5])) + (", ..." if len(recovered) > 5 else "")
        notes.append(
            f"The state was lost and recovered {len(recovered)} time(s), in window {listed}."
        )
    # The first windows start from a wide prior, and later ones make up for them.
    if unconverged[min(4, records.rows // 2) :].mean() > 0.05:
        notes.append(
            f"The minimiser did not converge in {unconverged.sum()} of {records.rows} windows. Try "
            "a higher --max-iterations, or --quasi-static."
        )
    if counts["rejected"]:
        notes.append(f"{counts['rejected']} values were set aside as outliers.")
    doubtful = factor < 1 / DOUBTFUL_FACTOR or factor > DOUBTFUL_FACTOR
    if doubtful and abs(ratio.mean - 1) > 3 * ratio.error:
        stated = member.settings.obs_std
        advice = f" Try --obs-std {factor * stated:.2g}." if isinstance(stated, float) else ""
        other = (
            ""
            if tunes_itself
            else " An error of the model or of --background-std can look the same."
        )
        source = "what --obs-std states"
        if member.problem.estimated_noise:
            source, advice = "the first estimate", " If you know it, give --obs-std."
        notes.append(
            f"The innovations put the observation error at {factor:.2g} times {source}."
            f"{advice}{other}"
        )
    return counts, scores, notes


def _noise_ratio(records: RecordFile, later: dict[str, np.ndarray]) -> Estimate:
    """The observations' error variance over the stated one, with its standard error.

    Where the degrees of freedom of the fit are known, the residuals alone tell, and a poor
    background does not matter.
    """
    if "fitted" not in records.shapes:
        return average(later["noise_ratio"])
    free = later["observed"] - records.read("fitted")[records.rows // 2 :]
    if free.sum() < 1:
        return Estimate(np.nan, np.nan)
    ratio = np.nansum(later["observed"] * later["residual_rms"] ** 2) / free.sum()
    return Estimate(ratio, max(ratio, 1.0) * np.sqrt(2 / free.sum()))


def window_lost(member: Member, outcome: Outcome, scores: dict[str, float]) -> int | None:
    """The window from which the analyses fit no better than the observations' mean, or None."""
    if "residual_rms" not in scores:
        return None
    guess = member.guess
    climate = (
        np.repeat(guess.scales.spread, len(guess.error) // len(guess.scales.spread)) / guess.error
    )
    limit = max(3.0, 0.9 * np.sqrt(np.mean(climate**2) + 1))
    if not scores["residual_rms"] > limit:
        return None
    residuals, half = outcome.records.read("residual_rms"), outcome.records.rows // 2
    first_bad = half + int(np.argmax(residuals[half:] > limit))
    return int(np.flatnonzero(residuals[:first_bad] <= limit).max(initial=-1)) + 1
