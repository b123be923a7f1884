"""A fixed model scored by 4D-Var and by forecasts: what `evaluate` and `tune` share."""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from tfhybrid.assimilation.timetable import Timetable, plan_windows
from tfhybrid.evaluation.scores import average, rmse
from tfhybrid.evaluation.unseen import forecasts_to, mean_of_known, predicted, squared_misfits
from tfhybrid.hybrid.models import Hybrid
from tfhybrid.problem.member import Member
from tfhybrid.problem.problem import Problem, read_rows
from tfhybrid.scoring.withholding import Withheld

# The first share of the times is left out of the scores, while the cycle forgets its start.
SPIN_UP_SHARE = 0.1
# The score on unseen observations covers this many times, whatever the window's length.
UNSEEN_LEADS = 4
MOST_VALUES = 2**22
# With fewer values than this, chance would decide between settings.
FEWEST_WITHHELD = 500
UNSEEN_METHOD = (
    f"forecasts from the end of each window to the next {UNSEEN_LEADS} observation times, in "
    "units of the stated error variance"
)


class Leads(NamedTuple):
    """For each forecast, the rows [k, 1 + leads] of its start and of the times that follow.

    A forecast stands still at a long gap or at the end of the data. `reached` [k, leads] is false
    from there on.
    """

    rows: np.ndarray
    reached: np.ndarray

    @classmethod
    def after(cls, problem: Problem, starts: np.ndarray, count: int) -> Leads:
        gaps = np.flatnonzero(np.diff(problem.times) > problem.longest_gap)
        stops = np.r_[gaps, len(problem.times) - 1]
        wanted = starts[:, None] + np.arange(count + 1)
        rows = np.minimum(wanted, stops[np.searchsorted(stops, starts), None])
        return cls(rows, (rows == wanted)[:, 1:])

    def masked(self, values: np.ndarray) -> np.ndarray:
        """Values [k, leads, m], with NaN at the leads that were not reached."""
        return np.where(self.reached[..., None], values, np.nan)


def forecast_leads(
    model: Hybrid,
    starts: np.ndarray,
    times: np.ndarray,
    interval: float,
    stretch: int,
    weights: np.ndarray | None = None,
) -> np.ndarray:
    """As `forecasts_to`, but a `stretch` of leads at a time, which share a compiled program."""
    count, parts = times.shape[1] - 1, [starts[:, None]]
    if model.period is not None and model.steps > 1:
        # A resolvent correction starts afresh after each of its periods.
        stretch = max(1, round(model.period / interval))
    for first in range(0, count, stretch):
        columns = np.minimum(first + np.arange(stretch + 1), count)
        parts.append(forecasts_to(model, parts[-1][:, -1], times[:, columns], weights))
    return np.concatenate(parts, 1)[:, 1 : count + 1]


class Analyses(NamedTuple):
    """The analyses and scores of one run of 4D-Var. After a divergence the scores are infinite.

    Attributes:
        diverged_at: The row of the observations at which it diverged, or None.
        scores: `unseen_mse`, `srmse` with a truth, and `withheld_mse` if values were withheld.
            Each has its `_error`.
        rows, ends: Some windows' last rows, and their analyses there.
    """

    diverged_at: int | None
    scores: dict[str, float]
    rows: np.ndarray
    ends: np.ndarray


class Scorer:
    """Runs a member's model with any background deviation and any window up to its problem's.

    One compiled cycle serves them all: the deviation travels in the background, and a shorter
    window is padded with empty times.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.member = problem, Member(problem)
        self._cycle = self.member.cycle()

    def can_withhold(self, window: int) -> bool:
        """Whether `withheld_mse` can be trusted. Correlated errors would leak into it."""
        table = self._table(window)
        values = Withheld(self._cycle.observations, table.first).at(table.first)[0]
        enough = np.count_nonzero(~np.isnan(values)) >= FEWEST_WITHHELD
        return bool(enough) and self.problem.obs_correlation is None

    def _table(self, window: int) -> Timetable:
        problem = self.problem
        return plan_windows(problem.times, window, min(problem.shift, window), problem.longest_gap)

    def assimilate(
        self, window: int, background_std: np.ndarray | None = None, withhold: bool = False
    ) -> Analyses:
        """Run the cycle over all the data, or over all but those that it is to be scored on.

        `background_std` [n] replaces the problem's own.
        """
        problem, background, table = (
            self.problem,
            self.member.first_background(),
            self._table(window),
        )
        if background_std is not None:
            background = background._replace(errors=background.errors | {"std": background_std})
        cycle = self._cycle.shortened(table)
        judges = {} if problem.truth is None else {"srmse": self._against_truth}
        if withhold:
            withheld = Withheld(cycle.observations, table.first)
            cycle = dataclasses.replace(cycle, observations=withheld.rest)
            judges["withheld_mse"] = functools.partial(self._against_withheld, withheld)
        spin_up = int(SPIN_UP_SHARE * len(problem.times))
        kept, ends = self._forecast_windows(table, spin_up), []
        errors: dict[str, list[np.ndarray]] = {name: [] for name in judges}
        for chunk in cycle.run(background):
            numbers = np.arange(chunk.stop - len(chunk.records["status"]), chunk.stop)
            if chunk.diverged:
                names = [*judges, "unseen_mse"]
                failed = dict.fromkeys(names, np.inf) | {f"{n}_error": np.nan for n in names}
                return Analyses(int(table.first[numbers[-1]]), failed, kept[:0], np.zeros((0, 0)))
            ends.append(chunk.records["analysis_end"][np.isin(numbers, kept)])
            for name, judge in judges.items():
                errors[name].append(judge(table.first[numbers], chunk.records["analysis"]))
        rows, states = table.last[kept], np.concatenate(ends)
        series = {name: np.concatenate(e)[table.first >= spin_up] for name, e in errors.items()}
        scores = {}
        for name, values in (series | {"unseen_mse": self._unseen_errors(rows, states)}).items():
            scores[name], scores[f"{name}_error"] = average(values)
        return Analyses(None, scores, rows, states)

    def _against_truth(self, rows: np.ndarray, states: np.ndarray) -> np.ndarray:
        assert self.problem.truth is not None
        return rmse(states, self.problem.truth.at(0, self.problem.times[rows]))

    def _against_withheld(
        self, withheld: Withheld, rows: np.ndarray, states: np.ndarray
    ) -> np.ndarray:
        values, std = withheld.at(rows)
        return mean_of_known(self._squared_misfits(rows, states, values) / std**2, 1)

    def _squared_misfits(
        self, rows: np.ndarray, states: np.ndarray, values: np.ndarray
    ) -> np.ndarray:
        model, problem = self.member.model, self.problem
        return squared_misfits(
            predicted(model, problem.operator, states, problem.times[rows]), values
        )

    def _forecast_windows(self, table: Timetable, spin_up: int) -> np.ndarray:
        """The windows to forecast from: all after the spin-up, or as many as memory allows."""
        numbers = np.flatnonzero(table.last >= spin_up)
        most = max(16, MOST_VALUES // (UNSEEN_LEADS * self.problem.physics.size))
        return numbers[:: -(-len(numbers) // most)]

    def _unseen_errors(self, rows: np.ndarray, states: np.ndarray) -> np.ndarray:
        leads = Leads.after(self.problem, rows, UNSEEN_LEADS)
        return mean_of_known(self.misfits(leads, self.forecast(leads, states)), (1, 2))

    def forecast(self, leads: Leads, starts: np.ndarray) -> np.ndarray:
        """The states [k, leads, n]."""
        model, times = self.member.model, self.problem.times[leads.rows]
        return forecast_leads(model, starts, times, self.problem.interval, UNSEEN_LEADS)

    def misfits(self, leads: Leads, states: np.ndarray) -> np.ndarray:
        """((H(states) - observations) / their errors)² [k, leads, m]. NaN where none was made."""
        observations, rows = self.problem.observations(0), leads.rows[:, 1:]
        values = leads.masked(read_rows(observations.values, rows))
        per_value = len(observations.std.shape) > 1
        std = read_rows(observations.std, rows) if per_value else observations.std
        with np.errstate(over="ignore"):
            return self._squared_misfits(rows, states, values) / std**2

    def error_pattern(self) -> tuple[float, np.ndarray]:
        """The typical observation error, and each site's [n] over it."""
        error = self.member.guess.error
        typical = float(np.median(error))
        return typical, error / typical
