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
from tfhybrid.dynamics.trajectory import pull_back, put, repeat, shaped_like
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
        cost = self.cost(background, window)
        zero = tf.zeros([self.prior.control_size(background)], tf.float64)
        innovations = -cost.misfits(cost.states(zero, cost.inner_segments), cost.start(zero)[1])
        offered = _count(cost)
        if self.screens:
            outliers = find_outliers(innovations, offered, self.limits.outlier)
            cost, innovations = cost.without(outliers), tf.where(outliers, zero[0], innovations)
        minimum, linearised = self._minimise(background, cost, zero)
        cost = replace(cost, linearised=linearised)
        states = cost.states(minimum.point, window.segments)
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

    def _minimise(self, background: Background, whole: Cost, zero: Tensor) -> Any:
        """The minimum, and the prior's linearisation there.

        It is quasi-static: each longer window starts from the last one's minimum. One more turn
        only linearises, so that the program holds the tangent linear model once.
        """
        full = whole.window.values.shape[0]
        linearise = tf.function(
            lambda length, control: self.prior.linearise(
                background, whole.shortened(length), control
            ),
            autograph=False,
        ).get_concrete_function(whole.window.shortest, zero)
        blank = {
            name: tf.zeros(x.shape, x.dtype) for name, x in linearise.structured_outputs.items()
        }

        def lengthen(length: Tensor, so_far: Minimum, _: Any) -> Any:
            linearised = linearise(length, so_far.point)

            def improve() -> Minimum:
                matrix = linearised.get("preconditioner")
                found = self._improve(whole.shortened(length), so_far.point, matrix)
                found = found._replace(
                    iterations=so_far.iterations + found.iterations,
                    evaluations=so_far.evaluations + found.evaluations,
                )
                return shaped_like(so_far, found)

            found = tf.cond(length <= full, improve, lambda: so_far) if blank else improve()
            longer = tf.where(length < full, tf.minimum(length + 1 + length // 8, full), length + 1)
            return longer, found, linearised

        nothing = Minimum(zero, zero[0], zero, tf.constant(0), tf.constant(0))
        first, last = (whole.window.shortest, nothing, blank), full + bool(blank)
        return tf.while_loop(lambda length, *_: length <= last, lengthen, first)[1:]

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
