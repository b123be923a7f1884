"""The local form's cycle: an ensemble smoother that goes through each window in short legs.

An observation bears on the sites near it, but only for a short time, since errors travel with the
flow. So each leg is analysed from its own start. Its update is then applied to the errors at the
window's start too, which makes that analysis rest on all of the window's observations.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from tfhybrid.assimilation.analysis import SCALARS, STATES, Status, find_outliers
from tfhybrid.assimilation.cycle import Chunk, Cycle, one_thread
from tfhybrid.assimilation.observations import Window
from tfhybrid.assimilation.operators import PointOperator
from tfhybrid.assimilation.priors import Background, Record
from tfhybrid.backend import tf
from tfhybrid.learning.local.algebra import Cells, Gaussian, evidence, local_dimension
from tfhybrid.learning.local.heap import keeping_freed_memory
from tfhybrid.learning.local.leg import Fit, Leg, Values
from tfhybrid.learning.local.nodes import Nodes
from tfhybrid.learning.local.prior import LocalPrior
from tfhybrid.learning.local.responses import Responses

LEG_TIMES = 2
# The radius is that within which the errors have this many independent patterns per member.
PATTERNS_PER_MEMBER = 0.17
RADII_PER_OCTAVE = 4
# Sampling noise makes every update claim too much, so the background's variance is kept this wide.
SPREAD_MARGIN = 1.12
LARGE_STATE = 4096  # Above it, a leg has arrays that the allocator would not reuse.
_nodes = functools.lru_cache(8)(Nodes)


@dataclass(frozen=True, eq=False)
class LocalCycle(Cycle):
    """A cycle whose windows are analysed by local ensemble solves, and not by a minimiser."""

    prior: LocalPrior
    operator: PointOperator

    @functools.cached_property
    def responses(self) -> Responses:
        """The model, with the weights that are held."""
        return Responses(self.model, self.prior.scales, self.prior.weight_std, self.held)

    def run(
        self, background: Background, start: int = 0, stop: int | None = None
    ) -> Iterator[Chunk]:
        with keeping_freed_memory(self.model.physics.size > LARGE_STATE):
            yield from super().run(background, start, stop)

    def _capacity(self) -> int:
        return 0  # Nothing is kept for an adjoint.

    def _call(
        self, background: Background, windows: Window, count: int
    ) -> tuple[bool, Background, Background, Record]:
        window = tf.nest.map_structure(lambda rows: rows[0], windows)
        after, shapes = (
            background,
            dict.fromkeys(SCALARS, ()) | self.prior.record_shapes(background),
        )
        shapes |= dict.fromkeys(STATES, background.state.shape)
        record: Record = {name: np.full(shape, np.nan) for name, shape in shapes.items()}
        record |= dict.fromkeys(("iterations", "evaluations", "observed", "rejected"), 0)
        with one_thread(), np.errstate(all="ignore"):
            try:
                after, record = _Smoother(self, background, window).run()
            except np.linalg.LinAlgError:  # From responses that are not finite.
                record["status"] = Status.DIVERGED
        trouble = record["status"] == Status.DIVERGED or self.prior.is_lost(background, record)
        records = {name: np.array([record[name]], float) for name in shapes}
        return bool(trouble), background, after, records | {"recovered": np.zeros(1)}


class _Smoother:
    """The analysis of one window.

    Attributes:
        now, weights, root: The estimate at the start of the next leg.
        kept: By their times' numbers, the earlier estimates that are still being improved.
        totals: Sums over the legs so far.
    """

    def __init__(self, cycle: LocalCycle, background: Background, window: Window) -> None:
        self.cycle, self.prior, self.physics = cycle, cycle.prior, cycle.model.physics
        self.background, self.window, self.errors = background, window, background.errors
        state, self.weights, errors = background
        sensitivity = errors["sensitivity"] * (cycle.responses.weight_std > 0)
        self.now = Gaussian(state, errors["members"], sensitivity)
        self.root, self.radius = errors["root"], float(errors["radius"])
        self.kept: dict[int, Gaussian] = {}
        self.innovations: list[np.ndarray] = []
        self.residuals: list[np.ndarray] = []
        names = ("iterations", "cost", "background_cost", "rejected", "fitted")
        self.totals = dict.fromkeys(names, 0.0)
        self.pulls, self.cells, self.settled = np.zeros((self.prior.channels, 2)), 0, True

    def run(self) -> tuple[Background, Record]:
        """The next window's background, and this window's record."""
        prior, window, runs = self.prior, self.window, self.cycle.responses.runs
        length, following = len(window.values), int(window.next_start)
        record: Record = {"background": self.now.state, "background_std": self.now.std(self.root)}
        starts = sorted({*range(0, length, LEG_TIMES), following, length})
        for first, stop in itertools.pairwise(starts):
            leg = _part(window, first, stop)
            fit = self._analyse(leg)
            if first in (0, following):
                self.kept[first] = _at(fit, 0)
            if stop == length:
                end = _at(fit, stop - first - 1)
                record |= {"analysis_end": end.state, "analysis_end_std": end.std(self.root)}
            elapsed = leg.segments.counts @ leg.segments.sizes / prior.scales.time
            self.now = prior.with_model_noise(self.errors, _at(fit, -1), self.root, elapsed, first)
            del fit  # Its arrays are the largest, and the next leg makes its own.
        record |= self._statistics() | {
            "analysis": self.physics.within_bounds(self.kept[0].state),
            "analysis_std": self.kept[0].std(self.root),
            "evaluations": self.cycle.responses.runs - runs,
            "weights": self.weights,
            "weight_std": prior.weight_std * np.linalg.norm(self.root, axis=1),
            "radius": self.radius,
        }
        after = self._next_background(self.kept.get(following, self.now), record)
        parts = (*tf.nest.flatten(after), record["analysis"], record["cost"])
        status = Status.CONVERGED if self.settled else Status.ITERATION_LIMIT
        status = status if all(np.isfinite(part).all() for part in parts) else Status.DIVERGED
        return after, record | prior.noise_record(after.errors) | {"status": status}

    def _analyse(self, part: Window) -> Fit:
        """Fit a leg, and bring the weights, the kept estimates and the sums up to date."""
        responses, limits, segments = self.cycle.responses, self.cycle.limits, part.segments
        values = Values.of(part, self.cycle.operator, self.physics.size)
        states = responses.states(self.now.state, self.weights, segments)
        if limits.outlier > 0:
            count = np.float64(len(values.values))
            outliers = find_outliers(values.residuals(states), count, limits.outlier).numpy()
            values = values.only(~outliers)
            self.totals["rejected"] += outliers.sum()
        members = responses.along(states, self.weights, segments, self.now.members)
        if not (self.cells and self.errors["trust"]):
            self._fit_radius(values.sites, values.observe(members))
        leg = Leg(responses, segments, self.now, self.weights, self.root, values, self._nodes())
        fit = leg.fit(states, members, limits.tolerance, limits.iterations)
        analysis, estimate = fit.analysis, fit.estimate
        change = self.root @ estimate.control
        for time, old in self.kept.items():
            state = old.moved(leg.nodes, estimate.xi, change)
            self.kept[time] = Gaussian(state, *analysis.errors(old.members, old.sensitivity))
        self.weights, self.root = estimate.weights, self.root @ analysis.posterior
        self.innovations.append(values.residuals(states))
        self.residuals.append(values.residuals(estimate.states))
        self.totals["iterations"] += fit.linearisations
        self.totals["cost"] += leg.cost(estimate)
        self.totals["background_cost"] += leg.background_cost(estimate)
        self.totals["fitted"] += analysis.fitted
        self.settled &= fit.settled
        self.cells = max(self.cells, len(np.unique(leg.nodes.cell[values.sites])))
        # What the weights' increment does not explain of the innovations is due to the members.
        left = fit.innovations - analysis.of_weights @ change
        for variable in range(self.prior.channels):
            own = values.sites // self.prior.points == variable
            cells = Cells(leg.nodes, values.sites[own])
            self.pulls[variable] += evidence(
                cells, analysis.of_members[own], left[own], SPREAD_MARGIN
            )
        return fit

    def _nodes(self) -> Nodes:
        physics = self.physics
        return _nodes(physics.grid_shape, tuple(physics.periodic), physics.channels, self.radius)

    def _fit_radius(self, sites: np.ndarray, of_members: np.ndarray) -> None:
        """Sampling errors grow with the number of patterns that a node's members have to span."""
        shape, wanted = self.physics.grid_shape, PATTERNS_PER_MEMBER * self.prior.size
        axes = max(1, sum(size > 1 for size in shape))
        for _ in range(1 if self.errors["trust"] else 4):
            found = local_dimension(Cells(self._nodes(), sites), of_members)
            steps = np.clip(np.log2(wanted / found) / axes, -1, 1) * RADII_PER_OCTAVE
            if not abs(steps) > 0.75:
                return
            radius = self.radius * 2 ** (round(steps) / RADII_PER_OCTAVE)
            self.radius = float(np.clip(round(radius, 9), 1, max(shape)))

    def _statistics(self) -> Record:
        innovations, residuals = map(np.concatenate, (self.innovations, self.residuals))
        count = np.float64(len(innovations))
        return {name: np.float64(total) for name, total in self.totals.items()} | {
            "observed": count,
            "innovation_mean": innovations.sum() / count,
            "innovation_rms": np.sqrt(innovations @ innovations / count),
            "residual_rms": np.sqrt(residuals @ residuals / count),
            "noise_ratio": innovations @ residuals / count,
        }

    def _next_background(self, start: Gaussian, record: Record) -> Background:
        prior, errors = self.prior, self.errors
        change = (self.weights - self.background.weights) / prior.weight_std
        errors = errors | prior.next_noise(errors, self.pulls, self.cells, change, self.root)
        errors |= {name: value.numpy() for name, value in prior.track(errors, record).items()}
        errors |= prior.with_weight_noise(
            errors, start, self.root, float(prior.elapsed(errors, self.window))
        )
        errors |= {
            "radius": np.array(self.radius),
            "trust": np.array(max(float(errors["trust"]), float(self.cells > 0))),
            "draws": np.array(errors["draws"] + 1),
        }
        return Background(self.physics.within_bounds(start.state), self.weights, errors)


def _part(window: Window, first: int, stop: int) -> Window:
    """Some times of a window, padded with empty ones so that all legs share their programs."""

    def padded(rows: Any, mode: Any = "constant") -> np.ndarray:
        widths = [(0, LEG_TIMES - (stop - first))] + [(0, 0)] * (rows.ndim - 1)
        return np.pad(rows[first:stop], widths, mode)

    starts, sizes, counts = window.segments
    segments = type(window.segments)(padded(starts, "edge"), padded(sizes, "edge"), padded(counts))
    return window._replace(
        segments=segments, values=padded(window.values), inverse_std=padded(window.inverse_std)
    )


def _at(fit: Fit, time: int) -> Gaussian:
    """The analysis at one of a leg's times."""
    errors = fit.analysis.errors(fit.members[time], fit.sensitivity[time])
    return Gaussian(fit.estimate.states[time], *errors)
