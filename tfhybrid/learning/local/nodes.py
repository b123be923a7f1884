"""The coarse grid on which local analyses are solved, and the way to it and back.

An ensemble's analysis weights vary on the scale of the localisation radius, so they are computed
only at nodes about that far apart, and interpolated linearly between them.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse

SPACING = 1.25  # Between nodes, in radii.
REACH = 3.0  # Where the Gaussian taper is cut off, in radii.
BLOCK = 32  # Nodes along the first axis that are solved together, within the processor's cache.


class Block(NamedTuple):
    """Consecutive nodes, the `cells` that they see through `taper`, and the `sites` they reach.

    `blend` interpolates to those sites, from each node's values at its own.
    """

    nodes: slice
    cells: np.ndarray
    taper: scipy.sparse.csr_array
    sites: np.ndarray
    blend: scipy.sparse.csr_array


class Nodes:
    """Nodes for a state of `channels` variables on a grid. Distances are in grid points.

    Attributes:
        cell: [n], the node nearest to each site of the flat state.
        taper: [nodes, nodes], how much the observations in each cell count at each node.
        share: [nodes], the part of what a node sees that lies in its own cell.
        blocks: All the nodes, in parts whose intermediate arrays stay small.
    """

    def __init__(
        self, shape: tuple[int, ...], periodic: tuple[bool, ...], channels: int, radius: float
    ) -> None:
        axes = (_along_axis(radius, *axis) for axis in zip(shape, periodic, strict=True))
        hats, tapers = zip(*axes, strict=True)
        product = functools.partial(scipy.sparse.kron, format="csr")
        self.taper = functools.reduce(product, tapers)
        self.count = self.taper.shape[0]
        self.share = 1 / np.ravel(self.taper.sum(1))
        hat = functools.reduce(product, [scipy.sparse.csr_array(np.ones((channels, 1))), *hats])
        hat.eliminate_zeros()
        sites = np.repeat(np.arange(hat.shape[0]), np.diff(hat.indptr))
        self.cell = hat.indices[np.lexsort((-hat.data, sites))[hat.indptr[:-1]]]
        # Each node's sites, padded to one length so that all their products form one batch.
        links = hat.tocsc().tocoo()
        slots = np.arange(links.nnz) - np.searchsorted(links.col, links.col)
        self._sites = np.zeros((self.count, slots.max() + 1), int)
        self._sites[links.col, slots] = links.row
        blend = scipy.sparse.csc_array(
            (links.data, (links.row, links.col * self._sites.shape[1] + slots)),
            shape=(hat.shape[0], self._sites.size),
        )
        self.blocks, size = [], BLOCK * self.count // tapers[0].shape[0]
        for first in range(0, self.count, size):
            nodes, width = slice(first, first + size), self._sites.shape[1]
            part, taper = blend[:, first * width : nodes.stop * width].tocoo(), self.taper[nodes]
            sites, rows = np.unique(part.row, return_inverse=True)
            cells, shape = np.unique(taper.indices), (len(sites), part.shape[1])
            part = scipy.sparse.csr_array((part.data, (rows, part.col)), shape)
            self.blocks.append(Block(nodes, cells, taper[:, cells], sites, part))

    def gather(self, cells: np.ndarray) -> np.ndarray:
        """At each node, the tapered sum of the cells' values [nodes, ...]."""
        return (self.taper @ cells.reshape(self.count, -1)).reshape(cells.shape)

    def combine(self, members: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """[n, k]: at each site, its members [n, N] times its nodes' weights [nodes, N, k]."""
        found = np.zeros((len(members), weights.shape[-1]))
        for block in self.blocks:
            products = members[self._sites[block.nodes]] @ weights[block.nodes]
            found[block.sites] += block.blend @ products.reshape(block.blend.shape[1], -1)
        return found


def _along_axis(radius: float, size: int, wraps: bool) -> tuple[scipy.sparse.csr_array, ...]:
    """The interpolation [size, nodes] and the taper [nodes, nodes] of one axis."""
    length = size if wraps else size - 1
    spans = min(round(length / (SPACING * radius)), length)
    if spans < 1 + wraps:
        return scipy.sparse.csr_array(np.ones((size, 1))), scipy.sparse.csr_array(np.ones((1, 1)))
    count, step = spans + (not wraps), length / spans
    sites = np.arange(size)
    below = np.minimum(sites * spans // length, spans - 1)
    above = sites * spans / length - below
    places = np.r_[sites, sites], np.r_[below, (below + 1) % count]
    hat = scipy.sparse.csr_array((np.r_[1 - above, above], places), shape=(size, count))
    reach = int(REACH * radius / step + 0.5)
    offsets = np.arange(-reach, reach + 1)
    if wraps:  # No cell may count twice.
        offsets = offsets[(-count < 2 * offsets) & (2 * offsets <= count)]
    rows, offsets = (part.ravel() for part in np.meshgrid(np.arange(count), offsets))
    inside = wraps | ((rows + offsets >= 0) & (rows + offsets < count))
    values = np.exp(-0.5 * (offsets * step / radius) ** 2)[inside]
    places = rows[inside], (rows + offsets)[inside] % count
    return hat, scipy.sparse.csr_array((values, places), shape=(count, count))
