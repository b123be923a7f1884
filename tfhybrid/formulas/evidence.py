"""How sure a formula is: its standard errors, the stability of its terms, and its rivals."""

from __future__ import annotations

import collections

import numpy as np

from tfhybrid.formulas.candidates import Formula
from tfhybrid.formulas.expansion import Quadratic
from tfhybrid.formulas.search import REFITS, Predictor, Search

DRAWS = 100
# A difference in -2 log likelihood below this is odds of less than 20 to 1.
UNDECIDED, MOST_RIVALS = 6.0, 5


def standard_errors(search: Search) -> np.ndarray:
    """[P], those of the best formula's weights, given its terms. Zero for the weights it holds."""
    free, errors = search.refitter.free(search.best), np.zeros(len(search.around.fit.weights))
    errors[free] = np.sqrt(np.diag(search.covariance(free)))
    return errors


def stability(search: Search) -> dict[int, float]:
    """For each coefficient that is ever chosen, the share of noisier records in which it is.

    Adding another draw of the errors to the observations would change the quadratic's pull by a
    Gaussian whose covariance is its precision. So the search is repeated on the quadratic alone.
    """
    predictor, formula, generator = search.predictor, search.best, np.random.default_rng(0)
    level, pull, precision, origin = predictor.quadratic
    values, vectors = np.linalg.eigh(precision)
    root, free = vectors * np.sqrt(values.clip(0) * search.variance), search.refitter.free(formula)
    inverse = np.linalg.inv(precision[np.ix_(free, free)])
    least = level - pull[free] @ inverse @ pull[free]
    counts = collections.Counter[int]()
    for _ in range(DRAWS):
        drawn = pull + root @ generator.normal(size=len(pull))
        own_level = least + drawn[free] @ inverse @ drawn[free]
        quadratic = Quadratic(own_level, drawn, precision, origin)
        counts.update(Predictor(quadratic, search.criterion, predictor.free).best(formula)[1])
    return {place: count / DRAWS for place, count in counts.items()}


def rivals(search: Search) -> dict[Formula, float]:
    """Formulas of no more terms that fit about as well, with how much worse each does.

    The fit alone counts here, and not the prior that prefers simple terms.
    """
    best, criterion = search.best, search.criterion
    own = criterion(best, search.fits[best].cost) - criterion.penalty(best)
    near = search.predictor.neighbours(best, criterion.candidates.count)
    predicted = {one: value - criterion.penalty(one) for value, one in near}
    close = [one for one, misfit in predicted.items() if misfit < own + 2 * UNDECIDED]
    close = sorted((one for one in close if len(one) <= len(best)), key=criterion.penalty)
    variance, found = float(criterion.variance(search.fits[best].cost)), {}
    for one in dict.fromkeys([*close[: REFITS + 1], *search.fits]):
        if one != best and len(one) <= len(best):
            fit = search.fits.get(one) or search.refitter.refit(one, search.around, variance)
            found[one] = criterion(one, fit.cost) - criterion.penalty(one) - own
    likeliest = sorted(found, key=lambda one: found[one] + criterion.penalty(one))
    return dict([(one, found[one]) for one in likeliest if found[one] < UNDECIDED][:MOST_RIVALS])
