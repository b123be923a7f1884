"""A case explained: the formula and all its evidence, as the plain data of formula.json."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from tfhybrid.errors import InputError
from tfhybrid.formulas.candidates import Candidates, Formula
from tfhybrid.formulas.case import Case
from tfhybrid.formulas.evidence import rivals, stability, standard_errors
from tfhybrid.formulas.held_out import Judged, fitted_weights, judge, last_part, nested_formulas
from tfhybrid.formulas.remarks import loose_variables, restated
from tfhybrid.formulas.selection import Selection, candidates_for, select
from tfhybrid.formulas.spelling import equation_latex, equation_text
from tfhybrid.formulas.terms import parse

FEWEST_OBSERVATIONS = 8
# The network is the better only if the formula misses this share of what it gains on the physics.
MISSED_SHARE = 0.2
UNSTABLE = 0.8
_CLOSER = "It fits the observations more closely than the physics does, but "
MOST_POINTS = 1500


class Curve(NamedTuple):
    """What the formula and the network add to one variable's rate, against the name `along`."""

    variable: str
    along: str
    positions: np.ndarray
    formula: np.ndarray
    network: np.ndarray | None


def explain_case(
    whole: Case,
    most_terms: int,
    say: Callable[[str], None] = lambda _: None,
    **library: Any,
) -> tuple[dict[str, Any], list[Curve]]:
    """The summary, and the curves to draw. `library` is for `candidates_for`."""
    has_test = whole.test is not None and bool(whole.test.any())
    case = whole.select(~whole.test) if has_test and whole.test is not None else whole
    if (count := case.observations) < FEWEST_OBSERVATIONS:
        raise InputError(
            f"The run has {count} observed values to test on, and a formula needs "
            f"{FEWEST_OBSERVATIONS}. Learn from a longer record."
        )
    candidates, remarks = candidates_for(case, **library)
    terms = len(candidates.terms) - len(candidates.repeats)
    say(f"Testing {terms} terms in each equation against {count} observed values.")
    selection = select(case, candidates, min(most_terms, count // 2))
    search = selection.search
    say("Weighing the evidence, and forecasting held-out observations.")
    found = _terms(case, selection)
    judged, summary = _forecasts(whole, case, selection)
    remarks += _remarks(case, selection, found)
    if len(search.best) == search.criterion.most_terms:
        remarks.append("The formula is as long as `max_terms=` allows. A longer one may be better.")
    if case.network is None:
        remarks.append("The run has no network, so the search began with no proposal.")
    if case.is_large:
        remarks.append(
            "The state is too large to refit, so formulas were fitted to forecasts from the run's "
            "analyses. Small terms may only undo the analyses' errors, and the standard errors "
            "leave those out."
        )
    names = case.names
    return {
        **_verdict(search.best, judged),
        "terms": found,
        "equations": [equation_text(name, own) for name, own in found.items()],
        "latex": [equation_latex(name, own, names) for name, own in found.items()],
        "parameters": _parameters(case, selection),
        "rivals": [
            {
                "terms": _spelt(candidates, one),
                "misfit": misfit,
                **_changes(candidates, search.best, one),
            }
            for one, misfit in rivals(search).items()
        ],
        **summary,
        "remarks": remarks,
        "names": list(names.plain),
        "search": {
            "library": [term.text() for term in candidates.terms],
            "proposed": _spelt(candidates, selection.proposed),
            "observations": count,
            "times": case.record.times[[0, -1]],
            "memory": None if case.is_large else selection.memory,
            "dispersion": search.criterion.dispersion,
            "misfit": np.sqrt(search.fits[search.best].cost / count),
        },
    }, _curves(case, selection)


def _spelt(candidates: Candidates, formula: Formula) -> dict[str, list[str]]:
    spelt: dict[str, list[str]] = {}
    for place in formula:
        spelt.setdefault(candidates.variable(place), []).append(candidates.term(place).text())
    return spelt


def _listed(candidates: Candidates, places: Sequence[int]) -> str:
    each = [f"{candidates.term(p).text()} in d{candidates.variable(p)}/dt" for p in places]
    return " and ".join(filter(None, [", ".join(each[:-1]), *each[-1:]]))


def _changes(candidates: Candidates, best: Formula, rival: Formula) -> dict[str, str]:
    new, old = ([p for p in one if p not in other] for one, other in ((rival, best), (best, rival)))
    lead = f"{_listed(candidates, new)} in place of" if new else "nothing in place of"
    return {"text": f"{lead} {_listed(candidates, old)}"}


def _terms(case: Case, selection: Selection) -> dict[str, list[dict[str, Any]]]:
    search = selection.search
    candidates, weights = search.refitter.candidates, search.fits[search.best].weights
    errors, shares = standard_errors(search), stability(search)
    found: dict[str, list[dict[str, Any]]] = {name: [] for name in case.names.variables}
    for place in search.best:
        constants, unit = candidates.constants_of(place, weights), candidates.units[place]
        entry = {
            "term": candidates.term(place).text(constants, 5),
            "value": float(weights[place] * unit),
            "std": float(errors[place] * unit),
            "stability": shares.get(place, 0.0),
        }
        if len(constants):
            pairs = zip(constants, errors[candidates.constant_places(place)], strict=True)
            entry["constants"] = [{"value": value, "std": value * std} for value, std in pairs]
        found[candidates.variable(place)].append(entry)
    return found


def _parameter_values(selection: Selection, shift: Any = 0.0) -> dict[str, float]:
    search = selection.search
    propagator, weights = search.refitter.cost.propagator, search.fits[search.best].weights
    values = propagator.parameters.values((weights + shift)[propagator.network_size :])
    return dict(zip(propagator.model.estimate, values.tolist(), strict=True))


def _parameters(case: Case, selection: Selection) -> dict[str, dict[str, float]]:
    """The parameters that were refitted with the formula."""
    if not selection.search.refitter.calibrates:
        return {}
    values, nudge = _parameter_values(selection), 1e-4
    near = _parameter_values(selection, nudge * standard_errors(selection.search))
    return {
        name: {
            "value": value,
            "std": (near[name] - value) / nudge,
            "initial": case.physics.parameters[name],
        }
        for name, value in values.items()
    }


def _forecasts(
    whole: Case, case: Case, selection: Selection
) -> tuple[Judged | None, dict[str, Any]]:
    """The verdict's forecasts, and the summary's `forecasts` and `lengths`."""
    best, path, hidden = selection.search.best, nested_formulas(selection.search), last_part(case)
    fitted = fitted_weights(case, selection, ~hidden, path)
    weights = {str(len(one)): fitted[one] for one in path}
    judged = judge(
        case, selection, hidden, weights | {"physics": fitted[()], "formula": fitted[best]}
    )
    if judged is None:
        return None, {"forecasts": None, "lengths": None}
    candidates = selection.search.refitter.candidates
    lengths = {
        "formulas": [_spelt(candidates, one) for one in path],
        "rmse": [judged.relative_rmse(name) for name in weights],
        "network": judged.relative_rmse("network") if case.network else None,
    }
    part = "experiments" if case.record.begins[hidden.argmax()] else "record"
    how = f"of the last quarter of the {part}. The coefficients were refitted without it, but it "
    how += "had a say in the choice of terms" + ", and the network learned from it" * bool(
        case.network
    )
    if whole is not case and whole.test is not None:
        final = selection.search.fits[best].weights
        physics = fitted_weights(case, selection, np.ones_like(hidden), [()])[()] if best else final
        if tested := judge(whole, selection, whole.test, {"physics": physics, "formula": final}):
            judged, how = tested, "of the run's test data, which no fit and no choice saw"
    models = ("persistence", "physics", "formula", *["network"] * bool(case.network))
    forecasts = {
        "method": f"Forecasts of up to {judged.trial.reach} observation times ahead, {how}.",
        "is_test": judged.case is not case,
        "rmse": {name: judged.rmse(name) for name in models},
    }
    return judged, {"forecasts": forecasts, "lengths": lengths}


def _verdict(formula: Formula, judged: Judged | None) -> dict[str, str]:
    count = f"{len(formula)} terms are" if len(formula) > 1 else "One term is"
    word, text = (
        ("formula", f"{count} supported.") if formula else ("none", "No term is supported.")
    )
    if judged is None:
        return {"verdict": word, "text": f"{text} There is too little data to test forecasts on."}
    effect = judged.effect("physics", "formula") if formula else None
    if effect == "harmed":
        word = "harmed"
        text = "Do not rely on this formula. " + _CLOSER + "it forecasts held-out ones worse."
    elif (
        effect
        and effect != "helped"
        and judged.relative_rmse("formula") > judged.relative_rmse("physics")
    ):
        word = "unconfirmed"
        text = "The formula is not confirmed. " + _CLOSER + "held-out forecasts are no better."
    elif effect == "helped":
        text += " The formula forecasts held-out observations better than the physics."
    elif effect:
        text += " Held-out forecasts cannot tell whether the formula improves on the physics."
    if "network" in judged.trial.errors:
        physics, own, network = (
            min(judged.relative_rmse(name), 1e100) ** 2
            for name in ("physics", "formula", "network")
        )
        is_material = own - network > MISSED_SHARE * (physics - network) > 0
        if is_material and judged.effect("formula", "network") == "helped":
            word = "network" if word == "formula" else word
            text += " No short formula does as well as the network."
    return {"verdict": word, "text": text}


def _remarks(case: Case, selection: Selection, found: dict[str, list[dict[str, Any]]]) -> list[str]:
    """Remarks on the terms, which are also marked in their entries of `found`."""
    search, remarks = selection.search, []
    candidates, formula = search.refitter.candidates, search.best
    entries = dict(zip(formula, (entry for own in found.values() for entry in own), strict=True))
    for name, places, value in restated(case, candidates, formula, search.fits[formula].weights):
        same = f"{name} = {value:.4g}" if value is not None else f"another value of {name}"
        verb = "can stand for" if len(places) > 1 else "only restates"
        remarks.append(
            f"{_listed(candidates, places)} {verb} a parameter of the physics: {same}, where it "
            f"was given as {case.physics.parameters[name]:.4g}. Try `estimate='{name}'`."
        )
        for place in places:
            entries[place]["restates"] = name
    loose = loose_variables(case, search)
    for name in (case.names.variables[index] for index in case.hidden):
        places = tuple(p for p in formula if name in _variables_of(case, candidates, p))
        if places and name in loose:
            remarks.append(
                f"{name} is hidden, and the data do not pin it down. So "
                f"{_listed(candidates, places)} may reflect how the physics defines {name}, and no "
                "process. Observe it if you can."
            )
        for place in places if name in loose else ():
            entries[place].setdefault("hidden", []).append(name)
    if shaky := [place for place in formula if entries[place]["stability"] < UNSTABLE]:
        remarks.append(f"Other noise might well not choose {_listed(candidates, shaky)}.")
    if case.estimates and not search.refitter.calibrates:
        remarks.append("The parameters need no calibration, and stay as they were given.")
    if not search.fits[formula].converged:
        remarks.append("The formula's fit did not converge, so its standard errors are rough.")
    return remarks


def _variables_of(case: Case, candidates: Candidates, place: int) -> set[str]:
    names = candidates.term(place).names
    return {candidates.variable(place), *((case.names.split(n) or [n])[0] for n in names)}


def _curves(case: Case, selection: Selection) -> list[Curve]:
    """Both corrections are to the physics with the formula's parameters."""
    search = selection.search
    candidates, weights = search.refitter.candidates, search.fits[search.best].weights
    features = candidates.features(case.visited, candidates.constants(weights))
    kernel = (weights[: candidates.count] * candidates.units).reshape(-1, len(candidates.terms))
    added, curves = np.zeros((len(features), case.physics.channels)), []
    added[:, list(candidates.equations)] = features @ kernel.T
    if (network := case.correction) is not None and case.estimates:
        network = (
            network + case.tendency(case.estimates) - case.tendency(_parameter_values(selection))
        )
    some = np.random.default_rng(0).permutation(len(added))[:MOST_POINTS]
    for row, index in enumerate(candidates.equations):
        name = case.names.variables[index]
        if not kernel[row].any() and (network is None or not network[:, index].any()):
            continue
        # The largest term's first variable shows the formula's shape best.
        largest = candidates.terms[np.argmax(np.abs(kernel[row]) * features.std(0))]
        along = next((n for n in largest.names if kernel[row].any() and n in case.names), name)
        alone = dataclasses.replace(candidates, terms=(parse(along, case.names),))
        positions = alone.at_visited[some, 0]
        own = None if network is None else network[some, index]
        curves.append(Curve(name, along, positions, added[some, index], own))
    return curves
