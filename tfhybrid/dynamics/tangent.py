"""The tangent linear model, run beside the model itself."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from tfhybrid.backend import Tensor, tf
from tfhybrid.dynamics.schemes import Field
from tfhybrid.dynamics.trajectory import (
    Flow,
    Segments,
    blank_rows,
    pull_back,
    put,
    repeat,
    step_time,
)
from tfhybrid.dynamics.vectorising import SMALL_STATE, for_each, small_product

# (field, state [n], time, directions [k, n]) -> the field's derivative in each direction [k, n]
Derivative = Callable[[Field, Tensor, Tensor, Tensor], Tensor]


def push_forward(function: Callable[..., Tensor], inputs: Any, directions: Any) -> Tensor:
    """The Jacobian-vector product of `function(*inputs)`, as the transpose of its pull-back."""
    zero = tf.nest.map_structure(tf.zeros_like, function(*inputs))
    return pull_back(lambda weight: pull_back(function, inputs, weight), (zero,), directions)[0]


def jacobians(function: Callable[..., Tensor], inputs: Any) -> Any:
    """The Jacobian [outputs, size] of a vector function in each of its vector inputs."""
    output = function(*inputs)
    rows = tf.eye(output.shape[0], dtype=output.dtype)
    return for_each(lambda row: pull_back(function, inputs, row), rows)


def _run(
    flow: Flow,
    state: Tensor,
    c: Tensor,
    segments: Segments,
    directions: Tensor,
    derivative: Derivative,
) -> tuple[Tensor, Tensor]:
    scheme = flow.scheme

    def run_segment(segment: Tensor, carry: Any) -> Any:
        def run_step(step: Tensor, start: Any) -> Any:
            time, size = step_time(segments, segment, step)

            def run_stage(stage: Tensor, carry: Any) -> Any:
                plain, tangent = carry
                now, field = flow.stage_time(time, size, stage), flow.stage_field(size, start[0])
                slopes = derivative(field, plain[0], now, tangent[0])
                return (
                    scheme.combine(plain, field(plain[0], c, now), stage, size),
                    scheme.combine(tangent, slopes, stage, size),
                )

            first = (scheme.begin(start[0]), scheme.begin(start[1]))
            plain, tangent = repeat(len(scheme.offsets), run_stage, first)
            result, moves = plain[0], tangent[0]
            if flow.drift is not None:
                result += size * flow.drift(start[0], c, time)
                moves += size * derivative(flow.drift, start[0], time, start[1])
            if flow.box is None:
                return result, moves
            return flow.box.clip(result), moves * flow.box.holds(result)

        current, (states, tangents) = carry
        current = repeat(tf.gather(segments.counts, segment), run_step, current)
        return current, (
            put(states, segment + 1, current[0]),
            put(tangents, segment + 1, current[1]),
        )

    count = segments.counts.shape[0]
    ends = tuple(put(blank_rows(count + 1, first), 0, first) for first in (state, directions))
    return repeat(count, run_segment, ((state, directions), ends))[1]


def sensitivities(flow: Flow, state: Tensor, coefficients: Tensor, segments: Segments) -> Any:
    """States [L + 1, n] of L segments, and their derivatives [L + 1, n + c, n] in (state, c).

    Forms the Jacobian of each tendency call, so the cost grows with the cube of n.
    """
    size, extra = state.shape[0], coefficients.shape[0]

    def derivative(field: Field, x: Tensor, time: Tensor, directions: Tensor) -> Tensor:
        if hasattr(field, "jacobians"):
            in_state, in_coefficients = field.jacobians(x, coefficients, time)
        else:
            in_state, in_coefficients = jacobians(lambda x, c: field(x, c, time), (x, coefficients))
        direct = tf.pad(tf.transpose(in_coefficients), [[size, 0], [0, 0]])
        product = small_product if size <= SMALL_STATE else tf.matmul
        return product(directions, tf.transpose(in_state)) + direct

    basis = tf.eye(size + extra, size, dtype=state.dtype)
    return _run(flow, state, coefficients, segments, basis, derivative)


def perturbations(
    flow: Flow,
    state: Tensor,
    coefficients: Tensor,
    segments: Segments,
    directions: tuple[Tensor, Tensor],
) -> Tensor:
    """How the states [segments + 1, n] move with a small change in (state, coefficients)."""

    def derivative(field: Field, x: Tensor, time: Tensor, direction: Tensor) -> Tensor:
        inputs = (x, coefficients)
        return push_forward(lambda x, c: field(x, c, time), inputs, (direction, directions[1]))

    return _run(flow, state, coefficients, segments, directions[0], derivative)[1]


def many_perturbations(
    flow: Flow,
    state: Tensor,
    coefficients: Tensor,
    segments: Segments,
    directions: tuple[Tensor, Tensor | None],
) -> Tensor:
    """As `perturbations` for k tiny changes at once, if the slope has `changes`: [L + 1, k, n].

    `directions` are [k, n] for the state, and [k, c] or None for the coefficients.
    """

    def derivative(field: Any, x: Tensor, time: Tensor, of_x: Tensor) -> Tensor:
        return field.changes(x, coefficients, time, of_x, directions[1])

    return _run(flow, state, coefficients, segments, directions[0], derivative)[1]
