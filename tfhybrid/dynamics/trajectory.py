"""Trajectories and their exact discrete adjoint.

Nothing is unrolled: one loop turn evaluates the tendency once, and the backward loop takes the
vector-Jacobian product of that one call. Compile time therefore does not grow with the horizon,
and any differentiable tendency will do.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tfhybrid.backend import Tensor, tf
from tfhybrid.compiling.hints import stored, with_row
from tfhybrid.dynamics.bounds import Box
from tfhybrid.dynamics.schemes import Field, Registers, Scheme, pick

# More of a network's hidden values than this would leave the processor's cache, and are recomputed.
MOST_KEPT_VALUES = 500_000


@dataclass(frozen=True)
class Flow:
    """A model as the integrator sees it.

    Both functions take (state [..., n], coefficients [c], time) and return [..., n]. Leading axes
    of the state are independent members. The time is a scalar or has those leading axes.

    Attributes:
        slope: The tendency, which the scheme integrates.
        drift: An optional rate, read at the start of each step and added outside the scheme:
            x' = step(x) + h drift(x). This is a resolvent correction spread linearly in time.
        box: Bounds, to which the result of each step is clipped.
        inset: The stages' times stay this share of a step away from its ends, so that an input
            which jumps there is read on the step's own side.
        sized_slope: For a slope that depends on the step's size, the function that makes it.
    """

    scheme: Scheme
    slope: Field
    drift: Field | None = None
    box: Box | None = None
    inset: float = 0.0
    sized_slope: Callable[[Tensor], Field] | None = None

    def stage_field(self, size: Tensor, start: Tensor) -> Field:
        """What gives a stage's slope in a step of `size` from `start`."""
        slope = self.slope if self.sized_slope is None else self.sized_slope(size)
        return self.scheme.stage_field(slope, size, start)

    def stage_time(self, time: Tensor, size: Tensor, stage: Tensor) -> Tensor:
        """The time of a stage, in a step of `size` that starts at `time`."""
        offsets = tuple(min(max(at, self.inset), 1 - self.inset) for at in self.scheme.offsets)
        return time + size * pick(offsets, stage, size.dtype)

    @property
    def recorded_rows(self) -> int:
        """What the adjoint keeps of a step: each stage's input, and the result before clipping."""
        return len(self.scheme.offsets) + (self.box is not None)


class Segments(NamedTuple):
    """The parts of a trajectory. Segment i starts at `starts[i]` and takes `counts[i]` steps."""

    starts: Any
    sizes: Any
    counts: Any


def regular_segments(
    start: Any, size: float, steps: Any, segments: int, dtype: Any = "float64"
) -> Segments:
    """`segments` segments of `steps` steps each. `start` is a scalar, or one time per member."""
    start = tf.cast(tf.convert_to_tensor(start, dtype_hint=dtype), dtype)
    elapsed = size * tf.cast(tf.range(segments) * steps, dtype)
    return Segments(
        starts=tf.reshape(elapsed, [segments] + [1] * start.shape.rank) + start,
        sizes=tf.fill([segments], tf.constant(size, dtype)),
        counts=tf.fill([segments], steps),
    )


def split_intervals(start: np.ndarray, end: np.ndarray, dt: float) -> tuple[np.ndarray, np.ndarray]:
    """The number and the size of the equal steps, no longer than `dt`, from `start` to `end`."""
    steps = (end - start) / dt
    whole = np.abs(steps - np.round(steps)) <= 1e-9 + 8 * np.spacing(np.abs(end)) / dt
    whole &= (np.round(steps) > 0) | (end - start <= 8 * np.spacing(np.abs(end)))
    counts = np.where(whole, np.round(steps), np.ceil(steps))
    return counts.astype(np.int32), np.where(whole, dt, (end - start) / np.maximum(counts, 1))


def shaped_like(old: Any, new: Any) -> Any:
    """`new`, with the static shapes of `old`. A loop must know that its carry keeps them."""
    return tf.nest.map_structure(
        lambda a, b: a if a.shape == b.shape else tf.ensure_shape(a, b.shape), new, old
    )


def repeat(count: Any, body: Callable[[Tensor, Any], Any], carry: Any) -> Any:
    """`for i in range(count): carry = body(i, carry)`, as a loop of the graph."""

    def turn(index: Tensor, old: Any) -> tuple[Tensor, Any]:
        return index + 1, shaped_like(old, body(index, old))

    return tf.while_loop(lambda index, _: index < count, turn, (tf.constant(0), carry))[1]


def put(rows: Tensor, index: Tensor, row: Tensor) -> Tensor:
    """`rows` with `rows[index]` replaced. XLA does this in place."""
    if 0 in row.shape.as_list():
        return rows
    return with_row(rows, index, row)


def blank_rows(count: Any, like: Tensor) -> Tensor:
    """Zeros shaped [count, *like.shape]."""
    rows = tf.zeros(tf.concat([[count], tf.shape(like)], 0), like.dtype)
    return tf.ensure_shape(rows, [count if isinstance(count, int) else None, *like.shape])


def step_time(segments: Segments, segment: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
    """The start and the size of a step."""
    size = tf.gather(segments.sizes, segment)
    return tf.gather(segments.starts, segment) + tf.cast(step, size.dtype) * size, size


def pull_back(function: Callable[..., Any], inputs: Any, cotangent: Any) -> Any:
    """The vector-Jacobian product of `function(*inputs)`. Unused inputs get zeros."""
    # A tape cannot tell apart two inputs that are the same tensor.
    inputs = tf.nest.map_structure(tf.identity, inputs)
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch(inputs)
        outputs = function(*inputs)
    gradients = tape.gradient(outputs, inputs, cotangent, unconnected_gradients="zero")
    return tf.nest.map_structure(tf.convert_to_tensor, gradients)


class _Record(NamedTuple):
    """What the adjoint reads, in `Flow.recorded_rows` rows for each step.

    A slope with a `hidden_size` has a method `hidden(state, coefficients)`, and takes its result
    as one more argument. Those values are kept too, unless `hidden` here is empty.
    """

    inputs: Tensor
    hidden: Tensor


def _forward(
    flow: Flow, state: Tensor, coefficients: Tensor, segments: Segments, record: _Record | None
) -> tuple[Tensor, _Record]:
    """The state at the ends of the segments and, if there is a record, each stage's input in it."""
    stages, rows = len(flow.scheme.offsets), flow.recorded_rows

    def run_segment(segment: Tensor, carry: Any) -> Any:
        state, ends, record, taken = carry

        def run_step(step: Tensor, carry: Any) -> Any:
            state, record = carry
            time, size = step_time(segments, segment, step)

            def run_stage(stage: Tensor, carry: Any) -> Any:
                registers, record = carry
                field: Any = flow.stage_field(size, state)
                x, row, hidden = registers[0], (taken + step) * rows + stage, []
                if recording:
                    record = record._replace(inputs=put(record.inputs, row, x))
                if recording and record.hidden.shape[0]:
                    hidden = [stored(field.hidden(x, coefficients))]
                    record = record._replace(hidden=put(record.hidden, row, *hidden))
                slope = field(x, coefficients, flow.stage_time(time, size, stage), *hidden)
                return flow.scheme.combine(registers, stored(slope), stage, size), record

            registers, record = repeat(stages, run_stage, (flow.scheme.begin(state), record))
            result = registers[0]
            if flow.drift is not None:
                result += size * flow.drift(state, coefficients, time)
            if flow.box is None:
                return result, record
            if recording:
                inputs = put(record.inputs, (taken + step) * rows + stages, result)
                record = record._replace(inputs=inputs)
            return flow.box.clip(result), record

        count = tf.gather(segments.counts, segment)
        state, record = repeat(count, run_step, (state, record))
        return state, put(ends, segment + 1, state), record, taken + count

    recording = record is not None
    count = segments.counts.shape[0]
    ends = put(blank_rows(count + 1, state), 0, state)
    first = (state, ends, record if recording else tf.constant(0), tf.constant(0))
    return repeat(count, run_segment, first)[1:3]


def _backward(
    flow: Flow, record: _Record, coefficients: Tensor, segments: Segments, cotangents: Tensor
) -> tuple[Tensor, Tensor]:
    """Pull the cotangents of the segments' ends back to the first state and the coefficients."""
    scheme, stages, segment_count = flow.scheme, len(flow.scheme.offsets), segments.counts.shape[0]

    def undo_segment(turn: Tensor, carry: Any) -> Any:
        adjoint, gradient, taken = carry
        segment = segment_count - 1 - turn
        count = tf.gather(segments.counts, segment)

        def undo_step(turn: Tensor, carry: Any) -> Any:
            adjoint, gradient = carry
            time, size = step_time(segments, segment, count - 1 - turn)
            first_row = (taken - 1 - turn) * flow.recorded_rows
            if flow.box is not None:
                adjoint *= flow.box.holds(tf.gather(record.inputs, first_row + stages))
            zero = tf.zeros_like(adjoint)
            zeros = scheme.begin(zero)

            def undo_stage(turn: Tensor, carry: Any) -> Any:
                registers, gradient = carry
                stage = stages - 1 - turn
                now = flow.stage_time(time, size, stage)

                def combine(registers: Registers, slope: Tensor) -> Registers:
                    return scheme.combine(registers, slope, stage, size)

                registers, of_slope = pull_back(combine, (zeros, zero), registers)
                inputs = (stored(tf.gather(record.inputs, first_row + stage)), coefficients)
                field: Any = flow.stage_field(size, tf.gather(record.inputs, first_row))
                kept = record.hidden
                hidden = [tf.gather(kept, first_row + stage)] if kept.shape[0] else []
                of_state, more = pull_back(
                    lambda x, c: field(x, c, now, *hidden), inputs, stored(of_slope)
                )
                return (registers[0] + of_state, *registers[1:]), gradient + more

            last = (adjoint, *(zero for _ in zeros[1:]))
            registers, gradient = repeat(stages, undo_stage, (last, gradient))
            (earlier,) = pull_back(scheme.begin, (zero,), registers)
            if (drift := flow.drift) is None:
                return earlier, gradient
            inputs = (tf.gather(record.inputs, first_row), coefficients)
            of_state, more = pull_back(lambda x, c: drift(x, c, time), inputs, size * adjoint)
            return earlier + of_state, gradient + more

        adjoint, gradient = repeat(count, undo_step, (adjoint, gradient))
        return adjoint + tf.gather(cotangents, segment), gradient, taken - count

    last = (cotangents[-1], tf.zeros_like(coefficients), tf.reduce_sum(segments.counts))
    return repeat(segment_count, undo_segment, last)[:2]


def integrate(flow: Flow, state: Tensor, coefficients: Tensor, segments: Segments) -> Tensor:
    """The states [segments + 1, ..., n], from `state` itself to the end of the last segment.

    Keeps nothing for a gradient, so the segments may be of any length.
    """
    return _forward(flow, state, coefficients, segments, None)[0]


def integrate_with_adjoint(
    flow: Flow, state: Tensor, coefficients: Tensor, segments: Segments, capacity: int
) -> tuple[Tensor, Callable[[Tensor], tuple[Tensor, Tensor]]]:
    """The states as from `integrate`, and the function that pulls their cotangents back.

    `capacity` bounds the total number of steps; XLA needs it to size the record of the stages.
    """
    rows = max(capacity, 1) * flow.recorded_rows
    width = getattr(flow.stage_field(tf.ones([], state.dtype), state), "hidden_size", 0)
    shape = [rows, state.shape.num_elements() or 0, width]
    hidden = tf.zeros(shape if 0 < math.prod(shape) <= MOST_KEPT_VALUES else [0], state.dtype)
    record = _Record(blank_rows(rows, state), hidden)
    states, record = _forward(flow, state, coefficients, segments, record)

    def adjoint(cotangents: Tensor) -> tuple[Tensor, Tensor]:
        dense = tf.ensure_shape(tf.convert_to_tensor(cotangents), states.shape)
        return tuple(_backward(flow, record, coefficients, segments, dense))

    return states, adjoint


def trajectory(
    flow: Flow, state: Tensor, coefficients: Tensor, segments: Segments, capacity: int
) -> Tensor:
    """The states as from `integrate`, with exact gradients in `state` and `coefficients`."""

    @tf.custom_gradient
    def run(state: Tensor, coefficients: Tensor) -> Any:
        # Without this a tape would also trace TensorFlow's own, unusable, gradient of the loops.
        state, coefficients = tf.stop_gradient(state), tf.stop_gradient(coefficients)
        return integrate_with_adjoint(flow, state, coefficients, segments, capacity)

    return run(state, coefficients)
