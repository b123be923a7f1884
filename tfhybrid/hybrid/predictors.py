"""What a network may read beside the state: the time, and forcing series."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from tfhybrid.backend import Tensor, tf


@dataclass(frozen=True, eq=False)
class Predictors:
    """Functions of time that the network gets as further inputs, in this order.

    Attributes:
        seasons: Periods. Each adds the sine and the cosine of the time's phase.
        names: The forcing series. Each is interpolated linearly and held beyond its ends.
        table: [rows, 1 + series]: increasing times, then the series.
        mean, spread: Each series is read as (value - mean) / spread.
    """

    seasons: tuple[float, ...] = ()
    names: tuple[str, ...] = ()
    table: np.ndarray | None = None
    mean: tuple[float, ...] = ()
    spread: tuple[float, ...] = ()

    @property
    def count(self) -> int:
        """The number of inputs."""
        return 2 * len(self.seasons) + len(self.names)

    def at(self, time: Tensor, table: Tensor) -> Tensor:
        """The inputs [batch, count] at times [batch]. `table` is the tensor form of the table."""
        phases = [2 * math.pi / period * time[:, None] for period in self.seasons]
        inputs = [wave(phase) for phase in phases for wave in (tf.sin, tf.cos)]
        if self.names:
            inputs.append((_interpolate(table, time) - np.array(self.mean)) / np.array(self.spread))
        return tf.concat(inputs, -1)


def _interpolate(table: Tensor, time: Tensor) -> Tensor:
    last = table.shape[0] - 2
    row = tf.zeros_like(time, tf.int32)
    for bit in reversed(range(last.bit_length())):  # XLA's own search reads the whole table.
        further = tf.minimum(row + 2**bit, last)
        row = tf.where(tf.gather(table, further)[:, 0] <= time, further, row)
    before, after = tf.gather(table, row), tf.gather(table, row + 1)
    share = tf.clip_by_value((time - before[:, 0]) / (after[:, 0] - before[:, 0]), 0.0, 1.0)
    return before[:, 1:] + share[:, None] * (after[:, 1:] - before[:, 1:])
