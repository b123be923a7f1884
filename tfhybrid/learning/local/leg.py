"""The analysis of one leg of a window: a few observation times, fitted by Gauss-Newton steps."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from tfhybrid.assimilation.observations import Window
from tfhybrid.assimilation.operators import PointOperator
from tfhybrid.dynamics.trajectory import Segments
from tfhybrid.learning.local.algebra import Cells, Gaussian, LocalAnalysis
from tfhybrid.learning.local.nodes import Nodes
from tfhybrid.learning.local.responses import Responses

MOST_LINEARISATIONS, MOST_CORRECTIONS, MOST_HALVINGS = 3, 8, 4


class Values(NamedTuple):
    """The m values that a leg holds, over their errors.

    `matrix` [m, (times + 1) n] observes the leg's trajectory, and `sites` [m] says where.
    """

    matrix: Any
    values: np.ndarray
    sites: np.ndarray

    @classmethod
    def of(cls, leg: Window, operator: PointOperator, size: int) -> Values:
        """Those that are present, of a state of `size` sites."""
        times, columns = np.nonzero(leg.inverse_std)
        scale = leg.inverse_std[times, columns]
        entries = (
            (scale[:, None] * operator.weights[columns]).ravel(),
            (size * times[:, None] + operator.indices[columns]).ravel(),
            operator.indices.shape[1] * np.arange(len(times) + 1),
        )
        matrix = scipy.sparse.csr_array(entries, (len(times), (len(leg.values) + 1) * size))
        return cls(matrix, scale * leg.values[times, columns], operator.nearest_sites[columns])

    def only(self, wanted: np.ndarray) -> Values:
        """Those where `wanted` [m] is true."""
        return Values(*(part[np.flatnonzero(wanted)] for part in self))

    def residuals(self, states: np.ndarray) -> np.ndarray:
        """[m], the values less what a trajectory [times + 1, n] gives."""
        return self.values - self.matrix @ states.ravel()

    def observe(self, responses: np.ndarray) -> np.ndarray:
        """[m, k], of [times + 1, n, k]."""
        return self.matrix @ responses.reshape(self.matrix.shape[1], responses.shape[-1])


class Estimate(NamedTuple):
    """ξ [nodes, N] and the weights' control, with the weights and the trajectory that they give."""

    xi: np.ndarray
    control: np.ndarray
    weights: np.ndarray
    states: np.ndarray


class Fit(NamedTuple):
    """The end of a leg's analysis.

    Attributes:
        members, sensitivity: [times + 1, n, ...], the background's X and A along the leg.
        innovations: [m], the background's, as the linear model has them.
        settled: Whether the linear model held to within the tolerance.
    """

    estimate: Estimate
    analysis: LocalAnalysis
    members: np.ndarray
    sensitivity: np.ndarray
    innovations: np.ndarray
    linearisations: int
    settled: bool


@dataclass(frozen=True, eq=False)
class Leg:
    """A background, with the weights whose errors have the `root`, and the values to fit."""

    responses: Responses
    segments: Segments
    background: Gaussian
    weights: np.ndarray
    root: np.ndarray
    values: Values
    nodes: Nodes

    def fit(self, states: np.ndarray, members: np.ndarray, tolerance: float, most: int) -> Fit:
        """Analyse, given the background's trajectory and its members' responses.

        Args:
            tolerance: On the mean square of what the linear model misses of the values.
            most: A limit on the number of linearisations.
        """
        zeros = np.zeros((self.nodes.count, members.shape[-1])), np.zeros(len(self.weights))
        now, count = Estimate(*zeros, self.weights, states), 0
        cells, values = Cells(self.nodes, self.values.sites), self.values
        while True:
            at = (now.states, now.weights, self.segments)
            if count:
                members = self.responses.along(*at, self.background.members)
            unit = np.diag(self.responses.weight_std)
            sensitivity = self.responses.along(*at, self.background.sensitivity, unit)
            of_members, of_weights = values.observe(members), values.observe(sensitivity)
            analysis = LocalAnalysis(cells, of_members, of_weights, self.root)
            innovations = values.residuals(self._linear(now, self.background.state, self.weights))
            now, missed, settled = self._step(now, analysis, innovations, tolerance)
            count += 1
            if settled or count >= min(most, MOST_LINEARISATIONS):
                left = innovations - missed
                return Fit(now, analysis, members, sensitivity, left, count, settled)

    def _step(
        self, now: Estimate, analysis: LocalAnalysis, innovations: np.ndarray, tolerance: float
    ) -> tuple[Estimate, Any, bool]:
        """A better estimate, what the linear model misses there, and whether that has settled.

        What it misses of the true response to the step is taken off the innovations, and the step
        is solved again. That takes two runs of the model, where another linearisation would take
        one for each member and each weight.
        """
        missed, change, tried = np.zeros_like(innovations), np.inf, []
        for _ in range(MOST_CORRECTIONS):
            tried.append(new := self._estimate(*analysis.solve(innovations - missed)))
            bend = new.states - self._linear(now, new.states[0], new.weights)
            more = self.values.matrix @ bend.ravel() - missed
            before, change = change, more @ more / max(len(more), 1)
            if change <= tolerance:
                return new, missed, True
            if not change < before:
                break
            missed = missed + more
        for share in 0.5 ** np.arange(1, MOST_HALVINGS + 1):
            between = (a + share * (b - a) for a, b in zip(now[:2], tried[0][:2], strict=True))
            tried.append(self._estimate(*between))
        costs = np.nan_to_num([self.cost(one) for one in (now, *tried)], nan=np.inf)
        return (now, *tried)[np.argmin(costs)], 0.0, False

    def _estimate(self, xi: np.ndarray, control: np.ndarray) -> Estimate:
        change = self.root @ control
        weights = self.weights + self.responses.weight_std * change
        state = self.background.moved(self.nodes, xi, change)
        return Estimate(xi, control, weights, self.responses.states(state, weights, self.segments))

    def _linear(self, now: Estimate, state: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The trajectory from a state and weights, in the model as linearised about `now`."""
        moves = (state - now.states[0])[:, None], (weights - now.weights)[:, None]
        at = (now.states, now.weights, self.segments)
        return now.states + self.responses.along(*at, *moves)[..., 0]

    def background_cost(self, estimate: Estimate) -> float:
        """Each node's ξ counts by the share of its observations that are its own."""
        of_state = self.nodes.share @ np.sum(estimate.xi**2, 1)
        return float(of_state + estimate.control @ estimate.control) / 2

    def cost(self, estimate: Estimate) -> float:
        """The counterpart of 4D-Var's J."""
        residuals = self.values.residuals(estimate.states)
        return self.background_cost(estimate) + float(residuals @ residuals) / 2
