"""A quick trial of a problem, which meets the user's mistakes before a long run does."""

from __future__ import annotations

from typing import Any

import numpy as np

from tfhybrid.backend import Tensor, tf
from tfhybrid.dynamics.tangent import jacobians
from tfhybrid.dynamics.trajectory import pull_back
from tfhybrid.errors import InputError
from tfhybrid.hybrid.equations import Equations
from tfhybrid.hybrid.networks import NETWORKS
from tfhybrid.problem.member import Member, offline_pairs
from tfhybrid.problem.problem import Problem


def try_out(problem: Problem) -> None:
    """Build the first member and evaluate its model once."""
    settings, physics = problem.settings, problem.physics
    member = Member(problem)
    _ = problem.truth
    if settings.snapshots and (problem.match is None or len(problem.match.sites) < physics.size):
        raise InputError(
            f"--snapshots must hold the whole state, all {physics.size} sites. Drop the flag "
            "to assimilate them."
        )
    if settings.method == "offline":
        offline_pairs(member, np.zeros((len(problem.table.first), 1)))
    if physics.tendency is None:
        return
    state = tf.constant(
        member.guess.first_background() if settings.snapshots else member.first_background().state
    )
    equations, time = (
        Equations(member.model, member.model.constants()),
        tf.constant(problem.times[0]),
    )
    coefficients = equations.prepare(tf.constant(member.first_weights))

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
        if member.model.network is not None:
            equations.correction(state, coefficients, time)

    tf.function(evaluate, autograph=False).get_concrete_function()
    built_in = physics.options is not None and settings.network in (None, "none", *NETWORKS)
    if settings.method == "adaptive" and member.form == "full" and not built_in:
        _require_true_jacobians(member, equations, state, time)


def _require_true_jacobians(
    member: Member, equations: Equations, state: Tensor, time: Tensor
) -> None:
    """TensorFlow batches them by a rule for each operation, and a rule may be wrong."""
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
