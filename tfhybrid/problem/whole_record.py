"""Settings and data made into the problem of a whole record: its experiments, errors and test."""

from __future__ import annotations

import difflib
import functools
from typing import TYPE_CHECKING

import numpy as np

from tfhybrid.errors import InputError, warn
from tfhybrid.problem.columns import state_part
from tfhybrid.problem.data import Data
from tfhybrid.problem.forcing import holds_inputs, predictor_signals
from tfhybrid.problem.layout import Match, as_states
from tfhybrid.problem.records import (
    build_record,
    loaded,
    output_names,
    record_noise,
    split_experiments,
    typical_std,
)
from tfhybrid.problem.setup import Setup
from tfhybrid.problem.splitting import is_test_row, require_horizon
from tfhybrid.problem.steps import needs_step, require_whole_steps, with_trial_step
from tfhybrid.reading.common.names import listing
from tfhybrid.settings import Settings

if TYPE_CHECKING:
    from tfhybrid.learning.joint.record import Record

FEWEST_TIMES = 8
# With inputs, the default horizon is this share of the record. Without, it is at most that.
HORIZON_SHARE = 1 / 8


class WholeRecord(Setup):
    """What all the members of a joint run share.

    Attributes:
        series: The observations, in memory.
        parts: The experiments. A single record is one.
        is_test: [rows], whether no fit and no choice may see a row.
        match: The observed quantities that have a value to learn from.
        names: Of the state's values, and then of the physics' own quantities.
        has_trial_step: Nobody has given a step, and the physics' `dt` only stands in for one.
    """

    def __init__(self, settings: Settings, data: Data, command: str = "learn") -> None:
        super().__init__(settings, data, command)
        self.series = series = loaded(data.observations)
        self.is_test = is_test_row(series, settings.test_from, settings.date_format)
        self.is_test |= self._in_test_experiment()
        self.has_trial_step = needs_step(self.physics)
        self.model = with_trial_step(self.model, series.times[~self.is_test])
        match = self.match_columns(series)
        seen = ~np.isnan(series.values.reshape(*series.values.shape[:2], -1)[..., match.columns])
        seen = seen.all(0) & ~self.is_test[:, None]
        self.names = output_names(self.physics, series, match)
        self.match = Match(match.columns[seen.any(0)], match.sites[seen.any(0)])
        predictors = {} if data.predictors is None else predictor_signals(data.predictors)
        for signal in predictors.values():
            if signal.times[0] > series.times.min() or signal.times[-1] < series.times.max():
                raise InputError("--predictors does not cover the observations' times. Extend it.")
        held = holds_inputs(settings, self.model.trained)
        self.parts = split_experiments(series, self.physics, data.inputs, held, predictors)
        self._require_enough(seen.any(1))
        for part in self.parts:
            require_whole_steps(self.physics, series.times[part.rows])

    @property
    def estimate(self) -> tuple[str, ...]:
        """The parameters to fit: by default a trained model's own, or else all that can be."""
        physics, trained = self.physics, self.model.trained
        names = self.settings.estimate or (trained.estimate if trained else physics.adjustable)
        names = () if names == ("none",) and "none" not in physics.parameters else names
        return (*names, *self.settings.vary)

    @property
    def labels(self) -> list[str]:
        """The experiments' labels. Empty for a single record."""
        return [] if self.series.experiments is None else [part.label for part in self.parts]

    @property
    def observed_names(self) -> list[str]:
        """The names of the observed quantities."""
        return [self.names[site] for site in self.match.sites]

    def _in_test_experiment(self) -> np.ndarray:
        series, known = self.series, self.series.experiment_labels
        wanted = [
            label.strip()
            for text in self.settings.test_experiments
            for label in ([text] if text in known else text.split(","))
        ]
        if wanted and series.experiments is None:
            raise InputError(
                f"{series.source} has no experiments. Name their column with --experiment-column, "
                "or use --test-from."
            )
        for label in (label for label in wanted if label not in known):
            close = difflib.get_close_matches(label, known, 1)
            raise InputError(
                f"--test-experiments names {label!r}, which {series.source} lacks. "
                + (f"Did you mean {close[0]!r}?" if close else f"It has {listing(known)}.")
            )
        if series.experiments is None:
            return np.zeros(len(series.times), bool)
        return np.isin(series.experiments, wanted)

    def _require_enough(self, has_data: np.ndarray) -> None:
        trained = [part for part in self.parts if not self.is_test[part.rows].all()]
        counts = np.array([has_data[part.rows].sum() for part in trained], int)
        if counts.sum() < FEWEST_TIMES or (
            counts.max() < 2 and not self.physics.computes_initial and not self.series.doses
        ):
            raise InputError(
                f"{self.series.source} leaves {counts.sum()} observed times to learn from. Give at "
                f"least {FEWEST_TIMES}, with two or more in one experiment, or test on less."
            )
        require_horizon(self.settings.horizon, self.longest)
        for count, what in ((0, "no observations"), (1, "one observed time")):
            if few := [p.label for p, own in zip(trained, counts, strict=True) if own == count]:
                warn(f"Experiment {listing(few)} has {what}, and so says little or nothing.")

    @property
    def longest(self) -> int:
        """The most rows that one experiment has to learn from."""
        return max(int((~self.is_test[part.rows]).sum()) for part in self.parts)

    def record(self, member: int, series_names: tuple[str, ...]) -> tuple[Record, np.ndarray]:
        """All the data, and the mask of the nodes that may be learned from."""
        gaps = np.concatenate(
            [np.diff(self.series.times[p.rows[~self.is_test[p.rows]]]) for p in self.parts]
        )
        spacing = float(np.median(gaps)) if len(gaps) else 1.0
        record = build_record(
            self.series, self.parts, self.physics, self.match, series_names, member, spacing
        )
        # A node with no row goes with the next row.
        rows = np.flatnonzero(record.row >= 0)
        following = record.row[rows[np.searchsorted(rows, np.arange(len(record)))]]
        return record, ~self.is_test[following]

    @property
    def noise_is_known(self) -> bool:
        """Whether the user or the file states the observations' errors."""
        return self.settings.obs_std is not None or self.series.std is not None

    def noise(self, record: Record) -> np.ndarray:
        """[q], the observations' errors: as stated, or else from the differences in `record`."""
        if self.series.std is not None:
            return typical_std(self.series, self.match)
        if isinstance(self.settings.obs_std, float):
            return np.full(len(self.match.sites), self.settings.obs_std)
        if self.settings.obs_std is not None:
            return self._noise_from_file()
        return record_noise(record)

    def _noise_from_file(self) -> np.ndarray:
        values, columns = self.data.arrays["obs_std"], self.match.columns
        if values.ndim == 2:
            if np.count_nonzero(values) > len(values):
                raise InputError(
                    "--method joint takes independent errors. Give --obs-std one deviation for "
                    "each quantity, or use --method adaptive."
                )
            values = np.sqrt(np.diag(values))
        labels = [str(label).casefold() for label in self.data.arrays.get("obs_std_labels", ())]
        wanted = [name.casefold() for name in self.observed_names]
        if set(wanted) <= set(labels):
            return values[[labels.index(name) for name in wanted]]
        if len(values) in (1, len(columns)):
            return np.broadcast_to(values, len(columns))[columns.argsort().argsort()]
        if len(values) == np.prod(self.series.shape):
            return values[columns]
        raise InputError(
            f"--obs-std has {len(values)} values. Give one for each of "
            f"{listing(self.observed_names)}."
        )

    def horizon(self, record: Record) -> int:
        """--horizon, or else one that suits the training `record`.

        Experiments are forecast whole. Inputs keep a simulation on course, so it can be long.
        Without them a forecast is worth making until the record has forgotten its past, twice over.
        """
        if self.settings.horizon is not None:
            return self.settings.horizon
        if record.opens.sum() > 1 and self.longest <= 64:
            return max(self.longest - 1, 1)
        most = max(round(HORIZON_SHARE * self.longest), min(4, self.longest - 1), 1)
        if self.physics.inputs or self.series.doses:
            return self.longest - 1 if record.opens.sum() > 1 else most
        values = record.values[record.row >= 0]
        values = np.nan_to_num((values - np.nanmean(values, 0)) / np.nanstd(values, 0).clip(1e-300))
        spectrum = np.abs(np.fft.rfft(values, 2 * len(values), 0)) ** 2
        covariances = np.fft.irfft(spectrum.sum(1))[: len(values)]
        lag = int(np.argmax(np.r_[covariances < covariances[0] / np.e, True]))
        return int(
            np.clip(2 * lag, min(4, most), self.longest - 1 if record.opens.sum() > 1 else most)
        )

    @functools.cached_property
    def first_state(self) -> np.ndarray | None:
        """The state in --background, which stands in for the model's `initial`."""
        if (series := self.data.background) is None:
            return None
        if series.shape == (1,) and len(series.times) == self.physics.size:  # Written as a column.
            state = series.values[0, :, 0]
        else:
            row = np.abs(series.times - self.series.times[0]).argmin()
            state = as_states(state_part(series, self.physics), self.physics)[0, row]
        if np.isnan(state).any():
            raise InputError(
                f"--background {series.source} lacks a variable. Give the whole state."
            )
        self.physics.require_within_bounds(state, "--background")
        return state
