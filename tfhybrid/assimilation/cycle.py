"""Cycled 4D-Var over a timetable of windows: many per compiled call, with a pause between calls."""

from __future__ import annotations

import functools
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import threadpoolctl

from tfhybrid.assimilation.analysis import Analyser, Limits, Status, record_shapes, split_records
from tfhybrid.assimilation.minimisers import MINIMISERS
from tfhybrid.assimilation.objective import Minimiser
from tfhybrid.assimilation.observations import Observations, Window
from tfhybrid.assimilation.operators import Operator
from tfhybrid.assimilation.priors import Background, Prior, Record
from tfhybrid.assimilation.timetable import Timetable
from tfhybrid.backend import Tensor, load, tf
from tfhybrid.errors import InputError
from tfhybrid.hybrid.equations import Equations
from tfhybrid.hybrid.models import Hybrid
from tfhybrid.hybrid.sharing import shared_program

MOST_WINDOWS_PER_CALL = 512
VALUES_PER_CALL = 500_000
SECONDS_PER_CALL = 1.0
MOST_STORED_VALUES = 500_000_000  # The adjoint's record of one window: 4 GB.
_thread_pools = functools.cache(threadpoolctl.ThreadpoolController)


class Chunk(NamedTuple):
    """The records of some windows, the number of the next window, and the background before it."""

    records: Record
    stop: int
    background: Background

    @property
    def diverged(self) -> bool:
        """Whether the last window failed. `background` is then the one that it started from."""
        return bool(self.records["status"][-1] == Status.DIVERGED)


@dataclass(frozen=True, eq=False)
class Cycle:
    """A model, a prior and observations, ready to be run.

    Attributes:
        length: The number of times in a full window.
        minimiser: A function, or the name of one of `MINIMISERS`.
        guess: Makes a state from observed values [times, m] and their times, for a lost cycle.
        least_capacity: The program has room for at least so many steps in a window.
        held: [weights]: the value at which each is held whatever the prior does, or else NaN.
    """

    model: Hybrid
    prior: Prior
    operator: Operator
    observations: Observations
    table: Timetable
    length: int
    minimiser: Minimiser | str = "lbfgs"
    limits: Limits = field(default_factory=Limits)
    quasi_static: bool = False
    guess: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
    least_capacity: int = 0
    held: np.ndarray | None = None

    def run(
        self, background: Background, start: int = 0, stop: int | None = None
    ) -> Iterator[Chunk]:
        """Analyse windows `start` to `stop`, or until one diverges.

        How the windows fall into chunks depends on the clock, but no result does.
        """
        stop = len(self.table.first) if stop is None else stop
        count = 1
        while start < stop:
            began = time.perf_counter()
            count = min(count, stop - start, self._rows)
            windows = self._windows(start, count)
            trouble, before, background, records = self._call(background, windows, count)
            start += len(records["status"])
            if trouble:
                background = self._recover(before, background, records, start - 1)
            chunk = Chunk(records, start, background)
            chunk = chunk._replace(
                background=before if chunk.diverged else self._after_window(background)
            )
            pace = (time.perf_counter() - began) / len(records["status"])
            background, count = (
                chunk.background,
                max(1, min(32 * count, int(SECONDS_PER_CALL / pace))),
            )
            yield chunk
            if chunk.diverged:
                return

    def shortened(self, table: Timetable) -> Cycle:
        """The cycle over windows no longer than its own, padded so that it shares this program."""
        return replace(self, table=table, least_capacity=self._capacity())

    def _after_window(self, background: Background) -> Background:
        if not self.prior.stepwise:
            return background
        with one_thread():
            return self.prior.after_window(background)

    def _recover(
        self, before: Background, after: Background, records: Record, number: int
    ) -> Background:
        """Try the last window again from wider priors, and keep that record if far better."""
        window = self._windows(number, 1, afresh=True)
        first, stop = self.table.first[number], self.table.last[number] + 1
        values, times = self.observations.rows(first, stop)[0], self.observations.times[first:stop]
        guess = self.guess or (lambda *_: before.state)
        failed = records["status"][-1] == Status.DIVERGED
        for rescue in self.prior.rescues(before, lambda: guess(values, times)):
            _, _, rescued, record = self._call(rescue, window, 1)
            if record["status"][0] == Status.DIVERGED:
                continue
            # An outlier also fits badly, but a wider prior does little for that.
            if not failed and record["cost"][0] > records["cost"][-1] / 2:
                break
            for name, rows in records.items():
                rows[-1] = 1.0 if name == "recovered" else record[name][0]
            return rescued
        return after

    def _windows(self, start: int, count: int, afresh: bool = False) -> Window:
        numbers = np.arange(start, start + count)
        table = Timetable(*(column[numbers] for column in self.table))
        windows = self.observations.windows(table, self.length, self.model.physics)
        # Only a gap ends a window early or keeps the next from overlapping as usual.
        earlier = np.maximum(numbers - 1, 0)
        cut_short = self.table.last[earlier] - self.table.first[earlier] < self.length - 1
        windows = self.prior.adjust(windows, numbers, (numbers == 0) | cut_short)
        if self.quasi_static or afresh:
            windows = windows._replace(shortest=np.minimum(windows.shortest, 2))
        return windows

    def _call(
        self, background: Background, windows: Window, count: int
    ) -> tuple[bool, Background, Background, Record]:
        def padded(rows: np.ndarray) -> np.ndarray:
            if count == self._rows:
                return rows
            room = np.zeros((self._rows, *rows.shape[1:]), rows.dtype)
            room[:count] = rows
            return room

        # Another number of rows would compile again.
        tree = load("keras").tree  # Many times quicker than tf.nest.
        windows = tree.map_structure(padded, windows)
        arguments = (self._constants, self.limits, background, windows, count)
        done, trouble, *backgrounds, records = self._program(*arguments)
        before, after = (tree.pack_sequence_as(background, flat) for flat in backgrounds)
        records = split_records(records[:done], record_shapes(self.prior, background))
        return trouble, before, after, records | {"recovered": np.zeros(done)}

    @functools.cached_property
    def _constants(self) -> Any:
        held = np.full(len(self.model.weight_vector()), np.nan) if self.held is None else self.held
        return self.model.constants(), np.isnan(held).astype(float), np.nan_to_num(held)

    @functools.cached_property
    def _rows(self) -> int:
        """The most windows in one compiled call."""
        width = self.observations.values.shape[1]
        per_time = width if self.observations.correlation is None else width**2
        per_window = self.length * per_time + self.model.physics.size + self.model.network_size
        room = min(MOST_WINDOWS_PER_CALL, max(1, VALUES_PER_CALL // per_window))
        return 1 if self.prior.stepwise else room

    def _capacity(self) -> int:
        physics, times = self.model.physics, self.observations.times
        steps = np.r_[
            0,
            np.cumsum(physics.steps_between(times[:-1], times[1:])[0], dtype=np.int64),
        ]
        most = int((steps[self.table.last] - steps[self.table.first]).max())
        if 4 * most * physics.size > MOST_STORED_VALUES:
            raise InputError(
                f"A window takes {most:,} steps of {physics.size:,} values, too many to keep for "
                "the adjoint. Use a larger `dt=`, or a shorter `window=` or `longest_gap=`."
            )
        most = max(most, self.least_capacity)
        # Rounded up, so that similar files share a program.
        return max(8, 1 << (most - 1).bit_length()) if most * physics.size < 1e6 else most

    @functools.cached_property
    def _program(self) -> Any:
        model, prior, operator, minimiser = self.model, self.prior, self.operator, self.minimiser
        minimiser = MINIMISERS[minimiser] if isinstance(minimiser, str) else minimiser
        capacity, screens = self._capacity(), self.limits.outlier > 0

        def program(
            constants: Any, limits: Limits, background: Background, windows: Window, count: Tensor
        ) -> Any:
            equations = _HeldEquations(model, *constants)
            analyser = Analyser(equations, prior, operator, minimiser, capacity, limits, screens)
            done, trouble, *backgrounds, records = analyser.many(background, windows, count)
            return [done, trouble, *map(tf.nest.flatten, backgrounds), records]

        choices = (minimiser, capacity, screens)
        return shared_program(model, (prior.key, operator.key, choices), program)


class _HeldEquations(Equations):
    """Equations that read only the weights that are `free` (1), and take the others as `held`."""

    def __init__(self, model: Hybrid, constants: Any, free: Tensor, held: Tensor) -> None:
        super().__init__(model, constants)
        self._free, self._held = free, held

    def prepare(self, weights: Tensor, *more: Any) -> Tensor:
        return super().prepare(self._free * weights + self._held, *more)


def one_thread() -> Any:
    """A context for NumPy's algebra. BLAS's idle threads would spin while the model runs."""
    return _thread_pools().limit(limits=1, user_api="blas")


def gather(chunks: Iterator[Chunk]) -> Chunk:
    """Run a cycle to its end, and keep all its records in memory."""
    parts = []
    for chunk in chunks:
        parts.append(chunk.records)
    return chunk._replace(
        records={name: np.concatenate([p[name] for p in parts]) for name in parts[0]}
    )
