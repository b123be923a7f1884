"""Settings and data made into one assimilation problem: physics, operator, errors and windows."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from tfhybrid.assimilation.interpolation import interpolation_weights
from tfhybrid.assimilation.observations import Observations
from tfhybrid.assimilation.operators import (
    FunctionOperator,
    MatrixOperator,
    Operator,
    PointOperator,
    QuantityOperator,
)
from tfhybrid.assimilation.timetable import check_span, plan_windows, snap_times, typical_interval
from tfhybrid.backend import tf
from tfhybrid.errors import InputError
from tfhybrid.problem.columns import other_columns, state_part, take_columns
from tfhybrid.problem.data import Data
from tfhybrid.problem.forcing import holds_inputs, input_signals
from tfhybrid.problem.layout import Match, as_states, match_sites, state_coordinates
from tfhybrid.problem.models import named_physics, open_model
from tfhybrid.problem.noise import estimate_noise
from tfhybrid.problem.setup import Setup
from tfhybrid.problem.splitting import is_test_row, require_horizon
from tfhybrid.problem.steps import needs_step, with_trial_step
from tfhybrid.series import Series
from tfhybrid.settings import Settings, flag
from tfhybrid.usercode.user_code import load_object

if TYPE_CHECKING:
    from tfhybrid.methods.cycled import CycledMethod

# Defaults with a unit come from this many first times, so that later data cannot change them.
CALIBRATION_TIMES = 384
GAP_IN_INTERVALS = 20


class MemberRows:
    """Some columns of one member of a series, as flat rows, read when they are sliced."""

    def __init__(self, values: Any, member: int, columns: np.ndarray) -> None:
        self._values, self._columns = values, columns
        self._member = member if values.shape[0] > 1 else 0
        self.shape = (values.shape[1], len(columns))

    def __getitem__(self, rows: Any) -> np.ndarray:
        block = self._values[self._member, rows]
        return block.reshape(len(block), math.prod(block.shape[1:]))[:, self._columns]


class Problem(Setup):
    """The assimilation problem of a cycled method, which all the members of a run share.

    Attributes:
        match: Which sites are observed, if they are observed directly.
        columns: The values of the file's flattened rows that the operator gives, in its order.
        times: The observation times, snapped to the model's step.
        training_rows: The number of times before --test-from. The windows cover only these.
        inputs: The physics' inputs, by name.
        has_trial_step: Nobody has given a step, and the physics' `dt` only stands in for one.
    """

    method: CycledMethod

    def __init__(self, settings: Settings, files: Data, command: str = "assimilate") -> None:
        super().__init__(settings, files, command)
        data, matrix, sources = files.observations, files.arrays.get("operator"), settings.sources
        if data.is_pooled:
            raise InputError(
                f"{data.source} holds {'doses' if data.doses else 'several experiments'}, which "
                "only `learn --method joint` takes. Use that."
            )
        if matrix is not None:
            inputs = physics.inputs if (physics := named_physics(sources)) else ()
            matrix = _with_a_row_per_value(matrix, take_columns(data, other_columns(data, inputs)))
        size = None if matrix is None else matrix.shape[1]
        sized_by = (
            files.background
            if files.background is not None and settings.operator is not None
            else data
        )
        self.model = open_model(sources, None if data.positions else sized_by, size)
        if self.physics.shape is None:
            self.model = open_model(sources, data, size)
        is_test = is_test_row(data, settings.test_from, settings.date_format)
        self.training_rows = int(np.count_nonzero(~is_test))
        require_horizon(settings.horizon, self.training_rows)
        self.interval = typical_interval(data.times[: self.early_rows], self.physics.dt or 1.0)
        if self.physics.dt is None and self.physics.name == "none":
            self.model = self.model._replace(
                physics=dataclasses.replace(self.physics, dt=self.interval)
            )
        self.has_trial_step = needs_step(self.physics)
        given = [] if files.inputs is None else [files.inputs.times]
        self.model = with_trial_step(self.model, data.times[: self.early_rows], *given)
        check_span(data.times, self.physics.step_size, data.source)
        self.times = snap_times(data.times, self.physics.step_size)
        self.interval = typical_interval(self.times[: self.early_rows], self.physics.step_size)
        self.inputs = input_signals(
            self.physics,
            [files.inputs, data],
            self.times,
            holds_inputs(settings, self.model.trained),
        )
        self.match: Match | None = None
        self.operator, self.columns = self._operator(data, matrix)
        self.length = 1 if settings.snapshots else settings.window
        self.shift = min(settings.shift or self.length, self.length)
        self.longest_gap = settings.longest_gap or GAP_IN_INTERVALS * self.interval
        self.table = plan_windows(
            self.times[: self.training_rows], self.length, self.shift, self.longest_gap
        )
        self.obs_std, self.obs_correlation = self._observation_errors(data)

    @property
    def early_rows(self) -> int:
        """The number of first times from which defaults are derived."""
        return min(CALIBRATION_TIMES, self.training_rows)

    @property
    def cycle_time(self) -> float:
        """The usual time from one window to the next."""
        return self.shift * self.interval

    @property
    def space(self) -> dict[str, np.ndarray]:
        """The dimensions of a state, with their labels."""
        return state_coordinates(self.physics, self.data.observations, self.match)

    def observations(self, member: int) -> Observations:
        """One member's observations."""
        data = self.data.observations
        std = self.obs_std if data.std is None else MemberRows(data.std, member, self.columns)
        values = MemberRows(data.values, member, self.columns)
        return Observations(self.times, values, std, self.obs_correlation)

    def _operator(self, data: Series, matrix: np.ndarray | None) -> tuple[Operator, np.ndarray]:
        physics, given = self.physics, self.settings.operator
        columns = np.arange(math.prod(data.shape))
        if len(data.dims) == 1 and (given is not None or data.positions):
            columns = other_columns(data, physics.inputs, physics.variables)
            data = take_columns(data, columns)
        if matrix is not None:
            if matrix.shape[1] != physics.size:
                raise InputError(
                    f"--operator has {matrix.shape[1]} columns. Give it one for each of the "
                    f"{physics.size} values of the state."
                )
            order = self._label_order("operator", self.site_labels)
            return MatrixOperator(matrix[:, order]), columns
        if given is not None:
            operator = FunctionOperator(
                load_object(given) if isinstance(given, str) else given, physics.state_shape
            )
            width = operator(tf.ones([2, physics.size], tf.float64)).shape[-1]
            if width != len(columns):
                raise InputError(
                    f"--operator gives {width} values, but {data.source} has {len(columns)}. They "
                    "must agree."
                )
            if {str(label).casefold() for label in data.coords[data.dims[0]]} == {
                name.casefold() for name in physics.variables
            } and not physics.periodic:
                columns = columns[match_sites(data, physics).columns]
            return operator, columns
        if data.positions and physics.periodic:
            return PointOperator(*interpolation_weights(physics, data.positions)), columns
        columns, sites = match = self.match_columns(data)
        self.match = match.below(physics.size)
        if sites.max() < physics.size:
            return PointOperator.select(sites), columns
        return QuantityOperator(sites), columns

    @functools.cached_property
    def quantities(self) -> dict[str, np.ndarray]:
        """What is observed, by name, each with its places among the observed values.

        All the sites of a field's variable are one quantity.
        """
        physics, operator, data = self.physics, self.operator, self.data.observations
        if isinstance(operator, PointOperator | QuantityOperator):
            direct = isinstance(operator, PointOperator)
            sites = operator.nearest_sites if direct else operator.indices  # type: ignore[union-attr]
            points = physics.size // physics.channels
            index = np.where(
                sites < physics.size, sites // points, sites - physics.size + physics.channels
            )
            unnamed = self.site_labels if points == 1 else range(physics.channels)
            own = physics.variables or (["state"] if points > 1 == physics.channels else unnamed)
            names = np.array([*map(str, own), *physics.quantities])[index]
        elif len(data.dims) == 1 and not physics.periodic:
            names = np.asarray(data.coords[data.dims[0]]).astype(str)[self.columns]
        else:
            names = np.full(len(self.columns), "observations")
        return {name: np.flatnonzero(names == name) for name in dict.fromkeys(names.tolist())}

    @functools.cached_property
    def estimated_noise(self) -> dict[str, float]:
        """Each quantity's error deviation, if it has to be found from the data. Else empty."""
        data, settings = self.data.observations, self.settings
        if settings.obs_std is not None or data.std is not None or settings.snapshots:
            return {}
        found = {}
        for name, places in self.quantities.items():
            rows = MemberRows(data.values, 0, self.columns[places])
            for count in (self.early_rows, self.training_rows):
                values = rows[:count]
                found[name] = estimate_noise((self.times[:count], column) for column in values.T)
                if not np.isnan(found[name]):
                    break
            if np.isnan(found[name]) and not np.isnan(values).all():
                raise InputError(
                    f"{data.source} has too few values of {name} to tell how large their errors "
                    "are. Say so with --obs-std."
                )
        return {name: std for name, std in found.items() if not np.isnan(std)}

    @property
    def site_labels(self) -> np.ndarray:
        """A label for each site of the flat state."""
        axes = list(self.space.values())
        return axes[0] if len(axes) == 1 else np.arange(self.physics.size)

    def _label_order(self, name: str, wanted: Any) -> Any:
        """Where the sites `wanted` are in an array from a file: by label if it has them all."""
        labels = [label.casefold() for label in self.data.arrays.get(f"{name}_labels", ())]
        keys = [str(label).casefold() for label in wanted]
        return (
            [labels.index(key) for key in keys] if sorted(labels) == sorted(keys) else slice(None)
        )

    def errors_from_file(
        self, name: str, labels: Any, what: str
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The deviations and the correlation, if any, that a file gives for some sites."""
        values = self.data.arrays[name]
        if values.size > 1 and len(values) != len(labels):
            raise InputError(
                f"{flag(name)} is for {len(values)} sites, but {what} has {len(labels)}. Give one "
                "value, or one row and column, for each."
            )
        order = self._label_order(name, labels)
        if values.ndim == 1:
            deviations = np.sqrt(values) if name == "background_cov" else values
            return np.broadcast_to(deviations, len(labels))[order], None
        values = values[order][:, order]
        std = np.sqrt(np.diag(values))
        correlation = values / np.outer(std, std)
        return std, correlation if np.count_nonzero(correlation) > len(std) else None

    def _observation_errors(self, data: Series) -> tuple[np.ndarray, np.ndarray | None]:
        if "obs_std" not in self.data.arrays:
            # Snapshots are taken as exact.
            stated = self.settings.obs_std if isinstance(self.settings.obs_std, float) else 0.0
            std = np.full(
                len(self.columns), stated or max(self.estimated_noise.values(), default=0)
            )
            for name, found in self.estimated_noise.items():
                std[self.quantities[name]] = found
            return std.astype(float), None
        labels = data.coords[data.dims[0]] if len(data.dims) == 1 else range(math.prod(data.shape))
        places = self.columns
        if len(data.dims) == 1 and len(self.data.arrays["obs_std"]) == len(places):
            # The file need not speak of the columns that are not observations.
            labels, places = np.asarray(labels)[np.sort(places)], places.argsort().argsort()
        std, correlation = self.errors_from_file("obs_std", labels, data.source)
        return std[places], None if correlation is None else correlation[np.ix_(places, places)]

    @functools.cached_property
    def given_background(self) -> np.ndarray | None:
        """The user's first background: the row at the first time, or else the only row."""
        series = self.data.background
        if series is None:
            return None
        if series.shape == (1,) and len(series.times) == self.physics.size:  # Written as a column.
            return series.values[0, :, 0]
        at_start = np.flatnonzero(
            np.isclose(
                series.times, self.data.observations.times[0], rtol=0, atol=self.interval / 10
            )
        )
        if len(series.times) > 1 and not len(at_start):
            raise InputError(
                f"--background {series.source} has several rows and none at the first time. "
                "Keep one."
            )
        row = series.select(at_start[:1] if len(at_start) else slice(1))
        return as_states(state_part(row, self.physics), self.physics)[0, 0]

    @functools.cached_property
    def truth(self) -> Truth | None:
        """The true states, for scores."""
        return None if self.data.truth is None else Truth(self.data.truth, self)


def _with_a_row_per_value(matrix: np.ndarray, data: Series) -> np.ndarray:
    width = math.prod(data.shape)
    if matrix.ndim < 2 and matrix.size % width == 0:
        return matrix.reshape(width, -1)
    if matrix.ndim != 2 or len(matrix) != width:
        raise InputError(
            f"--operator is {' x '.join(map(str, np.atleast_2d(matrix).shape))}. Give it a row for "
            f"each of the {width} values in a row of {data.source}."
        )
    return matrix


class Truth:
    """True states, looked up by time. Sites and times that the file lacks are NaN."""

    def __init__(self, series: Series, problem: Problem) -> None:
        self._values, self._size = series.values, problem.physics.size
        self._match = problem.match_columns(series).below(self._size)
        self._tolerance = 1e-6 * problem.physics.step_size
        joined = np.r_[problem.data.observations.times[0], series.times]
        self.times = snap_times(joined, problem.physics.step_size, distinct=False)[1:]
        if 1 < series.values.shape[0] < problem.members:
            raise InputError(f"--truth {series.source} has too few members. Give one, or one each.")
        if not (self.rows(problem.times) >= 0).any():
            raise InputError(
                f"--truth {series.source} shares no time with the observations. Check its times."
            )

    def rows(self, times: np.ndarray) -> np.ndarray:
        """The row of each time, or -1."""
        rows = np.minimum(np.searchsorted(self.times, times - self._tolerance), len(self.times) - 1)
        return np.where(np.abs(self.times[rows] - times) <= self._tolerance, rows, -1)

    def at(self, member: int, times: np.ndarray) -> np.ndarray:
        """The states [*times.shape, n]."""
        rows = self.rows(times).ravel()
        states = np.full((len(rows), self._size), np.nan)
        found = np.flatnonzero(rows >= 0)
        values = read_rows(MemberRows(self._values, member, self._match.columns), rows[found])
        states[np.ix_(found, self._match.sites)] = values
        return states.reshape(*times.shape, self._size)


def read_rows(source: Any, rows: np.ndarray) -> np.ndarray:
    """Any rows of values that can only be sliced, read a few megabytes at a time."""
    values, size = np.empty((*rows.shape, source.shape[1])), max(1, 2**19 // source.shape[1])
    for block in np.unique(rows // size):
        inside = rows // size == block
        first = rows[inside].min()
        values[inside] = source[first : rows[inside].max() + 1][rows[inside] - first]
    return values
