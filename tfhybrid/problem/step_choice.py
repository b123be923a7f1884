"""Choosing a model's integration step, and if need be a stiff scheme, by step-halving.

Each interval of a record is integrated in 1, 2, 4, ... equal steps, until halving them moves the
result by a small share of the observations' error.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from tfhybrid.backend import Tensor, tf
from tfhybrid.dynamics.named_schemes import STIFF_SCHEME
from tfhybrid.dynamics.physics import Physics
from tfhybrid.dynamics.trajectory import Segments, integrate
from tfhybrid.errors import InputError

if TYPE_CHECKING:
    from tfhybrid.hybrid.models import Hybrid

# The error over one interval, as a share of the observations'. Errors add up over a record, so it
# is small. It rises to the second share as steps get costly, or a kink would take thousands.
SHARE, LOOSEST_SHARE, CHEAP_STEPS = 1e-3, 0.05, 8
# With no more steps than this in any interval, equations do not count as stiff.
FEW_STEPS = 32
MOST_STEPS, MOST_STEPS_IN_PYTHON = 2**15, 2**10
LARGEST_STIFF_STATE = 200
MOST_FAILURES = 3
# Steps should stay stable if a fit doubles the estimated parameters. That may cost this factor.
MARGIN = 4


class Stretch(NamedTuple):
    """Times [T] of one trajectory, and what is known along it.

    Attributes:
        states: [T, n]. The first is complete. In the others NaN stands for the model's forecast.
        series: [T, series], the model's measured series, if not from its own table.
        doses: [T, n], added to the state at each time.
    """

    times: np.ndarray
    states: np.ndarray
    series: np.ndarray | None = None
    doses: np.ndarray | None = None

    @classmethod
    def free(cls, times: np.ndarray, start: np.ndarray, doses: np.ndarray | None = None) -> Stretch:
        """A free run from `start`."""
        return cls(
            times, np.vstack([start, np.full((len(times) - 1, len(start)), np.nan)]), None, doses
        )


class Errors(NamedTuple):
    """The observations' errors [n]. Where one is NaN, `relative` times the variable's size."""

    absolute: np.ndarray
    relative: float = 0.01


def choose_step(
    model: Hybrid, stretches: Sequence[Stretch], errors: Errors, may_change_scheme: bool = True
) -> Physics:
    """The model's physics with the `dt`, `substeps` and `scheme` that these stretches need.

    It must have a `dt` to begin with, but any will do.
    """
    physics, explicit = model.physics, _Halving(model, errors)
    best, needs = physics, explicit.needs(stretches, FEW_STEPS, failures=1)
    if not needs.is_complete:
        budget = math.inf
        if (
            may_change_scheme
            and physics.tendency is not None
            and physics.size <= LARGEST_STIFF_STATE
        ):
            best = dataclasses.replace(physics, scheme=STIFF_SCHEME)
            needs = _Halving(model.copy(physics=best), errors).needs(stretches)
            # Newton's method, with its Jacobians, makes a step about this many times dearer.
            price = 10 + 2 * physics.size + physics.size**2 / 20
            budget = price * needs.plan()[2] if needs.is_complete else math.inf
        plain = explicit.needs(stretches, budget=budget)
        is_cheaper = plain.is_complete and plain.plan()[2] <= budget
        # Where both fail alike, stiffness is not the cause.
        if is_cheaper or (not needs.is_complete and len(plain.counts) >= len(needs.counts)):
            best, needs = physics, plain
    if not needs.counts:
        raise physics.fault or InputError(
            f"No step integrates {physics.name} from its first state: it blows up or gives NaN. "
            "Check its equations and its start, or give `dt=`."
        )
    dt, substeps, _ = needs.plan()
    return dataclasses.replace(best, dt=dt, substeps=substeps)


def step_error(model: Hybrid, stretches: Sequence[Stretch], errors: Errors) -> float:
    """The most that halving the model's steps changes an interval's end, in units of `errors`."""
    halving, found = _Halving(model, errors), [0.0]

    def measure(state: np.ndarray, stretch: Stretch, at: int) -> np.ndarray | None:
        count = int(model.physics.steps_between(*stretch.times[at : at + 2])[0])
        coarse, fine = (halving.run(state, stretch, at, steps) for steps in (count, 2 * count))
        if not np.isfinite(fine).all():
            return None
        found.append(halving.distance(coarse, fine))
        return fine

    for _ in halving.march(stretches, measure):
        pass
    return max(found)


def usual_length(lengths: np.ndarray) -> float:
    """The median of some intervals, without the round-off of the times that they lie between."""
    median = float(np.quantile(lengths, 0.5, method="lower"))
    neat = float(f"{median:.2g}")
    return neat if abs(neat - median) < 1e-3 * median else float(f"{median:.12g}")


class _Needs(NamedTuple):
    """The lengths of the intervals that could be integrated, and the steps that each needs."""

    lengths: list[float]
    counts: list[int]
    is_complete: bool

    def plan(self) -> tuple[float, int, float]:
        """The longest step and the fewest substeps that serve them all, and the steps in all."""
        lengths, counts = np.array(self.lengths), np.array(self.counts)
        usual = usual_length(lengths)
        halvings = math.ceil(
            math.log2(usual / (lengths / counts)[counts > 1].min(initial=usual)) - 0.05
        )
        dt = usual / 2 ** max(halvings, 0)
        best = (dt, 1, float(np.ceil(lengths / dt - 1e-6).sum()))
        # Times that span decades call for so many steps in each interval, however short it is.
        for least in np.unique(np.maximum(counts, 2)).tolist():
            longest = (lengths / counts)[counts > least].min(initial=lengths.max() / least)
            dt = float(f"{longest:.2g}")
            total = float(np.maximum(np.ceil(lengths / dt), least).sum())
            if total < best[2] / (2 if best[1] == 1 else 1):
                best = (dt, least, total)
        return best


class _Halving:
    def __init__(self, model: Hybrid, errors: Errors) -> None:
        # These load Keras, which must wait until the files have been read.
        from tfhybrid.hybrid.equations import Equations
        from tfhybrid.hybrid.sharing import shared_program

        def program(
            constants: Any, weights: Tensor, state: Tensor, segment: Segments, series: Tensor
        ) -> Tensor:
            def held(time: Tensor) -> Tensor:
                return series + tf.zeros_like(time)[..., None]

            equations = Equations(model, constants, held if series.shape[0] else None)
            return integrate(equations.flow(), state, equations.prepare(weights), segment)[1]

        self._program = shared_program(model, "step-halving", program)
        self._constants, self._weights = model.constants(), model.weight_vector()
        self._physics, self._errors = model.physics, errors
        self._sizes = np.zeros(model.physics.channels)
        signs = np.sign([model.parameters[name] for name in model.estimate])
        self._doubled = self._weights + np.r_[np.zeros(model.network_size), signs]

    def run(
        self, state: np.ndarray, stretch: Stretch, at: int, count: int, weights: Any = None
    ) -> np.ndarray:
        """The state at the end of interval `at`, after `count` steps."""
        start, end = map(float, stretch.times[at : at + 2])
        segment = Segments(
            np.array([start]), np.array([(end - start) / count]), np.array([count], np.int32)
        )
        series = np.zeros(0) if stretch.series is None else stretch.series[at]
        weights = self._weights if weights is None else weights
        return self._program(self._constants, weights, state, segment, series)

    def _with_margin(self, state: np.ndarray, stretch: Stretch, at: int, count: int) -> int:
        """`count`, or a few times more if larger parameters need that to stay within the errors."""
        if np.array_equal(self._doubled, self._weights):
            return count
        steps, coarse = count, self.run(state, stretch, at, count, self._doubled)
        while steps <= MARGIN * count:
            fine = self.run(state, stretch, at, 2 * steps, self._doubled)
            if self.distance(coarse, fine) <= 1:
                return steps
            steps, coarse = 2 * steps, fine
        return count

    def _units(self, state: np.ndarray) -> np.ndarray:
        sizes = np.maximum(self._sizes, np.abs(state).reshape(len(self._sizes), -1).max(1))
        sizes = np.repeat(
            sizes + 1e-9 * sizes.max() + np.finfo(float).tiny, len(state) // len(sizes)
        )
        absolute, relative = self._errors
        return np.where(absolute > 0, absolute, relative * sizes)

    def distance(self, coarse: np.ndarray, fine: np.ndarray) -> float:
        """The largest difference in units of the errors. Infinite unless both are finite."""
        if not np.isfinite([coarse, fine]).all():
            return math.inf
        with np.errstate(over="ignore"):
            return float(np.max(np.abs(coarse - fine) / self._units(fine)))

    def march(self, stretches: Sequence[Stretch], cross: Callable[..., Any]) -> Iterator[bool]:
        """Whether `cross(state, stretch, at)` gives the state at the end of each interval."""
        generator, physics = np.random.default_rng(0), self._physics
        for stretch in stretches:
            forecast = stretch.states[0]
            for at in np.flatnonzero(np.diff(stretch.times) > 0):
                known, end = stretch.states[at], None
                starts = [np.where(np.isnan(known), forecast, known)]
                # Noise may have put an observed value where the equations make no sense.
                starts += [forecast] if at and not np.isnan(known).all() else []
                for start in starts:
                    start = start if stretch.doses is None else start + stretch.doses[at]
                    fields = np.abs(start).reshape(physics.channels, -1)
                    self._sizes = np.maximum(self._sizes, fields.max(1))
                    # A smooth state would hide a step that is unstable for rough ones.
                    nudge = np.minimum(10 * SHARE * self._units(start), 0.01 * np.abs(start))
                    start = start + nudge * generator.choice([-1.0, 1.0], len(start))
                    if (end := cross(physics.within_bounds(start), stretch, at)) is not None:
                        break
                forecast = stretch.states[0] if end is None else end
                yield end is not None

    def needs(
        self,
        stretches: Sequence[Stretch],
        most: int = MOST_STEPS,
        failures: int = MOST_FAILURES,
        budget: float = math.inf,
    ) -> _Needs:
        """The steps that each interval needs.

        It stops after `failures` intervals that `most` steps do not cross, or `budget` steps.
        """
        found = self._needs(stretches, most, failures, budget)
        # A variable that starts at zero shows its size only later, and was held to too much.
        first = np.abs(stretches[0].states[0]).reshape(len(self._sizes), -1).max(1)
        by_size = ~(self._errors.absolute > 0).reshape(len(self._sizes), -1).all(1)
        grew = (by_size & (self._sizes > 10 * first)).any()
        if grew and found.is_complete and max(found.counts, default=1) > 1:
            return self._needs(stretches, most, failures, budget)
        return found

    def _needs(
        self, stretches: Sequence[Stretch], most: int, failures: int, budget: float
    ) -> _Needs:
        if any(route.calls_python() for route in self._physics.routes.values()):
            most = min(most, MOST_STEPS_IN_PYTHON)
        lengths: list[float] = []
        counts: list[int] = []

        def cross(state: np.ndarray, stretch: Stretch, at: int) -> np.ndarray | None:
            count = max(1, counts[-1] // (2 * MARGIN)) if counts and at else 1
            coarse = self.run(state, stretch, at, count)
            while count <= min(most, budget - sum(counts)):
                fine = self.run(state, stretch, at, 2 * count)
                allowed = np.clip(SHARE * (count / CHEAP_STEPS) ** 1.5, SHARE, LOOSEST_SHARE)
                if self.distance(coarse, fine) <= allowed:
                    lengths.append(stretch.times[at + 1] - stretch.times[at])
                    counts.append(self._with_margin(state, stretch, at, count))
                    return fine
                coarse, count = fine, 2 * count
            return None

        missed = 0
        for crossed in self.march(stretches, cross):
            missed += not crossed
            if missed >= failures or (missed and budget < math.inf):
                break
        return _Needs(lengths, counts, not missed)
