"""What a reader should know before taking a term for new physics."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from tfhybrid.formulas.candidates import Candidates, Formula
from tfhybrid.formulas.case import Case
from tfhybrid.formulas.search import Search

# Terms restate a parameter if they leave less than this share of its effect's RMS.
LEFT_OVER = 1e-3
# A hidden variable is loose if its path is uncertain by this share of its spread.
LOOSE = 0.25


def dependences(candidates: Candidates, own: int) -> list[str]:
    """Remarks on those of the first `own` terms that the terms before them determine."""
    remarks, kept = [], list[int]()
    texts, values = [term.text() for term in candidates.terms], candidates.at_visited
    for index in range(own):
        if index in candidates.repeats:
            same = candidates.repeats[index]
            what = "zero" if same is None else f"a multiple of {texts[same]}"
            remarks.append(f"The term {texts[index]} is {what} at the run's states, and left out.")
            continue
        basis, column = values[:, kept] / candidates.sizes[kept], values[:, index]
        shares = np.linalg.lstsq(basis, column / candidates.sizes[index])[0]
        left = np.abs(basis @ shares - column / candidates.sizes[index]).max()
        parts = [texts[kept[at]] for at in np.flatnonzero(np.abs(shares) > 1e-6)]
        if left < 1e-12 and len(parts) < len(values) // 2:
            remarks.append(
                f"The term {texts[index]} is a sum of multiples of {', '.join(parts)}. It may "
                "stand in for them, but no formula holds them all."
            )
        else:
            kept.append(index)
    return remarks


class Restated(NamedTuple):
    """Some coefficients that do what a parameter does. For one alone, the value that it means."""

    parameter: str
    places: Formula
    value: float | None


def _effects(case: Case, names: Iterable[str]) -> dict[str, np.ndarray]:
    """The tendency's slope in each parameter that has one, over the usual rates."""
    plain, found = case.tendency({}) if names else 0.0, {}
    for name in names:
        step = 1e-5 * (abs(value := case.physics.parameters[name]) or 1.0)
        found[name] = (case.tendency({name: value + step}) - plain) / step / case.rates
    return {name: own for name, own in found.items() if np.isfinite(own).all() and own.any()}


def covered_by_parameters(case: Case, candidates: Candidates) -> Formula:
    """The coefficients whose work the estimated parameters can do."""
    if not (effects := _effects(case, case.estimates)):
        return ()
    stacked = np.stack([one / np.linalg.norm(one) for one in effects.values()], -1)
    basis = scipy.linalg.orth(stacked.reshape(-1, len(effects)), 1e-6)
    basis = basis.reshape(*stacked.shape[:2], -1)[:, list(candidates.equations)]
    within = np.square(np.einsum("kep,kl->elp", basis, candidates.at_visited)).sum(-1)
    is_covered = within > (1 - LEFT_OVER**2) * np.square(candidates.at_visited).sum(0)
    return tuple(np.flatnonzero(is_covered).tolist())


def restated(
    case: Case, candidates: Candidates, formula: Formula, weights: np.ndarray
) -> list[Restated]:
    """The parameters whose effect on the tendency is a sum of the formula's terms."""
    if not formula:
        return []
    features = candidates.features(case.visited, candidates.constants(weights))
    columns = np.zeros((len(features), case.physics.channels, len(formula)))
    for at, place in enumerate(formula):
        equation, term = divmod(place, len(candidates.terms))
        columns[:, candidates.equations[equation], at] = features[:, term] * candidates.units[place]
    columns, found = (columns / case.rates[:, None]).reshape(-1, len(formula)), []
    plain = case.tendency({})
    for name, effect in _effects(case, case.physics.parameters).items():
        value, effect = case.physics.parameters[name], effect.ravel()
        shares = np.linalg.lstsq(columns, effect)[0]
        if np.linalg.norm(columns @ shares - effect) < LEFT_OVER * np.linalg.norm(effect):
            used = np.flatnonzero(np.abs(shares) > LEFT_OVER * np.abs(shares).max())
            places = tuple(formula[at] for at in used)
            # The value follows only if the tendency is linear in the parameter.
            change = weights[places[0]] / shares[used[0]]
            reached = ((case.tendency({name: value + change}) - plain) / case.rates).ravel()
            is_exact = len(used) == 1 and np.allclose(reached, change * effect, rtol=0.01)
            found.append(Restated(name, places, float(value + change) if is_exact else None))
    return found


def loose_variables(case: Case, search: Search) -> list[str]:
    """The hidden variables that the data do not pin down.

    A shift, a new unit or a share of another variable turns a hidden variable into one that fits as
    well, and changes its equations by linear terms. So its path is judged with all those free.
    """
    candidates, around, names = search.refitter.candidates, search.around, case.names.variables
    if not case.hidden or case.is_large or len(around.cost.pinned):
        return [names[index] for index in case.hidden]
    plain = {"1", *names, *case.names.series}
    linear = (place for place in range(candidates.count) if candidates.term(place).text() in plain)
    free = search.refitter.free(tuple({*search.best, *linear}))
    covariance = search.covariance(free)
    moves = around.moves[:, : case.physics.size, free]
    variances = case.by_variable(np.sum((moves @ covariance) * moves, -1)).mean(0)
    return [names[i] for i in case.hidden if not variances[i] < (LOOSE * case.spreads[i]) ** 2]
