"""Observations with their errors, cut into the arrays that the compiled cycle reads."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from tfhybrid.assimilation.timetable import Timetable
from tfhybrid.dynamics.physics import Physics
from tfhybrid.dynamics.trajectory import Segments


class Window(NamedTuple):
    """One window of L times and m values each. A batch of windows has one more axis in front.

    Attributes:
        segments: L of them. The last goes on to the next window, if that starts after this one.
        values: [L, m], zero where there is nothing to assimilate.
        inverse_std: [L, m], zero there too.
        decorrelation: [L, m, m] for correlated errors, and otherwise [L, 0, 0]. It turns the
            scaled misfits of the values present into independent ones.
        next_start: The index, among the L + 1 states, of the one that starts the next window.
        shortest: The number of times that a quasi-static minimisation starts with; L for none.
        schedule: The factors on the state's and on the weights' background deviations.
    """

    segments: Segments
    values: Any
    inverse_std: Any
    decorrelation: Any
    next_start: Any
    shortest: Any
    schedule: Any


@dataclass(frozen=True, eq=False)
class Observations:
    """One member's observations.

    Attributes:
        times: [time], already snapped to the model's step.
        values: [time, m], NaN where missing. Only ever sliced by rows, so it may live on disk.
        std: The error deviations: [m], or like `values`.
        correlation: [m, m], if the errors at one time are correlated.
    """

    times: np.ndarray
    values: Any
    std: Any
    correlation: np.ndarray | None = None

    def rows(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """The values and their deviations at some times."""
        values = np.asarray(self.values[start:stop])
        std = self.std if len(self.std.shape) == 1 else self.std[start:stop]
        return values, np.broadcast_to(std, values.shape)

    def windows(self, table: Timetable, length: int, physics: Physics) -> Window:
        """The windows of `table`, each padded to `length` times."""
        first, last, fresh, following = (column[:, None] for column in table)
        wanted = first + np.arange(length)
        rows = np.minimum(wanted, last)
        stops = self.times[np.c_[rows, np.maximum(following, last)]]
        counts, sizes = physics.steps_between(stops[:, :-1], stops[:, 1:])
        values, std = self.rows(rows.min(), rows.max() + 1)
        values = values[rows - rows.min()]
        with np.errstate(divide="ignore"):  # Where a value is missing, its error may be anything.
            inverse_std = 1 / (std[0] if len(self.std.shape) == 1 else std[rows - rows.min()])
        present = ~np.isnan(values) & ((wanted >= fresh) & (wanted <= last))[..., None]
        return Window(
            segments=Segments(stops[:, :-1], sizes, counts),
            values=np.where(present, values, 0.0),
            inverse_std=present * np.nan_to_num(inverse_std),
            decorrelation=self._decorrelation(present),
            next_start=np.where(following > last, length, following - first)[:, 0].astype(np.int32),
            shortest=np.full(len(rows), length, np.int32),
            schedule=np.ones((len(rows), 2)),
        )

    def _decorrelation(self, present: np.ndarray) -> np.ndarray:
        """The inverse Cholesky factors [windows, L, m, m] of the present values' error correlation.

        A missing value changes the whole factor, so each pattern of gaps gets its own.
        """
        if self.correlation is None:
            return np.zeros((*present.shape[:2], 0, 0))
        patterns, which = np.unique(
            present.reshape(-1, present.shape[-1]), axis=0, return_inverse=True
        )
        factors = np.zeros((len(patterns), *self.correlation.shape))
        for factor, pattern in zip(factors, patterns, strict=True):
            if pattern.any():
                block = np.ix_(pattern, pattern)
                factor[block] = scipy.linalg.inv(np.linalg.cholesky(self.correlation[block]))
        return factors[which.reshape(present.shape[:2])]
