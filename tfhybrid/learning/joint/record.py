"""A measured record, laid out on the times at which the joint method keeps a state."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

# A gap this many times longer than the intervals beside it gets states of its own.
LONG_GAP, MOST_PIECES = 3, 32
# The model's noise grows with an interval's length, within these multiples of the usual one.
NOISE_SHARES = 1e-4, 16.0


@dataclass(frozen=True, eq=False)
class Record:
    """N *nodes*: every time that has an observation, an input or a dose, in one or more *chains*.

    The model links each node to the next one of its chain. A chain is an experiment, or a part of
    one that `select` has left.

    Attributes:
        times: [N], rising within an experiment.
        experiment: [N], the number of each node's experiment.
        row: [N], the node's row in the user's data, or -1 if it has none.
        begins: [N], whether a chain begins there.
        opens: [N], whether an experiment begins there.
        values: [N, q], the observations. NaN where there is none.
        relative_std: [N, q], each observation's error over the usual one of its quantity.
        series: [N, s], the inputs.
        trends: [N, s], their rates of change until the next node. Zero if they are held.
        doses: [N, n], amounts that are added to the state just after the node's observation.
        sites: [q], where each observed quantity lies in `Equations.observed`.
        spacing: The usual time between two rows.
    """

    times: np.ndarray
    experiment: np.ndarray
    row: np.ndarray
    begins: np.ndarray
    opens: np.ndarray
    values: np.ndarray
    relative_std: np.ndarray
    series: np.ndarray
    trends: np.ndarray
    doses: np.ndarray
    sites: tuple[int, ...] = ()
    spacing: float = 1.0

    def __len__(self) -> int:
        return len(self.times)

    @functools.cached_property
    def links(self) -> np.ndarray:
        """[N], whether the next node is of the same chain."""
        return np.r_[~self.begins[1:], False]

    @functools.cached_property
    def lengths(self) -> np.ndarray:
        """[N], the time to the next node of the chain. Zero at its end."""
        return np.where(self.links, np.r_[np.diff(self.times), 0], 0)

    @functools.cached_property
    def noise_shares(self) -> np.ndarray:
        """[N], the variance of the model's noise over each interval, relative to the usual one."""
        return np.clip(self.lengths / self.spacing, *NOISE_SHARES)

    @functools.cached_property
    def chain(self) -> np.ndarray:
        """[N], the number of each node's chain."""
        return np.cumsum(self.begins) - 1

    @functools.cached_property
    def last_of_chain(self) -> np.ndarray:
        """[N], the last node of each node's chain."""
        return np.flatnonzero(~self.links)[self.chain]

    @functools.cached_property
    def ticks(self) -> np.ndarray:
        """[N], the number of the user's rows up to each node. Leads are counted in these."""
        return np.cumsum(self.row >= 0)

    @functools.cached_property
    def has_data(self) -> np.ndarray:
        """[N], whether anything is observed."""
        return np.asarray(self.seen.any(1))

    @functools.cached_property
    def seen(self) -> np.ndarray:
        """[N, q], where there is an observation."""
        return ~np.isnan(self.values)

    def select(self, kept: np.ndarray) -> Record:
        """The nodes that the mask `kept` marks. A chain is cut wherever nodes are left out."""
        return self.take(kept, (self.begins | ~np.r_[False, kept[:-1]])[kept])

    def take(self, nodes: np.ndarray, begins: np.ndarray) -> Record:
        """Some nodes, in chains that begin where `begins` marks."""
        parts: dict[str, Any] = {name: getattr(self, name)[nodes] for name in _BY_NODE}
        parts["begins"] = begins
        return replace(self, **parts)

    def hide(self, hidden: np.ndarray) -> Record:
        """The same nodes, with no observations at those that the mask `hidden` marks."""
        return replace(self, values=np.where(hidden[:, None], np.nan, self.values))


_BY_NODE = tuple(field.name for field in fields(Record) if field.type == "np.ndarray")


@dataclass(frozen=True, eq=False)
class Experiment:
    """The rows of one experiment, from which a `Record` is laid out.

    Attributes:
        rows: [T], their numbers in the user's data.
        times, values, relative_std, doses: As in `Record`, for each row.
        inputs: For each input, its own rising times and its values there.
    """

    rows: np.ndarray
    times: np.ndarray
    values: np.ndarray
    relative_std: np.ndarray
    doses: np.ndarray
    inputs: Sequence[tuple[np.ndarray, np.ndarray]] = ()


def lay_out(
    experiments: Sequence[Experiment],
    sites: Sequence[int] | np.ndarray,
    held: Sequence[bool] = (),
    spacing: float | None = None,
) -> Record:
    """The record of some experiments. `held` says for each input if it stands until its next."""
    if spacing is None:
        intervals = np.concatenate([np.diff(one.times) for one in experiments])
        spacing = float(np.median(intervals)) if len(intervals) else 1.0
    parts = [_nodes(number, one, held) for number, one in enumerate(experiments)]
    arrays = {name: np.concatenate([getattr(part, name) for part in parts]) for name in _BY_NODE}
    return Record(**arrays, sites=tuple(map(int, sites)), spacing=spacing)


def _nodes(number: int, one: Experiment, held: Sequence[bool]) -> Record:
    # Times that differ by round-off alone are one node.
    slack = 1e-6 * np.diff(one.times).min() if len(one.times) > 1 else 0.0
    times = one.times
    for own, _ in one.inputs:
        own = own[(own > times[0]) & (own < times[-1])]
        after = np.searchsorted(times, own)
        times = np.union1d(
            times, own[np.minimum(times[after] - own, own - times[after - 1]) > slack]
        )
    times = _with_gaps_filled(times)
    at, first = np.searchsorted(times, one.times), np.arange(len(times)) == 0

    def spread_out(values: np.ndarray, blank: float) -> np.ndarray:
        full = np.full((len(times), *values.shape[1:]), blank, values.dtype)
        full[at] = values
        return full

    series, trends = np.zeros((2, len(times), len(one.inputs)))
    for column, (own, values) in enumerate(one.inputs):
        if held[column]:
            series[:, column] = values[(np.searchsorted(own, times + slack, "right") - 1).clip(0)]
        else:
            series[:, column] = np.interp(times, own, values)
            trends[:-1, column] = np.diff(series[:, column]) / np.diff(times)
    return Record(
        times=times,
        experiment=np.full(len(times), number),
        row=spread_out(one.rows, -1),
        begins=first,
        opens=first,
        values=spread_out(one.values, np.nan),
        relative_std=spread_out(np.nan_to_num(one.relative_std, nan=1.0), 1.0),
        series=series,
        trends=trends,
        doses=spread_out(one.doses, 0.0),
    )


def _with_gaps_filled(times: np.ndarray) -> np.ndarray:
    """Across a long gap a forecast is far from linear in its start, and no fit would converge."""
    if len(times) < 4:
        return times
    lengths = np.diff(times)
    beside = np.maximum(np.r_[0, lengths[:-1]], np.r_[lengths[1:], 0])
    added = [
        np.linspace(times[i], times[i + 1], min(round(lengths[i] / beside[i]), MOST_PIECES) + 1)[
            1:-1
        ]
        for i in np.flatnonzero(lengths > LONG_GAP * beside)
    ]
    return np.sort(np.concatenate([times, *added]))
