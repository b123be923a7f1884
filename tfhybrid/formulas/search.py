"""The search among formulas: add, drop or swap one term at a time, by an extended BIC."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tfhybrid.formulas.candidates import Candidates, Formula
from tfhybrid.formulas.expansion import Expansion, Quadratic
from tfhybrid.formulas.refit import Refitter
from tfhybrid.learning.joint.cost import Fit

# In each round this many formulas are refitted at most: those with the best predicted criteria,
# unless that is worse than the best so far by more than the margin.
REFITS, MARGIN, ROUNDS = 8, 8.0, 12
CURVED_REFITS, QUICK_ROUNDS = 3, 3
# A term needs this share of its information to be its own, and not that of the formula's others.
INDEPENDENT = 1e-9
# A dispersion is a noisy estimate, and one below this is taken as 1.
CLEAR_DISPERSION, BLOCKS = 2.0, 16


@dataclass(frozen=True, eq=False)
class Criterion:
    """deviance / dispersion + Σ_terms (log n - 2 log prior) + log n for each fitted constant.

    With equal priors this is the extended BIC, whose penalty is log n + 2 log(library size). A term
    that stands in several equations is one process, as a flow from one variable to another is, so
    its prior in a further equation is 1 / E.

    Attributes:
        observations: n.
        least_variance: The least factor on the errors' variances that the deviance may assume.
        dispersion: How many residuals are worth one independent one.
    """

    candidates: Candidates
    observations: int
    most_terms: int
    least_variance: float = 1.0
    dispersion: float = 1.0

    def variance(self, cost: Any) -> Any:
        """The likeliest factor on the errors' variances, given 2J."""
        return np.maximum(cost / self.observations, self.least_variance)

    def deviance(self, cost: Any) -> Any:
        """-2 log likelihood at that factor, but for a constant."""
        variance = self.variance(np.minimum(cost, 1e300))
        return np.maximum(cost, 0) / variance + self.observations * np.log(variance)

    @functools.cached_property
    def _prices(self) -> tuple[np.ndarray, float]:
        """What each term [L] costs where it first stands, and what any costs in a second place."""
        own, each = self.candidates, math.log(self.observations)
        fitted = np.array([1 + len(term.guesses) for term in own.terms])
        return fitted * each + own.surprises, each + 2 * math.log(len(own.equations))

    def penalty(self, formula: Formula) -> float:
        """What a formula's terms cost."""
        first, again = self._prices
        used = list({place % len(first) for place in formula})
        return first[used].sum() + again * (len(formula) - len(used))

    def longer_penalties(self, formula: Formula) -> np.ndarray:
        """[E × L], the penalty of a formula with each coefficient added."""
        prices = self._prices[0].copy()
        prices[[place % len(prices) for place in formula]] = self._prices[1]
        prices = np.tile(prices, len(self.candidates.equations))
        prices[list(self.candidates.barred)] = np.inf
        return self.penalty(formula) + prices

    def __call__(self, formula: Formula, cost: float) -> float:
        return float(self.deviance(cost)) / self.dispersion + self.penalty(formula)


class Predictor:
    """The criteria that a quadratic predicts. `free` gives the weights that a formula fits."""

    def __init__(
        self, quadratic: Quadratic, criterion: Criterion, free: Callable[[Formula], np.ndarray]
    ) -> None:
        self.quadratic, self.criterion, self.free = quadratic, criterion, free

    def extensions(self, formula: Formula) -> tuple[float, np.ndarray]:
        """The criterion of a formula, and of the same with each other coefficient [E × L]."""
        (level, pull, precision, _), free = self.quadratic, self.free(formula)
        count, criterion = self.criterion.candidates.count, self.criterion
        cross, whole = precision[free, :count], np.diag(precision)[:count]
        solved = np.linalg.solve(precision[np.ix_(free, free)], np.c_[pull[free], cross])
        cost = level - pull[free] @ solved[:, 0]
        left, own = pull[:count] - solved[:, 0] @ cross, whole - (cross * solved[:, 1:]).sum(0)
        is_new = own > INDEPENDENT * whole
        costs = cost - left**2 / np.where(is_new, own, np.inf)
        longer = criterion.deviance(costs) / criterion.dispersion + criterion.longer_penalties(
            formula
        )
        longer[~is_new], longer[list(formula)] = np.inf, np.inf
        return criterion(formula, cost), longer

    def neighbours(self, formula: Formula, each: int = REFITS) -> Iterator[tuple[float, Formula]]:
        """The formula, its drops, and `each` best of its additions and of each term's swaps."""
        for rest in (formula, *(tuple(p for p in formula if p != out) for out in formula)):
            own, longer = self.extensions(rest)
            yield own, rest
            for place in np.argsort(longer)[: each * (len(rest) < self.criterion.most_terms)]:
                if longer[place] < np.inf:
                    yield float(longer[place]), tuple(sorted((*rest, int(place))))

    def best(self, formula: Formula) -> tuple[float, Formula]:
        """Where steps to the best neighbour lead from a formula."""
        for _ in range(4 * self.criterion.most_terms):
            value, nearest = min(self.neighbours(formula, 1))
            if nearest == formula:
                break
            formula = nearest
        return value, formula


@dataclass(eq=False)
class Search:
    """The formulas that have been refitted under one cost, and the expansion at the best."""

    refitter: Refitter
    criterion: Criterion
    around: Expansion
    fits: dict[Formula, Fit] = field(default_factory=dict)
    volumes: dict[Formula, float] = field(default_factory=dict)

    def value(self, formula: Formula) -> float:
        """A formula's criterion, for which it is refitted unless it has been."""
        if formula not in self.fits:
            least = min((fit.cost for fit in self.fits.values()), default=0.0)
            variance = float(self.criterion.variance(least)) * self.criterion.dispersion
            self.fits[formula] = self.refitter.refit(formula, self.around, variance)
        volume = self._volume(formula) / self.criterion.dispersion
        return self.criterion(formula, self.fits[formula].cost) + volume

    def _volume(self, formula: Formula) -> float:
        """What the states add to a formula's -2 log likelihood, if some are hidden.

        Without it, a term would gain by magnifying the errors of a hidden variable.
        """
        if self.refitter.has_hidden and formula not in self.volumes:
            around = self.refitter.expand(self.fits[formula], formula)
            self.volumes[formula] = np.inf if around is None else around.volume
        return self.volumes.get(formula, 0.0)

    @property
    def best(self) -> Formula:
        """The refitted formula with the least criterion."""
        return min(self.fits, key=self.value)

    @property
    def variance(self) -> float:
        """The factor on the best formula's covariance, for the residuals' size and correlation."""
        count, fitted = self.criterion.observations, len(self.refitter.free(self.best))
        cost = self.fits[self.best].cost * count / max(count - fitted, 1)
        return float(self.criterion.variance(cost)) * self.criterion.dispersion

    def covariance(self, free: np.ndarray) -> np.ndarray:
        """That of some weights, if the others are held. The prior takes no part in `variance`."""
        root = self.around.cost.prior_root[:, free]
        prior, whole = root.T @ root, self.around.precision[np.ix_(free, free)]
        if self.variance < 1:  # Subtracting the prior would then magnify round-off.
            return np.linalg.inv(whole) * self.variance
        return np.linalg.inv((whole - prior) / self.variance + prior)

    @property
    def predictor(self) -> Predictor:
        """Predicts from the latest expansion."""
        return Predictor(self.refitter.quadratic(self.around), self.criterion, self.refitter.free)

    def run(self, start: Formula) -> Search:
        """Go on from a formula until none that is predicted to be better is so when refitted."""
        self.value(formula := start)
        for done in range(1, ROUNDS + 1):
            predictor = self.predictor
            # Several steps at once, and from nothing, get past what one step cannot improve.
            leaps = {predictor.best(formula), predictor.best(())}
            predicted = {one: value for value, one in [*predictor.neighbours(formula), *leaps]}
            untried = sorted(predicted.keys() - self.fits.keys(), key=predicted.__getitem__)
            for one in untried[:REFITS]:
                if predicted[one] < self.criterion(self.best, self.fits[self.best].cost) + MARGIN:
                    self.value(one)
            if (fit := self.fits[formula := self.best]) is self.around.fit:
                break
            if (around := self.refitter.expand(fit)) is None:
                break
            self.around = around
            # Where no formula fits, terms would else be shuffled for gains that mean nothing.
            if len(formula) == self.criterion.most_terms or done >= QUICK_ROUNDS:
                self.allow_for_dispersion()
        if (fit := self.fits[self.best]) is not self.around.fit:
            self.around = self.refitter.expand(fit) or self.around
        return self

    def allow_for_dispersion(self) -> bool:
        """Give the criterion the best formula's dispersion, and say whether that changed it.

        A weight's score is a sum over the record, whose variance is estimated from that of a few
        long blocks. The median is taken, over the other terms, of that over the information.
        """
        around, free = self.around, self.refitter.free(self.best)
        precision, scores = around.precision, around.scores()
        shares = np.linalg.solve(precision[np.ix_(free, free)], precision[free])
        own = np.diag(precision) - (shares * precision[free]).sum(0)
        scores = scores - scores[:, free] @ shares
        is_told = own * np.square(around.cost.weight_std) > 100  # By the data, and not the prior.
        places = np.flatnonzero(is_told[: self.criterion.candidates.count])
        blocks = np.array([part.sum(0) for part in np.array_split(scores[:, places], BLOCKS)])
        ratios = BLOCKS * blocks.var(0, ddof=1) / own[places]
        found = np.median(ratios if len(places) else 0) / self.criterion.variance(
            around.residuals.total
        )
        old, new = self.criterion.dispersion, float(found) if found > CLEAR_DISPERSION else 1.0
        self.criterion = replace(self.criterion, dispersion=new)
        return new != old

    def with_fitted_constants(self) -> Search:
        """This search, or a better one from a term with a constant in place of several others.

        A prediction holds such a constant at its guess. So the term looks poor beside a polynomial
        that mimics it, until it has been refitted.
        """
        candidates, best = self.criterion.candidates, self
        for name in candidates.names.variables:
            rest = tuple(place for place in best.best if candidates.variable(place) != name)
            longer = best.predictor.extensions(rest)[1]
            places = (int(place) for place in np.argsort(longer) if longer[place] < np.inf)
            own = [
                p for p in places if candidates.variable(p) == name and candidates.term(p).guesses
            ]
            if len(best.best) - len(rest) < 2 or not own:
                continue
            start = min((tuple(sorted((*rest, p))) for p in own[:CURVED_REFITS]), key=best.value)
            if not best.fits[start].converged:
                continue
            if (around := self.refitter.expand(best.fits[start])) is None:
                continue
            other = Search(self.refitter, best.criterion, around, {start: around.fit}).run(start)
            other.criterion = best.criterion
            if other.value(other.best) <= best.value(best.best):
                best = other
        return best if best.fits[best.best] is best.around.fit else best.run(best.best)
