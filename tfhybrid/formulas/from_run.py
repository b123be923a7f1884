"""A finished run of any method, as a case to explain."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from tfhybrid.assimilation.operators import PointOperator, QuantityOperator
from tfhybrid.backend import Tensor, tf
from tfhybrid.dynamics.physics import Physics
from tfhybrid.dynamics.shapes import reshape_tail
from tfhybrid.errors import InputError
from tfhybrid.formulas.case import Case, is_large
from tfhybrid.hybrid.models import Hybrid
from tfhybrid.learning.joint.record import Experiment, lay_out
from tfhybrid.learning.joint.simulation import ModelErrors
from tfhybrid.learning.joint.starts import Starts
from tfhybrid.problem.forcing import Signal, predictor_signals
from tfhybrid.problem.problem import Problem
from tfhybrid.problem.whole_record import WholeRecord

# A long record is cut to its last times, so that times × values² stays below the first of these.
MOST_ENTRIES, FEWEST_TIMES, MOST_TIMES = 1.5e6, 48, 4096
# The same for times × values, where the states are not refitted.
MOST_VALUES = 2e5


def case_of_run(
    problem: Problem | WholeRecord,
    model: Hybrid | None,
    analysis: xr.Dataset,
    summary: Mapping[str, Any],
    member: int,
) -> Case:
    """The case of a member, from the `model` that it learned and its part of analysis.nc."""
    settings, physics = problem.settings, problem.physics
    model = problem.model.trained if model is None else model
    network = model if model is not None and model.network is not None else None
    if isinstance(problem, WholeRecord):
        case = _whole_record_case(problem, model, network, analysis, summary, member)
    else:
        case = _cycled_case(problem, network, analysis, member)
    estimate = () if model is None else model.estimate
    values = physics.parameters if model is None else model.parameters
    case = dataclasses.replace(
        case,
        network=network and network.variant(physics=case.physics.with_parameters(values)),
        seasons=tuple(settings.season or (network.predictors.seasons if network else ())),
        estimates={name: values[name] for name in estimate},
        must_estimate=bool(settings.estimate),
    )
    if np.isfinite(case.states).all(1).sum() < 2:
        raise InputError("The run has fewer than two estimated states. Learn from a longer record.")
    return case


def _whole_record_case(
    problem: WholeRecord,
    model: Hybrid | None,
    network: Hybrid | None,
    analysis: xr.Dataset,
    summary: Mapping[str, Any],
    member: int,
) -> Case:
    physics, choices = problem.physics, summary.get("choices", {})
    series = network.predictors.names if network else tuple(problem.parts[0].signals)
    record, is_training = problem.record(member, series)
    training = record.select(is_training)
    states = np.full((len(record), physics.size), np.nan)
    nodes, found = is_training & (record.row >= 0), analysis["analysis"].values
    if found.size == states[nodes].size:
        states[nodes] = found.reshape(-1, physics.size)
    noise, more = problem.noise(training), dict[str, Any]()
    if model is not None and model.errors is not None:
        errors = ModelErrors.from_plain(model.errors)
        starts = Starts(errors.opening, errors.usual, errors.start_std, errors.known)
        more = {"starts": starts, "vary": errors.vary}
    return Case(
        physics,
        record,
        noise,
        states,
        problem.noise_is_known,
        tuple(series),
        test=~is_training,
        memory=choices.get("network_memory", choices.get("calibration_memory")),
        filter_memory=choices.get("filter_memory"),
        quantities=tuple(problem.observed_names),
        horizon=problem.horizon(training),
        labels=tuple(problem.names[: physics.size]),
        **more,
    )


def _cycled_case(
    problem: Problem, network: Hybrid | None, analysis: xr.Dataset, member: int
) -> Case:
    settings, size, training = problem.settings, problem.physics.size, problem.training_rows
    large = is_large(problem.physics)
    most = int(
        np.clip(MOST_VALUES / size if large else MOST_ENTRIES / size**2, FEWEST_TIMES, MOST_TIMES)
    )
    # The run has no analyses in its test stretch, from which a large state's forecasts could start.
    end = training if large else min(training + most // 2, len(problem.times))
    rows = np.arange(max(training - most, 0), end)
    values, std = problem.observations(member).rows(rows[0], rows[-1] + 1)
    physics, sites = _with_operator(problem)
    states = _analysed_states(problem, analysis, rows)
    is_stated = not (problem.estimated_noise or settings.snapshots)
    if settings.snapshots:
        states[np.ix_(rows < training, sites)] = values[rows < training]
    if large:  # Each forecast reaches over a window.
        known = np.flatnonzero(np.isfinite(states).all(1))
        states[np.setdiff1d(known, known[:: math.ceil(max(problem.length, 2) / problem.shift)])] = (
            np.nan
        )
    signals: dict[str, Signal] = dict(problem.inputs)
    if problem.data.predictors is not None:
        signals = predictor_signals(problem.data.predictors) | signals
    series = tuple(network.predictors.names if network else signals)
    noise = np.ma.median(np.ma.masked_invalid(std), 0).filled(1.0)
    relative = std / noise if noise.all() else np.ones_like(values)
    inputs = [signals[name][:2] for name in series]
    one = Experiment(rows, problem.times[rows], values, relative, np.zeros_like(states), inputs)
    record = lay_out([one], sites, [signals[name].held for name in series])
    quantities = np.empty(len(sites), object)
    for name, places in problem.quantities.items():
        quantities[places] = name
    at_nodes = np.full((len(record), size), np.nan)
    at_nodes[record.row >= 0] = states
    labels = problem.site_labels if problem.site_labels.dtype.kind in "UO" else ()
    case = Case(
        physics,
        record,
        noise,
        at_nodes,
        is_stated,
        series,
        test=record.times > problem.times[training - 1],
        quantities=tuple(quantities),
        horizon=settings.horizon or min(settings.window, max(len(rows) // 8, 1)),
        labels=() if physics.periodic else tuple(labels),
    )
    # A cut record begins where the run knows the state.
    return case.select(np.cumsum(np.isfinite(at_nodes).all(1)) > 0)


def _analysed_states(problem: Problem, analysis: xr.Dataset, rows: np.ndarray) -> np.ndarray:
    """[rows, n], NaN where the run has no state."""
    states, table = np.full((len(rows), problem.physics.size), np.nan), problem.table
    count, places = analysis.sizes.get("time", 0), {"analysis_end": table.last}
    # Only the analysis at a window's end has seen no later observations.
    if not (is_large(problem.physics) and "analysis_end" in analysis):
        places["analysis"] = table.first if count == len(table.first) else np.arange(count)
    for name, own in places.items():
        is_whole = name in analysis and analysis[name].size == len(own) * states.shape[1]
        if is_whole and len(own) in (len(table.first), problem.training_rows):
            used = np.isin(own, rows)
            states[own[used] - rows[0]] = analysis[name].values.reshape(count, -1)[used]
    return states


def _with_operator(problem: Problem) -> tuple[Physics, np.ndarray]:
    """The physics, and which of its outputs are observed. An operator becomes its `observe`."""
    physics, operator = problem.physics, problem.operator
    if isinstance(operator, QuantityOperator):
        return physics, operator.indices
    if isinstance(operator, PointOperator) and operator.indices.shape[1] == 1:
        return physics, operator.nearest_sites
    count, axes = len(problem.columns), len(physics.state_shape)

    def observe(state: Tensor) -> dict[str, Tensor]:
        values = tf.unstack(operator(reshape_tail(state, axes, (physics.size,))), count, -1)
        return {f"({index})": value for index, value in enumerate(values)}

    return dataclasses.replace(physics, observe=observe), physics.size + np.arange(count)
