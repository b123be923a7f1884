"""The analysis of one window, and the loop over many, as one graph."""

from __future__ import annotations

import enum
import functools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from tfhybrid.assimilation.algebra import all_finite, dot, largest, times, transpose_times
from tfhybrid.assimilation.cost import Cost
from tfhybrid.assimilation.objective import Minimiser, Minimum, Objective
from tfhybrid.assimilation.observations import Window
from tfhybrid.assimilation.operators import Operator
from tfhybrid.assimilation.priors import Background, Prior, Record
from tfhybrid.backend import Tensor, tf
from tfhybrid.dynamics.trajectory import blank_rows, pull_back, put, repeat, shaped_like
from tfhybrid.hybrid.equations import Equations


class Status(enum.IntEnum):
    """How a window's minimisation ended."""

    CONVERGED = 0
    ITERATION_LIMIT = 1
    STALLED = 2
    DIVERGED = 3


class Limits(NamedTuple):
    """When to stop minimising, and past how many deviations a value is an outlier (0: never)."""

    tolerance: Any = 1e-3
    iterations: Any = 200
    outlier: Any = 0.0


STATES = ("background", "analysis", "analysis_end")
SCALARS = (
    *("status", "iterations", "evaluations", "cost", "background_cost"),
    *("observed", "rejected", "innovation_mean", "innovation_rms", "residual_rms", "noise_ratio"),
)


class _Fit(NamedTuple):
    """A minimum, with its states [L + 1, n] and the prior's linearisation there.

    The innovations [L, m] are the background's, scaled, and zero where they are outliers.
    """

    minimum: Minimum
    states: Tensor
    innovations: Tensor
    outliers: Tensor
    linearised: dict[str, Tensor]


@dataclass(frozen=True)
class Analyser:
    """The analysis of windows, as a graph. Its fields are all that the graph depends on."""

    equations: Equations
    prior: Prior
    operator: Operator
    minimiser: Minimiser
    capacity: int
    limits: Limits
    screens: bool

    def many(self, background: Background, windows: Window, count: Tensor) -> Any:
        """Analyse up to `count` windows, and stop after one that is lost or diverges.

        Returns:
            The number analysed, whether the last went wrong, the backgrounds before and after the
            last, and the records as a table for `split_records`.
        """
        shapes = record_shapes(self.prior, background)
        width = sum(map(math.prod, shapes.values()))
        records = tf.zeros([windows.values.shape[0], width], tf.float64)

        def next_window(
            done: Tensor, _: Tensor, __: Background, before: Background, records: Tensor
        ) -> Any:
            after, record = self.one(before, nth_window(windows, done))
            trouble = (record["status"] == float(Status.DIVERGED)) | self.prior.is_lost(
                before, record
            )
            row = tf.concat([tf.reshape(record[name], [-1]) for name in shapes], 0)
            return done + 1, trouble, before, shaped_like(before, after), put(records, done, row)

        first = (tf.constant(0), tf.constant(False), background, background, records)
        return tf.while_loop(
            lambda done, trouble, *_: (done < count) & ~trouble, next_window, first
        )

    def cost(self, background: Background, window: Window) -> Cost:
        """The window's cost. All use of the model and the operator goes through it."""
        unpack = functools.partial(self.prior.unpack, background, window)
        return Cost(self.equations, self.operator, window, self.capacity, unpack)

    def one(self, background: Background, window: Window) -> tuple[Background, Record]:
        """The next window's background, and this window's record."""
        whole = self.cost(background, window)
        minimum, states, innovations, outliers, linearised = self._minimise(background, whole)
        cost = replace(whole.without(outliers), linearised=linearised)
        offered = _count(whole)
        if (box := self.equations.physics.box) is not None:
            states = box.clip(states)  # Only the first can be outside.
        residuals = -cost.misfits(states[:-1], cost.start(minimum.point)[1])
        observed = _count(cost)

        def mean(values: Tensor) -> Tensor:
            return tf.reduce_sum(values) / observed

        record = {
            "background": background.state,
            "analysis": states[0],
            "analysis_end": states[-2],
            "iterations": tf.cast(minimum.iterations, tf.float64),
            "evaluations": tf.cast(minimum.evaluations, tf.float64),
            "cost": minimum.value,
            "background_cost": dot(minimum.point, minimum.point) / 2,
            "observed": observed,
            "rejected": offered - observed,
            "innovation_mean": mean(innovations),
            "innovation_rms": tf.sqrt(mean(innovations**2)),
            "residual_rms": tf.sqrt(mean(residuals**2)),
            # Desroziers et al. (2005): this is the true error variance over the stated one.
            "noise_ratio": mean(innovations * residuals),
        }
        errors, more = self.prior.update(background, cost, minimum.point, record)
        after = Background(
            tf.gather(states, window.next_start), cost.unpack(minimum.point)[1], errors
        )
        sound = all_finite(minimum.value, minimum.gradient, states, *tf.nest.flatten(after))
        return after, record | more | {"status": self._status(minimum, sound)}

    def _status(self, minimum: Minimum, sound: Tensor) -> Tensor:
        tired = minimum.iterations >= self.limits.iterations
        status = tf.where(tired, int(Status.ITERATION_LIMIT), int(Status.STALLED))
        converged = largest(minimum.gradient) <= self.limits.tolerance * (1 + 1e-9)
        status = tf.where(converged, int(Status.CONVERGED), status)
        return tf.cast(tf.where(sound, status, int(Status.DIVERGED)), tf.float64)

    def _minimise(self, background: Background, whole: Cost) -> _Fit:
        """Minimise quasi-statically: each longer window starts from the last one's minimum.

        Each turn begins by running and linearising the model at its control. The first so finds the
        innovations, and one more after the minimum does nothing else. The program then holds the
        model and its tangent once, and compiles sooner.
        """
        window, full = whole.window, whole.window.values.shape[0]
        zero = tf.zeros([self.prior.control_size(background)], tf.float64)
        none = tf.zeros_like(window.values, tf.bool)
        linearise = tf.function(
            lambda length, outliers, control: self.prior.linearise(
                background, whole.without(outliers).shortened(length), control
            ),
            autograph=False,
        ).get_concrete_function(window.shortest, none, zero)

        def turn(length: Tensor, fit: _Fit) -> Any:
            so_far, is_first = fit.minimum, length == window.shortest
            states = whole.states(so_far.point, window.segments)
            innovations = -whole.misfits(states[:-1], whole.start(so_far.point)[1])
            outliers = fit.outliers
            if self.screens:
                found = find_outliers(innovations, _count(whole), self.limits.outlier)
                outliers = tf.where(is_first, found, outliers)
            innovations = tf.where(
                outliers, zero[0], tf.where(is_first, innovations, fit.innovations)
            )
            linearised = linearise(length, outliers, so_far.point)

            def improve() -> Minimum:
                cost = whole.without(outliers).shortened(length)
                found = self._improve(cost, so_far.point, linearised.get("preconditioner"))
                return found._replace(
                    iterations=so_far.iterations + found.iterations,
                    evaluations=so_far.evaluations + found.evaluations,
                )

            minimum = tf.cond(length <= full, improve, lambda: so_far)
            longer = tf.where(length < full, tf.minimum(length + 1 + length // 8, full), length + 1)
            return longer, shaped_like(
                fit, _Fit(minimum, states, innovations, outliers, linearised)
            )

        first = _Fit(
            Minimum(zero, zero[0], zero, tf.constant(0), tf.constant(0)),
            blank_rows(full + 1, background.state),
            tf.zeros_like(window.values),
            none,
            {name: tf.zeros(x.shape, x.dtype) for name, x in linearise.structured_outputs.items()},
        )
        _, fit = tf.while_loop(lambda length, _: length <= full + 1, turn, (window.shortest, first))
        return fit

    def _improve(self, cost: Cost, start: Tensor, matrix: Tensor | None) -> Minimum:
        """Minimise in w, where the control is start + Tᵀ w for the preconditioner `matrix`, T."""

        def to_control(step: Tensor) -> Tensor:
            return step if matrix is None else transpose_times(matrix, step)

        def to_step(gradient: Tensor) -> Tensor:
            return gradient if matrix is None else times(matrix, gradient)

        def value_and_gradient(step: Tensor) -> tuple[Tensor, Tensor]:
            value, gradient = cost.value_and_gradient(start + to_control(step))
            return value, to_step(gradient)

        def curvature(step: Tensor) -> Any:
            control = start + to_control(step)
            tangent, (_, adjoint) = cost.tangent(control), cost.linearise(control)

            def product(direction: Tensor) -> Tensor:
                move = to_control(direction)
                return to_step(move + pull_back(cost.start, (control,), adjoint(tangent(move)))[0])

            return product

        objective = Objective(start.shape[0], value_and_gradient, curvature)
        found = self.minimiser(objective, self.limits.tolerance, self.limits.iterations)
        return found._replace(point=start + to_control(found.point))


def record_shapes(prior: Prior, background: Background) -> dict[str, tuple[int, ...]]:
    """The shape of each entry of a window's record."""
    shapes = dict.fromkeys(SCALARS, ()) | dict.fromkeys(STATES, background.state.shape)
    return shapes | prior.record_shapes(background)


def split_records(table: np.ndarray, shapes: dict[str, tuple[int, ...]]) -> Record:
    """Records by name, from a table with a row for each window. One table compiles sooner."""
    parts = np.split(table, np.cumsum([*map(math.prod, shapes.values())])[:-1], 1)
    named = zip(shapes.items(), parts, strict=True)
    return {name: part.reshape(len(table), *shape).copy() for (name, shape), part in named}


def nth_window(windows: Window, index: Tensor) -> Window:
    """The window at `index` of a batch of windows."""
    return tf.nest.map_structure(lambda batch: tf.gather(batch, index), windows)


def _count(cost: Cost) -> Tensor:
    return tf.reduce_sum(tf.cast(cost.window.inverse_std > 0, tf.float64))


def find_outliers(innovations: Tensor, count: Tensor, threshold: Tensor) -> Tensor:
    """The scaled innovations that are `threshold` times larger than is usual in this window.

    What is usual comes from a mean that clips the largest. So a poor background, which makes all
    the innovations large, does not get good observations rejected.
    """

    def refine(_: Tensor, variance: Tensor) -> Tensor:
        clipped = tf.minimum(innovations**2, 6.25 * variance)
        return tf.maximum(tf.reduce_sum(clipped) / tf.maximum(count, 1.0), 1.0)

    return innovations**2 > threshold**2 * repeat(20, refine, tf.ones_like(count))
