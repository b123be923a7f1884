"""A quick trial of a problem, which meets the user's mistakes before a long run does."""

from __future__ import annotations

from typing import Any

import numpy as np

from tfhybrid.backend import Tensor, tf
from tfhybrid.dynamics.physics import Physics
from tfhybrid.dynamics.tangent import jacobians
from tfhybrid.dynamics.trajectory import pull_back
from tfhybrid.errors import InputError
from tfhybrid.hybrid.equations import Equations
from tfhybrid.hybrid.models import Hybrid
from tfhybrid.problem.member import Member


def try_out(member: Member) -> None:
    """Evaluate a member's model once."""
    problem, settings = member.problem, member.settings
    _ = problem.truth
    state = (
        member.guess.first_background() if settings.snapshots else member.first_background().state
    )
    is_plain = settings.snapshots and settings.correction == "resolvent" and not settings.estimate
    is_plain |= settings.form == "local"  # It only ever runs the model forward.
    try_model(member.model, state, problem.times[0], needs_derivatives=not is_plain)


def try_model(
    model: Hybrid,
    first_state: np.ndarray,
    first_time: float,
    series: np.ndarray | None = None,
    needs_derivatives: bool = True,
) -> None:
    """Evaluate a model once. `series` are its measured series then, if not those of its table."""
    physics, state, time = model.physics, tf.constant(first_state), tf.constant(first_time)
    given = None if series is None else lambda now: series + tf.zeros_like(now)[..., None]
    equations = Equations(model, model.constants(), given)
    coefficients = equations.prepare(tf.constant(model.weight_vector()))

    def evaluate() -> None:
        with tf.GradientTape() as tape:
            tape.watch(state)
            rate = equations.physical_rate(state, coefficients, time)
        outside = [
            op.type
            for op in tf.compat.v1.get_default_graph().get_operations()
            if op.type in ("PyFunc", "PyFuncStateless")
        ]
        if outside and tape.gradient(rate, state) is None:
            raise InputError(
                f"{physics.name} has no gradient, since it goes through tf.numpy_function. Write "
                "it in TensorFlow operations, or give it a tf.custom_gradient."
            )
        if model.network is not None:
            equations.correction(state, coefficients, time)

    if any(route.calls_python(model.estimate) for route in physics.routes.values()):
        equations.observed(state, coefficients, time)
        _require_first_state(physics, equations.physical_rate(state, coefficients, time))
        if not needs_derivatives:
            return
    tf.function(evaluate, autograph=False).get_concrete_function()


def _require_first_state(physics: Physics, rate: Tensor) -> None:
    """Later on, a state at which the model raises an exception only counts as NaN."""
    if physics.fault is not None and not np.isfinite(rate).all():
        raise physics.fault


def require_true_jacobians(member: Member) -> None:
    """Refuse a model whose Jacobians disagree with its gradient.

    TensorFlow batches them by a rule for each operation, and a rule may be wrong.
    """
    equations = Equations(member.model, member.model.constants())
    state, time = tf.constant(member.first_background().state), tf.constant(member.problem.times[0])
    generator = np.random.default_rng(0)
    # An untrained network is zero, which would hide its faults.
    weights = member.first_weights + 0.01 * generator.normal(size=len(member.first_weights))
    probe = tf.constant(generator.normal(size=state.shape))

    def slope(state: Tensor, weights: Tensor) -> Tensor:
        return equations.flow().slope(state, equations.prepare(weights), time)

    def both_ways() -> Any:
        inputs = (state, tf.constant(weights))
        batched = [tf.tensordot(probe, matrix, 1) for matrix in jacobians(slope, inputs)]
        return batched, pull_back(slope, inputs, probe)

    for batched, direct in zip(*tf.function(both_ways, autograph=False)(), strict=True):
        if np.linalg.norm(batched - direct) > 1e-3 * np.linalg.norm(direct):
            raise InputError(
                "TensorFlow's batched derivatives of this model disagree with its gradient. Use "
                "--form reduced, which does without them."
            )
