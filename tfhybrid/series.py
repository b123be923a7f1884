"""Values against time, as read from a user's file and before any model gives them meaning."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Series:
    """Observations, states or predictors.

    Attributes:
        times: float64 [time], strictly increasing, in the model's unit. Dates count from
            1970-01-01, so that every file has the same origin.
        labels: [time], the user's own times: numbers or datetime64.
        values: float64 [member, time, *space]. NaN is a value not observed. Most files hold one
            member.
        dims: The names of the space axes: ("site",) for a table or any file with one such axis.
        coords: The user's labels along each space axis: text or numbers.
        labelled: The axes whose labels came from the file. The others count from 0.
        std: The error deviation of each value, shaped like `values`, where the file gives one.
        positions: Where each site lies, by coordinate name, for scattered points: [site] each.
        units: The values' unit, where the file states one.
        source: What to call the data in messages.
        experiments: [time], the label of each row's experiment, as text, if the data have such
            labels. An experiment's rows are together, and `times` increases only within them.
        doses: For each variable that gets doses, the amounts [time]. Zero where there is none.
        time_unit: The unit of `times`, where the user or the file states one.
        calendar: A model's calendar, such as 360_day, if `times` count from its 1970-01-01.
        is_long: Each value came with its site, so that a site never observed has no column.
    """

    times: np.ndarray
    labels: np.ndarray
    values: np.ndarray
    dims: tuple[str, ...]
    coords: Mapping[str, np.ndarray]
    labelled: frozenset[str] = frozenset()
    std: np.ndarray | None = None
    positions: Mapping[str, np.ndarray] = field(default_factory=dict)
    units: str = ""
    source: str = "the data"
    experiments: np.ndarray | None = None
    doses: Mapping[str, np.ndarray] = field(default_factory=dict)
    time_unit: str = ""
    calendar: str = ""
    is_long: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the values at one time."""
        return self.values.shape[2:]

    @property
    def experiment_labels(self) -> list[str]:
        """The distinct labels of the experiments, in order. Empty if the data have none."""
        return [] if self.experiments is None else list(dict.fromkeys(self.experiments.tolist()))

    @property
    def is_pooled(self) -> bool:
        """Whether the data hold several experiments or doses, and so are no plain stream."""
        return bool(self.doses) or len(self.experiment_labels) > 1

    def mapped(self, change: Callable[[Any], np.ndarray], **others: Any) -> Series:
        """The series with one change to its values and to their errors, and with `others`."""
        std = None if self.std is None else change(self.std)
        return replace(self, values=change(self.values), std=std, **others)

    def take(self, sites: Any) -> Series:
        """Keep some of the labels of the first space axis, in that order.

        Values that are on disk are not read, and become NaN.
        """
        labels = np.asarray(self.coords[self.dims[0]])[sites]

        def take(values: Any) -> np.ndarray:
            if isinstance(values, np.ndarray):
                return values[:, :, sites]
            return np.broadcast_to(np.nan, (*values.shape[:2], len(labels)))

        positions = {name: values[sites] for name, values in self.positions.items()}
        return self.mapped(take, coords={**self.coords, self.dims[0]: labels}, positions=positions)

    def select(self, rows: slice | np.ndarray) -> Series:
        """Keep some of the times."""
        return self.mapped(
            lambda values: values[:, rows],
            times=self.times[rows],
            labels=self.labels[rows],
            experiments=None if self.experiments is None else self.experiments[rows],
            doses={name: amounts[rows] for name, amounts in self.doses.items()},
        )

    def describe(self, missing: float | None = None) -> str:
        """One line on what was read. Values that are on disk need the share that is `missing`."""
        missing = np.isnan(self.values).mean() if missing is None else missing
        first, last = (
            spell_time(label) for label in self.labels[[self.times.argmin(), self.times.argmax()]]
        )
        sites = " x ".join(map(str, self.shape))
        members = f", {self.values.shape[0]} members" if self.values.shape[0] > 1 else ""
        count = len(self.times)
        span = f"{count} times from {first} to {last}" if count > 1 else f"1 time, {first}"
        if self.calendar:
            span += f" ({self.time_unit} since 1970, {self.calendar} calendar)"
        if trials := len(self.experiment_labels):
            span = f"{trials} experiment{'s' * (trials > 1)}, {span}"
        if doses := sum(int(np.count_nonzero(amounts)) for amounts in self.doses.values()):
            span += f", {doses} dose{'s' * (doses > 1)}"
        plural = "s" * (sites != "1")
        return f"{self.source}: {span}, {sites} site{plural}{members}, {missing:.1%} missing"


def spell_time(label: np.generic) -> str:
    """One of the user's own times, for a message."""
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, unit="auto"))
    return f"{float(label):.10g}"  # type: ignore[arg-type]
