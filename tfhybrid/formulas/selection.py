"""From a case to its best formula: the network proposes, and the observations decide.

As in the joint method, the model's error is the observations' over a *memory*. A short one forgives
a wrong formula and so lets the search find its way. A long one tells formulas apart more sharply.
The search climbs a ladder of memories, and keeps the longest that the data do not reject.

With hidden variables, a short memory lets their errors explain anything that a term passes on to
the observations. So the ladder then starts higher, and forecasts choose among its memories.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tfhybrid.errors import ComputationError, InputError
from tfhybrid.formulas.candidates import Candidates, Formula
from tfhybrid.formulas.case import Case
from tfhybrid.formulas.evidence import UNDECIDED
from tfhybrid.formulas.expansion import Quadratic
from tfhybrid.formulas.large_states import ForecastCost
from tfhybrid.formulas.library import build_library
from tfhybrid.formulas.refit import Refitter
from tfhybrid.formulas.remarks import covered_by_parameters, dependences, restated
from tfhybrid.formulas.search import Criterion, Predictor, Search
from tfhybrid.learning.joint.cost import Fit, JointCost
from tfhybrid.learning.joint.fitting import Fitter, with_symmetries_pinned
from tfhybrid.learning.joint.forecasts import forecast_errors, plan_forecasts
from tfhybrid.learning.joint.propagator import Propagator
from tfhybrid.learning.joint.starts import Starts

MEMORIES = (0.25, 2.0, 16.0, 128.0, 1024.0)
# The ladder ends at a memory whose criterion is this much worse than the best.
REJECTED = 30.0
# Prior deviations: of a weight, and of the logarithms of a term's constant and of a parameter.
COEFFICIENT_STD, CONSTANT_STD, PARAMETER_STD = 30.0, 1.5, 1.0
# An error that is not stated is taken as at least this share of its quantity's spread, so that no
# term is found for the error of the integration scheme.
LEAST_NOISE = 1e-3
# The network is taken to be right to this share of its size, at this many independent states.
NETWORK_ERROR, NETWORK_STATES = 0.2, 100
# With hidden variables: the shortest memory, and the share by which equal forecast MSEs may differ.
HIDDEN_MEMORY, FORECAST_TIE = 16.0, 0.05
# A filter that trusts its model for longer may lose track. It is the sooner lost if it sees less.
FILTER_MEMORY, HIDDEN_FILTER_MEMORY = 128.0, 16.0


def candidates_for(
    case: Case,
    terms: Sequence[str] = (),
    library: Sequence[str] = (),
    degree: int | None = None,
    correct: Sequence[str] = (),
) -> tuple[Candidates, list[str]]:
    """The candidates for a case, and remarks on those of the user's terms that are dependent."""
    names, own_names = case.names, case.physics.variables or case.names.variables
    for name in set(correct) - {*own_names, *names.variables}:
        raise InputError(f"`correct=` names {name!r}. Give some of: {', '.join(own_names)}.")
    pairs = enumerate(zip(own_names, names.variables, strict=True))
    equations = tuple(index for index, pair in pairs if not correct or set(pair) & set(correct))
    visited = dict(zip(names.variables, case.by_variable(case.visited.states).T, strict=True))
    found, own = build_library(names, visited, len(equations), case.seasons, terms, library, degree)
    candidates = Candidates(names, found, equations, case.rates[list(equations)], case.visited)
    for index in np.flatnonzero(~np.isfinite(candidates.sizes))[:1]:
        raise InputError(
            f"The term {found[index].text()} is not finite at every state of the run. Change it, "
            "or give a `library=` without it."
        )
    if len(candidates.repeats) == len(found):
        raise InputError("Every term of the `library=` is zero at the run's states. Give others.")
    barred = covered_by_parameters(case, candidates)
    return replace(candidates, barred=barred), dependences(candidates, own)


def propose(
    candidates: Candidates, correction: np.ndarray | None, most_terms: int
) -> tuple[Formula, np.ndarray]:
    """A sparse regression on the network's correction: its formula, and its weights [E × L]."""
    weights = np.zeros(candidates.count)
    if correction is None or not np.isfinite(correction).all():
        return (), weights
    targets = correction[:, list(candidates.equations)] / candidates.rates
    if not (size := np.square(targets).mean()):
        return (), weights
    features = candidates.at_visited / np.where(candidates.sizes > 0, candidates.sizes, 1)
    share = NETWORK_STATES / (targets.size * size * NETWORK_ERROR**2)
    precision = np.kron(np.eye(targets.shape[1]), features.T @ features) * share
    precision += np.eye(len(weights)) / COEFFICIENT_STD**2
    pull = (targets.T @ features).ravel() * share
    quadratic = Quadratic(np.square(targets).sum() * share, pull, precision, weights)
    criterion = Criterion(candidates, NETWORK_STATES, most_terms)
    formula = Predictor(quadratic, criterion, lambda one: np.array(one, int)).best(())[1]
    places = list(formula)
    weights[places] = np.linalg.solve(precision[np.ix_(places, places)], pull[places])
    return formula, weights


def joint_cost(case: Case, propagator: Propagator, memory: float, std: np.ndarray) -> JointCost:
    """The cost of a case's record for any model, with these prior deviations [P] of its weights."""
    noise = np.maximum(case.noise, LEAST_NOISE * case.obs_spreads * (not case.noise_is_stated))
    # A variable that is not observed has the same relative error as those that are.
    errors = case.spreads * np.exp(np.log(noise / case.obs_spreads).mean())
    for variable in set(case.observed_variables) - {-1}:
        errors[variable] = np.median(noise[case.observed_variables == variable])
    points = case.physics.size // case.physics.channels
    spread, first = np.repeat(case.spreads, points), case.visited.states[0]
    starts = case.starts or Starts(first, first, spread * (1 if points > 1 else 3), known=False)
    prior = np.zeros(len(std)), std, np.zeros((0, len(std)))
    model_std = np.repeat(errors, points) / memory
    kind = ForecastCost if case.is_large else JointCost
    return kind(propagator, case.timed_record, starts, noise, model_std, *prior, spread)


@dataclass(frozen=True, eq=False)
class Selection:
    """A finished search, the memory that it used, and the formula that the network proposed.

    `plain` holds the run's own states and parameters, with no term.
    """

    search: Search
    memory: float
    proposed: Formula
    plain: Fit


def memories(case: Case) -> list[float]:
    """The ladder. It starts from the memory that suited the run's own forecasts, if it has one."""
    first = MEMORIES[1] if case.memory is None else case.memory
    if case.hidden:
        # A model that inputs or a known start keep on course can be fitted as a whole simulation.
        is_driven = case.physics.inputs or (case.starts is not None and case.starts.known)
        first = max(first, MEMORIES[-1] if is_driven else HIDDEN_MEMORY)
    return [first, *(memory for memory in MEMORIES if memory > 2 * first and not case.is_large)]


def select(case: Case, candidates: Candidates, most_terms: int) -> Selection:
    """Search for the best formula."""
    model = candidates.model(case.physics, tuple(case.estimates), case.series)
    propagator = Propagator(model, case.record.sites, case.vary)
    counts = candidates.count, len(candidates.guesses), len(case.estimates)
    std = np.repeat([COEFFICIENT_STD, CONSTANT_STD, PARAMETER_STD], counts)
    ladder = memories(case)
    first = joint_cost(case, propagator, ladder[0], std)
    proposed, coefficients = propose(candidates, case.correction, most_terms)
    start = _first_guess(case, first, proposed, coefficients)
    pinned = _symmetries(case, first, start[1])

    def refitter(memory: float) -> Refitter:
        cost = joint_cost(case, propagator, memory, std)
        return Refitter(candidates, replace(cost, pinned=pinned), has_hidden=bool(case.hidden))

    least = np.square(LEAST_NOISE * case.obs_spreads / first.obs_std).max()
    count = case.observations
    criterion = Criterion(candidates, count, most_terms, 1.0 if case.noise_is_stated else least)
    rungs = _climb(case, refitter, criterion, ladder, *start)
    may_go_down = case.memory is None and not (case.hidden or case.is_large)
    if may_go_down and (not rungs or min(rungs).memory == ladder[0]):
        rungs += _climb(case, refitter, criterion, MEMORIES[:1], *start)
    if not rungs:
        raise ComputationError(
            f"{case.physics.name} gives no finite forecasts from the run's states, with or without "
            "terms. Learn again with a smaller step, or give the model `bounds`."
        )
    tie = FORECAST_TIE if case.hidden else math.log(count)
    good = [rung for rung in rungs if rung.value <= min(rungs).value + tie]
    _, memory, search = max(good, key=lambda rung: rung.memory)
    if search.allow_for_dispersion():
        search.run(search.best)
    if not search.fits[formula := search.best].converged:
        search.fits[formula] = search.refitter.refit(formula, search.around, search.variance)
        search.run(formula)
    # Correlated residuals say that no formula is exact, and so neither is the physics as given.
    may_be_exact = search.criterion.dispersion == 1
    if case.estimates and may_be_exact and not (case.must_estimate or case.vary):
        search = _as_given_if_better(case, search)
    plain = start[1].weights * (np.arange(propagator.size) >= propagator.network_size)
    return Selection(search, memory, proposed, Fit(start[1].states, plain))


class _Rung(NamedTuple):
    value: float  # What the memories are compared by.
    memory: float
    search: Search


def _climb(
    case: Case,
    refitter: Callable[[float], Refitter],
    criterion: Criterion,
    ladder: Sequence[float],
    formula: Formula,
    fit: Fit,
) -> list[_Rung]:
    """A search at each memory, from where the last one ended."""
    rungs: list[_Rung] = []
    for memory in ladder:
        own = refitter(memory)
        if (around := own.expand(fit)) is None:
            break
        search = Search(own, criterion, around).run(formula)
        if not rungs or len(search.best) > len(formula):
            search = search.with_fitted_constants()
        formula, fit = search.best, search.fits[search.best]
        if fit is not search.around.fit:  # The model broke down.
            break
        if case.hidden and len(ladder) > 1:
            value = _log_forecast_error(case, own.cost.propagator, memory, fit.weights)
        else:
            value = criterion(formula, fit.cost) + search.around.volume
        rungs.append(_Rung(value, memory, search))
        if value > min(rungs).value + REJECTED:
            break
    return rungs


def filtering(case: Case, propagator: Propagator, memory: float) -> JointCost:
    """The cost whose filter gives the states for forecasts, after a fit of this `memory`."""
    longest = HIDDEN_FILTER_MEMORY if case.hidden else FILTER_MEMORY
    memory = case.filter_memory or min(memory, longest)
    return joint_cost(case, propagator, memory, np.zeros(propagator.size))


def _log_forecast_error(
    case: Case, propagator: Propagator, memory: float, weights: np.ndarray
) -> float:
    cost = filtering(case, propagator, memory)
    everywhere = np.ones(len(case.record), bool)
    plan = plan_forecasts(cost.record, everywhere, case.horizon, cost.starts.known)
    errors = np.abs(forecast_errors(cost, weights, plan) / case.obs_spreads).clip(max=1e100)
    return math.log(np.nansum(errors**2) + 1e-300)


def _as_given_if_better(case: Case, calibrated: Search) -> Search:
    """The search with the parameters as given, if that explains the data as well.

    A calibration may have done a missing term's work. So a changed parameter counts as a correction
    too, and costs as much as the likeliest term. The terms that win must be new to the physics,
    and must fit about as well as the calibration did.
    """
    refitter, criterion = replace(calibrated.refitter, calibrates=False), calibrated.criterion
    cheapest = math.log(criterion.observations) + refitter.candidates.surprises.min()
    price = len(case.estimates) * cheapest
    to_beat = calibrated.value(calibrated.best) + price
    search = Search(refitter, criterion, calibrated.around)
    predicted, start = min(search.predictor.best(one) for one in (calibrated.best, ()))
    own = criterion(calibrated.best, calibrated.fits[calibrated.best].cost)
    if not start or predicted > own + price + REJECTED:
        return calibrated
    formula = search.run(start).best
    fit = search.fits[formula]
    if not formula or search.value(formula) > to_beat or fit is not search.around.fit:
        return calibrated
    misfits = criterion.deviance(np.array([fit.cost, calibrated.fits[calibrated.best].cost]))
    is_rejected = misfits[0] > misfits[1] + UNDECIDED
    is_old = restated(case, refitter.candidates, formula, fit.weights)
    return calibrated if is_rejected or is_old else search


def _symmetries(case: Case, cost: JointCost, fit: Fit) -> np.ndarray:
    """Combinations of parameters that change no observation, such as a hidden variable's unit."""
    if not (case.hidden and case.estimates) or case.is_large:
        return cost.pinned
    sizes = cost.spread, case.obs_spreads, cost.obs_std, cost.obs_std
    fitter = Fitter(cost.propagator, cost.starts, *sizes, cost.pinned)
    weights = fit.weights * (np.arange(len(fit.weights)) >= cost.propagator.network_size)
    return with_symmetries_pinned(fitter, cost.record, Fit(fit.states, weights)).pinned


def _first_guess(
    case: Case, cost: JointCost, proposed: Formula, coefficients: np.ndarray
) -> tuple[Formula, Fit]:
    """The run's states, with forecasts in between. A proposal that runs away is given up."""
    record, propagator = cost.record, cost.propagator
    given = np.c_[case.states, np.zeros((len(record), len(case.vary)))]
    known, nodes = np.isfinite(given).all(1), np.arange(len(record))
    joined = np.stack([np.interp(nodes, nodes[known], column[known]) for column in given.T], 1)
    given = np.where((known | record.begins)[:, None], joined, np.nan)
    reach = np.abs(joined).max() + 10 * case.spreads.max()
    changes = propagator.parameters.changes(np.array([*case.estimates.values()]))
    plain = np.r_[np.zeros(propagator.network_size), changes]
    weights = np.r_[coefficients, plain[len(coefficients) :]]
    for formula, own in ((proposed, weights), ((), plain)):
        ahead = propagator.advance(record, own, given)[0]
        if (np.abs(ahead) < reach).all() and case.is_large:
            return formula, Fit(given, own)
        if (np.abs(ahead) < reach).all():
            return formula, Fit(np.where(np.isnan(given), np.roll(ahead, 1, 0), given), own)
    return (), Fit(given if case.is_large else joined, plain)
