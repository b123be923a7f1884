"""What a model may read beside the state: the time, and measured series."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tfhybrid.backend import Tensor, tf
from tfhybrid.errors import InputError


@dataclass(frozen=True, eq=False)
class Predictors:
    """Functions of time that the network gets as further inputs, in this order.

    Attributes:
        seasons: Periods. Each adds the sine and the cosine of the time's phase.
        names: The series, the physics' own inputs among them. Each is held beyond its ends.
        table: [rows, 1 + series]: increasing times, then the series.
        mean, spread: Each series is read as (value - mean) / spread.
        held: The series whose values stand until the next. The others are interpolated linearly.
    """

    seasons: tuple[float, ...] = ()
    names: tuple[str, ...] = ()
    table: np.ndarray | None = None
    mean: tuple[float, ...] = ()
    spread: tuple[float, ...] = ()
    held: tuple[str, ...] = ()

    @classmethod
    def unscaled(cls, names: tuple[str, ...]) -> Predictors:
        """Held series that the network reads as they are, with no values yet."""
        return cls((), names, None, (0.0,) * len(names), (1.0,) * len(names), names)

    @property
    def count(self) -> int:
        """The number of inputs."""
        return 2 * len(self.seasons) + len(self.names)

    def at(self, time: Tensor, table: Tensor) -> Tensor:
        """The series [..., series] at times [...]. `table` is the tensor form of the table."""
        if table.shape[1] != 1 + len(self.names):
            raise InputError(
                f"This model needs values of {', '.join(self.names)}, and holds none. Give them "
                "as `inputs`."
            )
        row = _row_before(table, time)
        before, after = tf.gather(table, row), tf.gather(table, row + 1)
        share = (time[..., None] - before[..., :1]) / (after[..., :1] - before[..., :1])
        share = tf.clip_by_value(share, 0.0, 1.0)
        if self.held:
            share = tf.where(np.isin(self.names, self.held), tf.floor(share), share)
        return before[..., 1:] + share * (after[..., 1:] - before[..., 1:])

    def waves(self, time: Tensor) -> list[Tensor]:
        """The sine and the cosine [batch, 1] of each season, at times [batch]."""
        phases = [2 * math.pi / period * time[:, None] for period in self.seasons]
        return [wave(phase) for phase in phases for wave in (tf.sin, tf.cos)]

    def table_of(self, inputs: Any) -> np.ndarray:
        """A table from {name: number}, or from a data frame whose index is the model's time."""
        if missing := [name for name in self.names if name not in inputs]:
            raise InputError(f"`inputs` lacks {', '.join(missing)}. Give every one by its name.")
        try:
            times = np.asarray(getattr(inputs, "index", [0.0, 1.0]), float)
            columns = [
                np.broadcast_to(np.asarray(inputs[n], float), times.shape) for n in self.names
            ]
        except (TypeError, ValueError):
            times, columns = np.zeros(0), []
        table = np.stack([times, *columns], 1)
        if len(times) < 2 or not (np.isfinite(table).all() and (np.diff(times) > 0).all()):
            raise InputError(
                "Give `inputs` as a number for each name, or as a pandas DataFrame with no gaps, "
                "whose index holds two or more rising times in the model's unit."
            )
        return table


def _row_before(table: Tensor, time: Tensor) -> Tensor:
    """The last row that is no later than each time, from the first to the last but one."""
    rows = table.shape[0]  # Unknown only in a SavedModel.
    last = tf.shape(table)[0] - 2 if rows is None else rows - 2
    row = tf.zeros_like(time, tf.int32)
    # XLA's own search reads the whole table.
    for bit in reversed(range(30 if rows is None else last.bit_length())):
        further = tf.minimum(row + 2**bit, last)
        row = tf.where(tf.gather(table, further)[..., 0] <= time, further, row)
    return row
