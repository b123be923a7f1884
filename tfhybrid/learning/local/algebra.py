"""The linear analysis of a few observation times: local for the state, and exact for the weights.

The state's error is X ξ + A δp, with ξ ~ N(0, I) for the N members and δp ~ N(0, P) for the
weights. The innovations, scaled by their errors, are then d = Y ξ + Y_p δp + η with η ~ N(0, I).

1. At each node, with the taper ρ on the observations, H = I + Yᵀ ρ Y and
   [w, W] = H⁻¹ Yᵀ ρ [d, Y_p]. What the state cannot explain of Y_p is r_p = Y_p - Y W.
2. The weights learn from that alone: P_a = (P⁻¹ + sym(Y_pᵀ r_p))⁻¹ and δp = P_a r_pᵀ d.
3. Then ξ = w - W δp, X_a = X H^-½ and A_a = A - X W.

With no taper this is the Kalman update of (x, p), in two stages.
"""

from __future__ import annotations

import functools
import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse

from tfhybrid.learning.local.nodes import Nodes


class Gaussian(NamedTuple):
    """A state [n], whose error is `members` [n, N] ξ + `sensitivity` [n, p] δp."""

    state: np.ndarray
    members: np.ndarray
    sensitivity: np.ndarray

    def moved(self, nodes: Nodes, xi: np.ndarray, change: np.ndarray) -> np.ndarray:
        """The state for ξ [nodes, N] and a `change` δp in the weights."""
        local = nodes.combine(self.members, xi[..., None])[:, 0]
        return self.state + local + self.sensitivity @ change

    def std(self, root: np.ndarray) -> np.ndarray:
        """[n], the error's standard deviation, if P = root rootᵀ."""
        parts = self.members, self.sensitivity @ root
        return np.sqrt(sum(np.einsum("ia,ia->i", part, part) for part in parts))


class Cells:
    """Sums over the observed values of each cell. `sites` [m] are where the values lie."""

    def __init__(self, nodes: Nodes, sites: np.ndarray) -> None:
        self.nodes, cells = nodes, nodes.cell[sites]
        self._cells, self._order = cells, np.argsort(cells, kind="stable")
        self._edges = [0, *np.cumsum(np.bincount(cells, minlength=nodes.count)).tolist()]

    def products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """leftᵀ right within each cell: [nodes, a, b], of [m, a] and [m, b]."""
        found = np.empty((self.nodes.count, left.shape[1], right.shape[1]))
        left, right = left[self._order].T, right[self._order]
        for cell, (first, stop) in zip(found, itertools.pairwise(self._edges), strict=True):
            np.matmul(left[:, first:stop], right[first:stop], out=cell)
        return found

    def sums(self, rows: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """rowsᵀ factors within each cell: [nodes, a], of [m, a] and [m]."""
        shape, places = (self.nodes.count, len(factors)), (self._cells, np.arange(len(factors)))
        return scipy.sparse.csr_array((factors, places), shape) @ rows


class LocalAnalysis:
    """The gain and the posterior errors, given the responses Y [m, N] and Y_p [m, p].

    Args:
        root: [p, p], with P = root rootᵀ.

    Attributes:
        posterior: [p, p], with P_a = (root posterior) (root posterior)ᵀ.
    """

    def __init__(
        self, cells: Cells, of_members: np.ndarray, of_weights: np.ndarray, root: np.ndarray
    ) -> None:
        self.cells, self.nodes, self.root = cells, cells.nodes, root
        self.of_members, self.of_weights = of_members, of_weights
        self._own = cells.products(of_members, of_members)
        values, vectors = np.linalg.eigh(self.nodes.gather(self._own))
        # H^-½. The symmetric root varies smoothly from node to node, as the members must.
        scaled = vectors * (1 + np.maximum(values, 0))[:, None] ** -0.25
        self._transform = scaled @ scaled.transpose(0, 2, 1)
        self._inverse = self._transform @ self._transform
        crossed = cells.products(of_members, of_weights)
        self._regression = self._inverse @ self.nodes.gather(crossed)
        explained = np.tensordot(crossed, self._regression, ((0, 1), (0, 1)))
        information = root.T @ (of_weights.T @ of_weights - explained) @ root
        values, vectors = np.linalg.eigh((information + information.T) / 2)
        self.posterior = vectors / np.sqrt(1 + np.maximum(values, 0))

    def solve(self, innovations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """ξ [nodes, N] and the weights' control [p], which is δp in units of `root`."""
        pulls = self.cells.sums(self.of_members, innovations)
        score = innovations @ self.of_weights - np.tensordot(pulls, self._regression, 2)
        control = self.posterior @ (score @ self.root @ self.posterior)
        members = np.einsum("tab,tb->ta", self._inverse, self.nodes.gather(pulls))
        return members - self._regression @ (self.root @ control), control

    @property
    def fitted(self) -> float:
        """The degrees of freedom that the analysis takes from the observations."""
        of_weights = len(self.root) - np.sum(self.posterior**2)
        return float(np.sum(self._inverse * self._own) + of_weights)

    def errors(self, members: np.ndarray, sensitivity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """X_a [n, N] and A_a [n, p], from the background's X and A at any one time."""
        combine = functools.partial(self.nodes.combine, members)
        return combine(self._transform), sensitivity - combine(self._regression)


def evidence(
    cells: Cells, of_members: np.ndarray, innovations: np.ndarray, margin: float = 1.0
) -> tuple[float, float]:
    """How strongly the innovations pull along the members, and how strongly they should.

    Within a cell, y_aᵀ d has the variance |y_a|² + y_aᵀ B y_a if the ensemble's spread is true,
    where the other members estimate B. That estimate has no bias, however small the ensemble.
    With a `margin`, B is taken to be so many times smaller than the members say.
    """
    products, count = cells.products(of_members, of_members), of_members.shape[1]
    own = np.einsum("taa->ta", products)
    expected = own.sum() + (np.sum(products**2) - np.sum(own**2)) * count / (count - 1) / margin
    return np.sum(cells.sums(of_members, innovations) ** 2), expected


def local_dimension(cells: Cells, of_members: np.ndarray) -> float:
    """The number of independent patterns in the responses Y [m, N] that a typical node sees.

    Of S = Yᵀ ρ Y that is (tr S)² / tr S², if the ensemble is large. N members make it seem to be
    only 1 / (1 / D + 1 / N) where it is D.
    """
    local = cells.nodes.gather(cells.products(of_members, of_members))
    traces, squares = np.einsum("taa->t", local), np.sum(local**2, (1, 2))
    seen = squares > 0
    if not seen.any():
        return np.nan
    count = of_members.shape[1]
    inverse = np.average(squares[seen] / traces[seen] ** 2, weights=traces[seen])
    return 1 / max(inverse - 1 / count, 0.25 / count)
