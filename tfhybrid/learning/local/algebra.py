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

import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse

from tfhybrid.learning.local.nodes import Block, Nodes

MOST_ITERATED = 1e3  # Beyond this condition number, eigenvectors are the quicker way to a root.
ROOT_ERROR = 1e-7  # Relative, and about that of the responses.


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
        self._counts = np.bincount(cells, minlength=nodes.count)
        self._firsts = np.cumsum(self._counts) - self._counts

    def of(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of some cells' values, cell by cell, and the edges between the cells."""
        counts = self._counts[cells]
        edges = np.r_[0, np.cumsum(counts)]
        shifts = np.repeat(self._firsts[cells] - edges[:-1], counts)
        return self._order[shifts + np.arange(edges[-1])], edges

    def squares(self, rows: np.ndarray) -> np.ndarray:
        """rowsᵀ rows within each cell: [nodes, a, a], of [m, a]."""
        chosen, edges = self.of(np.arange(self.nodes.count))
        return _products(rows[chosen], edges, rows.shape[1])

    def sums(self, rows: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """rowsᵀ factors within each cell: [nodes, a], of [m, a] and [m]."""
        shape, places = (self.nodes.count, len(factors)), (self._cells, np.arange(len(factors)))
        return scipy.sparse.csr_array((factors, places), shape) @ rows


def _products(rows: np.ndarray, edges: np.ndarray, count: int) -> np.ndarray:
    """[parts, count, a]: the first `count` rows of partᵀ part, for the parts of rows [m, a]."""
    found, left = np.empty((len(edges) - 1, count, rows.shape[1])), rows[:, :count].T
    for product, (first, stop) in zip(found, itertools.pairwise(edges.tolist()), strict=True):
        np.matmul(left[:, first:stop], rows[first:stop], out=product)
    return found


def inverse_root(squares: np.ndarray) -> np.ndarray:
    """(I + S)^-½ for positive semidefinite S [nodes, N, N].

    The root is the symmetric one, which varies smoothly from node to node, as the members must.
    It comes from scaled Newton-Schulz steps, in which Z tends to H^-½ and Y to H^½.
    """
    largest = 1 + np.sqrt(np.einsum("tab,tab->t", squares, squares).max())
    if not largest < MOST_ITERATED:
        values, vectors = np.linalg.eigh(squares)
        scaled = vectors * (1 + np.maximum(values, 0))[:, None] ** -0.25
        return scaled @ scaled.transpose(0, 2, 1)
    # The eigenvalues of Z Y lie between least² and 1. Z starts as a number, which saves products.
    least, identity = largest**-0.5, np.eye(squares.shape[1])
    z, y = least, least * (identity + squares)
    while True:
        times = np.matmul if np.ndim(z) else np.multiply
        gain, step = np.sqrt(3 / (1 + least + least**2)), times(z, y)
        step *= -(gain**3) / 2
        step += 1.5 * gain * identity
        z, least = times(step, z), gain * least * (3 - (gain * least) ** 2) / 2
        if least > 1 - ROOT_ERROR:
            return z
        y = y @ step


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
        count, weights = of_members.shape[1], of_weights.shape[1]
        self._transform = np.empty((self.nodes.count, count, count))  # H^-½
        self._regression = np.empty((self.nodes.count, count, weights))  # W
        self._fitted_by_state = 0.0
        information = root.T @ sum(map(self._solve_block, self.nodes.blocks)) @ root
        values, vectors = np.linalg.eigh((information + information.T) / 2)
        self.posterior = vectors / np.sqrt(1 + np.maximum(values, 0))

    def _solve_block(self, block: Block) -> np.ndarray:
        """Fill in H^-½ and W at some nodes, and return their cells' part of Y_pᵀ r_p."""
        (chosen, edges), count = self.cells.of(block.cells), self.of_members.shape[1]
        rows = np.hstack([self.of_members[chosen], self.of_weights[chosen]])
        products = _products(rows, edges, count)
        local = (block.taper @ products.reshape(len(products), -1)).reshape(-1, *products.shape[1:])
        self._transform[block.nodes] = transform = inverse_root(local[..., :count])
        inverse = transform @ transform
        regression = np.matmul(inverse, local[..., count:], out=self._regression[block.nodes])
        own = np.searchsorted(block.cells, block.nodes.start) + np.arange(len(inverse) + 1)
        self._fitted_by_state += np.vdot(inverse, products[own[:-1], :, :count])
        rows, edges = rows[edges[own[0]] : edges[own[-1]]], edges[own] - edges[own[0]]
        explained = np.empty_like(rows[:, count:])
        for slopes, (first, stop) in zip(regression, itertools.pairwise(edges), strict=True):
            np.matmul(rows[first:stop, :count], slopes, out=explained[first:stop])
        return rows[:, count:].T @ (rows[:, count:] - explained)

    def solve(self, innovations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """ξ [nodes, N] and the weights' control [p], which is δp in units of `root`."""
        pulls = self.cells.sums(self.of_members, innovations)
        score = innovations @ self.of_weights - np.tensordot(pulls, self._regression, 2)
        control = self.posterior @ (score @ self.root @ self.posterior)
        half = self._transform @ self.nodes.gather(pulls)[..., None]
        members = (self._transform @ half)[..., 0]
        return members - self._regression @ (self.root @ control), control

    @property
    def fitted(self) -> float:
        """The degrees of freedom that the analysis takes from the observations."""
        of_weights = len(self.root) - np.sum(self.posterior**2)
        return float(self._fitted_by_state + of_weights)

    def errors(self, members: np.ndarray, sensitivity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """X_a [n, N] and A_a [n, p], from the background's X and A at any one time."""
        explained = self.nodes.combine(members, self._regression)
        left = np.subtract(sensitivity, explained, out=explained)
        return self.nodes.combine(members, self._transform), left


def evidence(
    cells: Cells, of_members: np.ndarray, innovations: np.ndarray, margin: float = 1.0
) -> tuple[float, float]:
    """How strongly the innovations pull along the members, and how strongly they should.

    Within a cell, y_aᵀ d has the variance |y_a|² + y_aᵀ B y_a if the ensemble's spread is true,
    where the other members estimate B. That estimate has no bias, however small the ensemble.
    With a `margin`, B is taken to be so many times smaller than the members say.
    """
    products, count = cells.squares(of_members), of_members.shape[1]
    own = np.einsum("taa->ta", products)
    expected = (
        own.sum() + (np.vdot(products, products) - np.sum(own**2)) * count / (count - 1) / margin
    )
    return np.sum(cells.sums(of_members, innovations) ** 2), expected


def local_dimension(cells: Cells, of_members: np.ndarray) -> float:
    """The number of independent patterns in the responses Y [m, N] that a typical node sees.

    Of S = Yᵀ ρ Y that is (tr S)² / tr S², if the ensemble is large. N members make it seem to be
    only 1 / (1 / D + 1 / N) where it is D.
    """
    local = cells.nodes.gather(cells.squares(of_members))
    traces, squares = np.einsum("taa->t", local), np.einsum("tab,tab->t", local, local)
    seen = squares > 0
    if not seen.any():
        return np.nan
    count = of_members.shape[1]
    inverse = np.average(squares[seen] / traces[seen] ** 2, weights=traces[seen])
    return 1 / max(inverse - 1 / count, 0.25 / count)
