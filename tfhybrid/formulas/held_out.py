"""Forecasts of held-out observations by the physics, formulas of each length and the network."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from tfhybrid.formulas.candidates import Formula
from tfhybrid.formulas.case import Case
from tfhybrid.formulas.search import Search
from tfhybrid.formulas.selection import Selection, filtering, joint_cost, memories
from tfhybrid.learning.joint.cost import Fit
from tfhybrid.learning.joint.forecasts import forecast_errors, persistence_errors, plan_forecasts
from tfhybrid.learning.joint.propagator import Propagator
from tfhybrid.scoring.verdict import verdict
from tfhybrid.scoring.whole_record import Trial, compare

HELD_OUT_SHARE, FURTHER_TERMS = 0.25, 2


class Judged(NamedTuple):
    """The errors of some models in the same forecasts of a case's observations."""

    case: Case
    trial: Trial

    def rmse(self, model: str) -> dict[str, float]:
        """Of each observed quantity, in its own units."""
        errors, case = self.trial.errors[model], self.case
        names = np.array(case.quantities or [str(site) for site in case.record.sites])
        return {name: _rms(errors[:, names == name]) for name in dict.fromkeys(names.tolist())}

    def relative_rmse(self, model: str) -> float:
        """Of all the quantities, each over its spread."""
        return _rms(self.trial.errors[model] / self.case.obs_spreads)

    def effect(self, before: str, after: str) -> str:
        """Whether one model in place of another "helped" or "harmed", or it is "undecided"."""
        names = {"persistence": "persistence", "physics": before, "hybrid": after}
        pair = self.trial._replace(errors={k: self.trial.errors[v] for k, v in names.items()})
        labels = [str(site) for site in self.case.record.sites]
        scores = compare(pair, labels, self.case.noise, self.case.obs_spreads).scores
        return verdict(scores)["verdict"]


def _rms(errors: np.ndarray) -> float:
    known = errors[~np.isnan(errors)]
    with np.errstate(over="ignore"):
        return float(np.sqrt(np.square(known).mean())) if len(known) else np.nan


def nested_formulas(search: Search) -> list[Formula]:
    """A formula of each length: the best one, less its weakest terms or with the next best."""
    predictor, path = search.predictor, [search.best]
    while path[0]:
        shorter = (tuple(p for p in path[0] if p != out) for out in path[0])
        path.insert(0, min(shorter, key=lambda one: predictor.extensions(one)[0]))
    for _ in range(FURTHER_TERMS):
        if (longer := predictor.extensions(path[-1])[1]).min() < np.inf:
            path.append(tuple(sorted((*path[-1], int(longer.argmin())))))
    return path


def last_part(case: Case) -> np.ndarray:
    """[N], the last quarter of the observed times, or of the experiments if there are several."""
    record = case.record
    if len(experiments := np.unique(record.experiment)) > 2:
        return record.experiment >= experiments[-max(round(HELD_OUT_SHARE * len(experiments)), 1)]
    count = np.cumsum(record.seen.any(1))
    return count > (1 - HELD_OUT_SHARE) * count[-1]


def fitted_weights(
    case: Case, selection: Selection, kept: np.ndarray, formulas: list[Formula]
) -> dict[Formula, np.ndarray]:
    """The weights of some formulas, fitted to the nodes `kept` of the searched case.

    One that lacks a term of the best could not follow the data for long, and gets a short memory.
    """
    search = selection.search
    found: dict[Any, Any] = {}
    best, whole, short = search.best, search.refitter.cost, min(memories(case)[0], selection.memory)
    groups = (
        ([one for one in formulas if len(one) >= len(best)], selection.memory, search.fits[best]),
        ([one for one in formulas if 0 < len(one) < len(best)], short, search.fits[best]),
        # Terms may have taken the parameters far away, so the physics starts from the run's own.
        ([()] if best and () in formulas else [], short, selection.plain),
    )
    for own, memory, start in groups:
        if not (any(own) or (own and case.estimates)):
            continue
        cost = joint_cost(case, whole.propagator, memory, whole.weight_std)
        cost = replace(cost, record=cost.record.select(kept), pinned=whole.pinned)
        calibrates = search.refitter.calibrates or own == [()]
        refitter = replace(search.refitter, cost=cost, calibrates=calibrates)
        if (around := refitter.expand(Fit(start.states[kept], start.weights))) is not None:
            variance = float(search.criterion.variance(search.fits[best].cost))
            found |= {one: refitter.refit(one, around, variance).weights for one in own}
    return {one: found.get(one, selection.plain.weights) for one in formulas}


def judge(
    case: Case, selection: Selection, targets: np.ndarray, weights: dict[str, np.ndarray]
) -> Judged | None:
    """Forecast the nodes `targets` with each of the library's `weights`, and with the network.

    All start from the states of the filter of the one named "formula". With hidden variables, which
    each model defines in its own way, each has its own filter. None if nothing can be forecast.
    """
    cost = filtering(case, selection.search.refitter.cost.propagator, selection.memory)
    record = cost.record
    plan = plan_forecasts(record, targets, case.horizon, cost.starts.known)
    if not plan.scored.any():
        return None
    states: np.ndarray | None
    if case.is_large:
        ahead = cost.propagator.advance(record, weights["formula"], case.states)[0]
        states = np.where(np.isnan(case.states), np.roll(ahead, 1, 0), case.states)
    else:
        states = None if case.hidden else cost.filter(weights["formula"]).states
    errors = {name: forecast_errors(cost, own, plan, states) for name, own in weights.items()}
    errors["persistence"] = persistence_errors(record, plan)
    if case.network is not None:
        model = case.network.variant(estimate=case.vary)
        propagator, own = Propagator(model, record.sites, case.vary), model.weight_vector()
        cost = replace(filtering(case, propagator, selection.memory), record=case.record)
        errors["network"] = forecast_errors(cost, own, plan, states)
    nodes, origins = plan.nodes[plan.scored], plan.origins[plan.scored]
    where = (
        record.times[nodes],
        record.experiment[nodes],
        record.times[nodes] - record.times[origins],
    )
    scored = {name: part[plan.scored] for name, part in errors.items()}
    return Judged(case, Trial(scored, *where, int(plan.leads.max())))
