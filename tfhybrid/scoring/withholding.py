"""Judging analyses with no truth, by observations that are kept from them.

Forecasts to later observations cannot do that: they favour a background deviation twice as large as
the one that is best at the window's start, where the analysis is kept and learned from.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from tfhybrid.assimilation.observations import Observations

ONE_IN = 4


class Withheld:
    """Values [time, m] with a random quarter missing at the rows `starts`.

    The draw for a row is always the same, so that scores differ by their settings and not by luck.
    """

    def __init__(self, observations: Observations, starts: np.ndarray) -> None:
        self._whole, self.shape = observations, observations.values.shape
        self._mask = np.random.default_rng(0).integers(ONE_IN, size=self.shape, dtype=np.uint8) == 0
        self._mask[~np.isin(np.arange(self.shape[0]), starts)] = False

    def __getitem__(self, rows: slice) -> np.ndarray:
        return np.where(self._mask[rows], np.nan, self._whole.values[rows])

    @property
    def rest(self) -> Observations:
        """What is left to assimilate."""
        return dataclasses.replace(self._whole, values=self)

    def at(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The withheld values at rising rows, NaN for all others, and their deviations."""
        values, std = (part[rows - rows[0]] for part in self._whole.rows(rows[0], rows[-1] + 1))
        return np.where(self._mask[rows], values, np.nan), std
