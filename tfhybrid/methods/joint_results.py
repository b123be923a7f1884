"""From what a joint search found to a member's `Result`."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from tfhybrid.backend import tf
from tfhybrid.hybrid.equations import Equations
from tfhybrid.hybrid.models import Hybrid
from tfhybrid.learning.joint.domain import domain_weight
from tfhybrid.learning.joint.selection import Candidate
from tfhybrid.learning.joint.simulation import (
    ModelErrors,
    model_errors,
    unvisited,
    with_rescaled_ranges,
)
from tfhybrid.learning.joint.uncertainty import own_changes, parameter_errors
from tfhybrid.methods.base import Result
from tfhybrid.methods.joint_member import JointMember, Search
from tfhybrid.methods.joint_steps import check_steps
from tfhybrid.methods.journal import RunJournal
from tfhybrid.problem.layout import state_coordinates
from tfhybrid.problem.records import loaded
from tfhybrid.reading.common.calendars import user_times
from tfhybrid.reading.common.names import listing
from tfhybrid.scoring import whole_record
from tfhybrid.scoring.diagnostics import correction_curves
from tfhybrid.scoring.undetermined import undetermined_notes
from tfhybrid.scoring.verdict import verdict

# An experiment is named if its RMSE is this many times the median, and above this many spreads.
OUTLYING, NOTICEABLE = 5.0, 0.5


def results(member: JointMember, search: Search, journal: RunJournal) -> Result:
    """Judge the chosen model, and describe it."""
    problem, record, chosen = member.problem, member.record, search.chosen
    fitter, names, is_test = chosen.fitter, problem.observed_names, ~member.is_training
    errors = model_errors(fitter, record, chosen.fit, chosen.filter_memory, search.noise)
    trials = [
        (own.fitter.propagator, fold.judged, own.weights, fold.plan)
        for fold, own in zip(search.validation.folds, chosen.folds, strict=True)
    ]
    errors = with_rescaled_ranges(errors, trials)
    noise = dict(zip(names, search.noise.tolist(), strict=True))
    if not problem.noise_is_known:
        found = ", ".join(f"{std:.3g} for {name}" for name, std in noise.items())
        journal.say(f"Estimated the observations' errors: {found}. --obs-std overrides that.")

    summary, scores, trial = _evidence(member, search)
    is_driven = problem.physics.inputs or problem.series.doses or problem.labels
    length = len(member.whole) if is_driven else member.horizon
    simulation = whole_record.free_simulation(chosen, errors, member.whole, is_test, length)
    scores |= whole_record.simulation_scores(member.whole, is_test, simulation)
    model = _finished_model(search, errors)
    parameters, notes = _parameters(member, search, model)
    notes += _doubts(member, search, errors, simulation)
    stepping, too_long = check_steps(member, model, chosen.fit.states, search.noise)
    choices = {
        "horizon": member.horizon,
        "calibration_memory": search.calibrated.memory,
        "filter_memory": chosen.filter_memory,
        "network_kept": search.keeps_network,
    }
    if search.keeps_network:
        choices |= {"network_memory": chosen.memory, "stiffness": chosen.stiffness}
    variables = whole_record.skill_by_lead(trial, fitter.obs_spread)
    if search.keeps_network:
        variables |= _correction(member, chosen, model)
    about = {"in_spreads": int(len(names) > 1), "simulation_length": 0 if is_driven else length}
    is_finite = np.isfinite(chosen.fit.cost) and np.isfinite(model.weight_vector()).all()
    return Result(
        _analysis(member, chosen),
        model,
        diagnostics=_simulation_data(member, chosen, simulation)
        .assign(variables)
        .assign_attrs(about),
        status="ok" if is_finite else "diverged",
        message=""
        if is_finite
        else "The fit broke down. Try a smaller --dt or better first guesses.",
        scores=scores | _truth_scores(member, chosen),
        parameters=parameters,
        warnings=notes + too_long,
        derived=choices | stepping | {"obs_std": noise},
        summary=summary
        | {"choices": choices}
        | ({} if problem.noise_is_known else {"obs_std": noise}),
    )


def _evidence(
    member: JointMember, search: Search
) -> tuple[dict[str, Any], dict[str, float], whole_record.Trial]:
    """The summary's `evidence` and `baselines`, the scores, and the forecasts behind them."""
    kept = {k: one for k, one in search.models.items() if k != "hybrid" or search.keeps_network}
    sizes = member.problem.observed_names, search.noise, search.calibrated.fitter.obs_spread
    trial = whole_record.held_out_trial(member.whole, ~member.is_training, member.horizon, kept)
    how = f"Forecasts of up to {member.horizon} times ahead, each model from its own filter, "
    if trial is None:
        trial = whole_record.validation_trial(search.validation, kept)
        hidden = "experiments" if search.validation.by_experiment else "stretches of the record"
        how += f"of {hidden} that were hidden from the fit in turn. They also guided the choices."
    else:
        how += "of the test data, which no fit and no choice saw."
    baselines, scores = whole_record.compare(trial, *sizes)
    evidence = verdict(scores) | {"method": how}
    if "hybrid" in search.models and not search.keeps_network:
        tried = whole_record.validation_trial(search.validation, search.models)
        word = verdict(whole_record.compare(tried, *sizes).scores)["network"]
        evidence["network"] = "harmed" if word == "harmed" else "undecided"
        left_out = "A network did not help, so the model has none."
        if evidence["verdict"] == "none":
            evidence |= {"verdict": "undecided", "text": left_out}
        else:
            evidence["text"] += f" {left_out}"
    if search.keeps_network and evidence["network"] == "undecided":
        evidence["text"] += " The model has one, since the training data favoured it."
    return {"evidence": evidence, "baselines": baselines}, scores, trial


def _finished_model(search: Search, errors: ModelErrors) -> Hybrid:
    propagator, weights = search.chosen.fitter.propagator, search.chosen.fit.weights
    network, changes = np.split(weights, [propagator.network_size])
    model = propagator.model.variant(errors=errors.as_plain())
    if (domain := domain_weight(model)) is not None:
        domain.assign(propagator.frozen.reshape(domain.shape))
    changes = model.parameter_map.changes(propagator.parameters.values(changes))
    model.set_weight_vector(np.r_[network, changes])
    return model


def _parameters(
    member: JointMember, search: Search, model: Hybrid
) -> tuple[dict[str, dict[str, Any]], list[str]]:
    """Each parameter's value and error, and a warning for those that the data leave open.

    The errors are the calibration's, widened by however far a kept network has moved the value.
    """
    if not model.estimate:
        return {}, []
    calibrated, chosen = search.calibrated, search.chosen
    propagator, mapping = calibrated.fitter.propagator, calibrated.fitter.propagator.parameters
    changes = calibrated.fit.weights
    try:
        covariance, undetermined = parameter_errors(calibrated.cost, calibrated.fit)
        std = mapping.slopes(changes) * np.sqrt(np.diag(covariance))
    except np.linalg.LinAlgError:
        std, undetermined = np.full(len(changes), np.nan), np.ones(len(changes), bool)
    found: dict[str, dict[str, Any]] = {}
    for index, name in enumerate(model.estimate):
        found[name] = {
            "value": model.parameters[name],
            "initial": mapping.origin[index],
            "std": std[index],
        }
        if search.keeps_network:
            alone = mapping.values(changes)[index]
            moved = model.parameters[name] - alone
            found[name] |= {"calibrated": alone, "std": np.hypot(std[index], moved)}
    if propagator.vary:
        own = own_changes(chosen.cost, chosen.fit)
        shared = chosen.fit.weights[chosen.fitter.propagator.network_size :]
        each = shared + own.values @ propagator.placing
        labels = np.array(member.problem.labels)[member.record.experiment[member.record.begins]]
        for column, name in enumerate(propagator.vary):
            index = model.estimate.index(name)
            errors = mapping.slopes(each)[:, index] * np.sqrt(own.total_variances[:, column])
            spread = chosen.fitter.starts.std[propagator.n + column] * mapping.slopes(shared)[index]
            rows = zip(labels.tolist(), mapping.values(each)[:, index], errors, strict=True)
            each_own = {label: {"value": value, "std": error} for label, value, error in rows}
            found[name] |= {"spread": spread, "experiments": each_own}
    return found, undetermined_notes(model.estimate, undetermined)


def _doubts(
    member: JointMember, search: Search, errors: ModelErrors, simulation: np.ndarray
) -> list[str]:
    """Warnings of simulations that blow up or leave known ground, and of odd experiments."""
    problem, whole, notes = member.problem, member.whole, []
    made = ~np.isnan(simulation[1]).all(1)
    blown = made & ~np.isfinite(simulation[0]).all(1)
    if blown.any():
        labels = [problem.labels[i] for i in np.unique(whole.experiment[blown]) if problem.labels]
        where = f" in experiment {listing(labels)}" if labels else ""
        notes.append(
            f"The free simulation blows up{where}. Give the model `bounds`, or a longer --horizon."
        )
    later = made & ~blown & ~member.is_training
    if later.any() and search.keeps_network:
        names = [*problem.names, *member.model.predictors.names]
        if beyond := unvisited(errors.visited, np.c_[simulation[0], whole.series][later], names):
            notes.append(
                f"The test simulation leaves the states it was learned on: {'; '.join(beyond)}."
            )
    if problem.labels:
        spread = search.chosen.fitter.obs_spread
        order, rmse = whole_record.worst_experiments(
            whole, simulation[0][:, list(whole.sites)], spread
        )
        if len(odd := order[rmse > max(OUTLYING * np.median(rmse), NOTICEABLE)]):
            notes.append(
                f"The model misses experiment {listing([problem.labels[i] for i in odd])} by "
                "far more than the others. It was kept: check its data."
            )
    if not search.calibrated.fit.converged:
        notes.append("The calibration did not converge. Try better first guesses, or `bounds`.")
    return notes


def _simulation_data(member: JointMember, chosen: Candidate, simulation: np.ndarray) -> xr.Dataset:
    """The free simulation beside the observations: of the worst experiments, if there are many."""
    problem, whole, sites = member.problem, member.whole, list(member.whole.sites)
    order, _ = whole_record.worst_experiments(
        whole, simulation[0][:, sites], chosen.fitter.obs_spread
    )
    shown = order[: whole_record.MOST_EXPERIMENTS_SHOWN]
    nodes = np.concatenate(
        [np.flatnonzero((whole.experiment == i) & (whole.row >= 0)) for i in shown]
    )
    observed, fitted = np.full((2, *simulation[0].shape), np.nan)
    observed[:, sites], fitted[member.is_training] = whole.values, _outputs(member, chosen)
    sites += [] if problem.labels else [i for i in range(problem.physics.size) if i not in sites]
    coords = {
        "row_time": problem.series.labels[whole.row[nodes]],
        "row_is_test": (~member.is_training[nodes]).astype("i1"),
    }
    if problem.labels:
        coords["row_experiment"] = np.array(problem.labels)[whole.experiment[nodes]]
    names, arrays = ("observed", "fitted", "mean", "low", "high"), (observed, fitted, *simulation)
    return xr.Dataset(
        {
            f"simulation_{name}": (("row", "quantity"), values[nodes][:, sites])
            for name, values in zip(names, arrays, strict=True)
        },
        {
            "quantity": [problem.names[site] for site in sites],
            **{name: ("row", values) for name, values in coords.items()},
        },
    )


def _outputs(member: JointMember, chosen: Candidate) -> np.ndarray:
    """The fitted states and quantities [N, outputs], within their bounds."""
    physics = member.problem.physics
    outputs = chosen.fitter.propagator.advance(
        member.record, chosen.fit.weights, chosen.fit.states
    )[1]
    outputs[:, : physics.size] = physics.within_bounds(outputs[:, : physics.size])
    return outputs


def _correction(member: JointMember, chosen: Candidate, model: Hybrid) -> dict[str, Any]:
    """The network's correction against each variable, along the fitted trajectory."""
    record, states = member.record, chosen.fit.states[:, : model.physics.size]
    equations = Equations(model, model.constants(), lambda _: tf.constant(record.series))
    coefficients = equations.prepare(tf.constant(model.weight_vector()))
    added = equations.correction(tf.constant(states), coefficients, tf.constant(record.times))
    return correction_curves(model, states, added.numpy(), member.problem.names)


def _analysis(member: JointMember, chosen: Candidate) -> xr.Dataset:
    """The fitted states and quantities at the rows that were learned from."""
    problem, record, physics = member.problem, member.record, member.problem.physics
    series, nodes = problem.series, np.flatnonzero(record.row >= 0)
    outputs = _outputs(member, chosen)[nodes]
    states = outputs[:, : physics.size].reshape(-1, *physics.state_shape)
    in_state = problem.match.below(physics.size)
    space, rows = state_coordinates(physics, series, in_state), record.row[nodes]
    along = "row" if problem.labels else "time"
    about = {"long_name": "state that best fits the whole record", "units": series.units or "1"}
    variables: dict[str, Any] = {"analysis": ((along, *space), states, about)}
    for name, values in zip(physics.quantities, outputs.T[physics.size :], strict=True):
        variables[f"analysis_{name}"] = (along, values, {"long_name": f"fitted {name}"})
    times = user_times(series, series.labels[rows])
    coords: dict[str, Any] = {"time": (along, times, {"long_name": "time"})}
    if series.experiments is not None:
        coords["experiment"] = (along, series.experiments[rows], {"long_name": "experiment"})
    return xr.Dataset(
        variables, coords | {dim: (dim, own, {"long_name": dim}) for dim, own in space.items()}
    )


def _truth_scores(member: JointMember, chosen: Candidate) -> dict[str, float]:
    """The RMSE of the fitted states against --truth, at the times that the two share."""
    problem, record = member.problem, member.record
    if problem.data.truth is None or problem.labels:
        return {}
    truth = loaded(problem.data.truth)
    columns, sites = problem.match_columns(truth).below(problem.physics.size)
    slack = 1e-6 * record.spacing
    rows = np.searchsorted(truth.times, record.times - slack).clip(max=len(truth.times) - 1)
    shared = np.abs(truth.times[rows] - record.times) <= slack
    values = truth.values[min(member.index, len(truth.values) - 1)].reshape(len(truth.times), -1)
    errors = chosen.fit.states[shared][:, sites] - values[rows[shared]][:, columns]
    return {} if np.isnan(errors).all() else {"srmse": float(np.sqrt(np.nanmean(errors**2)))}
