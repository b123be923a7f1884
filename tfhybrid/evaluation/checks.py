"""Tests of a model before a long run."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from tfhybrid.backend import tf
from tfhybrid.compiling.callbacks import watching_callbacks
from tfhybrid.errors import InputError
from tfhybrid.evaluation.probe import DERIVATIVE_STEPS, Probe

if TYPE_CHECKING:
    from tfhybrid.hybrid.models import Hybrid

STABILITY_STEPS = 256
GROWTH_LIMIT = 1e6
SUBSTEPS = 8
STEP_ERROR_LIMIT = 0.05  # Of the change over one step.
DIFFERENCES_TOLERANCE = 3e-3
NUDGES = 10.0 ** -np.arange(1, 9)

Verdict = tuple[Any, str]


class Check(NamedTuple):
    """One test's outcome. One that fails but is not `required` is only a warning."""

    name: str
    passed: bool
    detail: str
    required: bool = True


def check_output(model: Hybrid, state: Any = None, time: float = 0.0) -> list[Check]:
    """Test shapes and finite output, which any step serves. A wrong shape ends the list.

    Args:
        state: A typical state. By default the model's `initial`, or values near 1.
    """
    trials = _Trials(model, first_state(model, state), float(time))
    shapes = _attempt("shapes", trials.shapes)
    return [shapes, _attempt("finite output", trials.finite)] if shapes.passed else [shapes]


def check_integration(model: Hybrid, state: Any = None, time: float = 0.0) -> list[Check]:
    """Test stability and accuracy at dt, the derivatives and XLA, once `check_output` has passed.

    Derivatives in "parameters" cover the network's weights and the estimated physical parameters.
    Code that is called as it is has finite differences, which only the Taylor test tries.
    """
    trials = _Trials(model, first_state(model, state), float(time))
    is_black_box = model.physics.step
    parts = ["state", "parameters"] if model.learned else ["state"]

    def for_parts(name: str, test: Callable[[str], Verdict]) -> list[Check]:
        return [_attempt(f"{name} ({part})", functools.partial(test, part)) for part in parts]

    try:
        model.physics.require_times(time, time + STABILITY_STEPS * trials.dt)
    except InputError as error:
        detail = f"The other tests need {STABILITY_STEPS} steps, and are left out. {error}"
        return [Check("stability", False, detail, required=False)]
    checks = [_attempt("stability", trials.stability)]
    checks += [] if is_black_box else [_attempt("accuracy", trials.accuracy)]
    if any(route.calls_python(model.estimate) for route in model.physics.routes.values()):
        trials.tolerance = DIFFERENCES_TOLERANCE
        # A black box can learn from complete states with no derivative at all.
        found = for_parts("Taylor test", trials.taylor)
        return checks + [check._replace(required=not is_black_box) for check in found]
    checks += for_parts("Taylor test", trials.taylor) + for_parts(
        "adjoint test", trials.dot_product
    )
    return [*checks, _attempt("XLA", trials.xla)._replace(required=False)]


def first_state(model: Hybrid, state: Any) -> np.ndarray:
    """`state` as a checked vector. For None, the model's `initial`, or values near 1."""
    physics, generator = model.physics, np.random.default_rng(0)
    if state is None:
        state = physics.initial_state(generator, dict.fromkeys(physics.inputs, 1.0))
    if state is None:
        state = generator.uniform(0.5, 1.5, physics.size)
    state = np.asarray(state, float).ravel()
    if state.size != physics.size or not np.isfinite(state).all():
        raise InputError(f"A state of {physics.name} is {physics.size} finite values.")
    return state


def _attempt(name: str, trial: Callable[[], Verdict]) -> Check:
    try:
        with np.errstate(all="ignore"), watching_callbacks():
            passed, detail = trial()
    except (InputError, LookupError, tf.errors.OpError) as error:  # LookupError: no gradient.
        passed, detail = False, str(error).strip()
    return Check(name, bool(passed), detail)


def _mismatch(first: Any, second: Any) -> float:
    """The difference relative to the larger of the two. Infinite unless both are finite."""
    size = np.linalg.norm(first), np.linalg.norm(second)
    if not np.isfinite(size).all():
        return np.inf
    return float(np.linalg.norm(first - second) / max(*size, np.finfo(float).tiny))


class _Trials:
    def __init__(self, model: Hybrid, state: np.ndarray, time: float) -> None:
        self.model, self.state, self.time = model, state, time
        self.dt, self.probe = model.physics.step_size, Probe(model, time)
        self.c = self.probe.coefficients(weights := model.weight_vector())
        self.tolerance = 1e-6 if all(v.dtype == "float64" for v in model.weights) else 3e-3
        draw = np.random.default_rng(1).normal
        # An untrained network ends in zeros, which would hide the derivatives of its other layers.
        weights[: model.network_size] += 0.01 * draw(size=model.network_size)
        self.moved_c = self.probe.coefficients(weights)
        self.cotangent = draw(size=state.size)
        self.directions = {
            "state": (self._typical(state) * draw(size=state.size), np.zeros_like(self.c)),
            "parameters": (np.zeros_like(state), self._typical(self.c) * draw(size=self.c.size)),
        }
        self.batch = state * (1 + 0.05 * draw(size=(3, state.size))) + 1e-3 * (state == 0)

    @staticmethod
    def _typical(values: np.ndarray) -> np.ndarray:
        return np.where(values == 0, 0.1, np.abs(values))

    def _output(self, states: np.ndarray) -> np.ndarray:
        if self.model.physics.step is None:
            return self.probe.rate(states, self.c)
        return self.model.forecast(states, 1, self.time)[..., 1, :]

    def shapes(self) -> Verdict:
        alone = np.stack([self._output(member) for member in self.batch])
        together, routes = self._output(self.batch), self.model.physics.routes.values()
        differ = _mismatch(np.nan_to_num(alone), np.nan_to_num(together)) > self.tolerance
        if differ and any(route.is_native for route in routes):
            return False, (
                "A state gives another result in a batch than alone. Index with x[..., i], and "
                "give reductions and shifts axis=-1."
            )
        return True, f"States of shape {self.model.physics.state_shape} work alone and in a batch."

    def finite(self) -> Verdict:
        bad = np.flatnonzero(~np.isfinite(self._output(self.state)))
        if len(bad) and self.model.physics.fault:
            raise self.model.physics.fault
        if len(bad):
            return False, (
                f"{len(bad)} of {self.state.size} values are NaN or infinite, the first at index "
                f"{bad[0]}. Look for a division, logarithm or root, and give the model `bounds` "
                "or a typical state."
            )
        return True, "Every value is finite."

    @functools.cached_property
    def _later(self) -> np.ndarray:
        if self.model.physics.step is None:
            return self.probe.run(self.state, self.c, STABILITY_STEPS)
        return self.model.forecast(self.state, STABILITY_STEPS, self.time, STABILITY_STEPS)[1]

    def _bounded(self, state: np.ndarray) -> bool:
        return bool(np.abs(state).max() <= GROWTH_LIMIT * max(1.0, np.abs(self.state).max()))

    def stability(self) -> Verdict:
        run = f"{STABILITY_STEPS} steps of {self.dt:g}"
        if self._bounded(self._later):
            return True, f"Bounded over {run}."
        if self.model.physics.step is not None:
            return False, f"Blows up within {run}."
        finer = self.probe.run(self.state, self.c, STABILITY_STEPS, SUBSTEPS)
        if _mismatch(self._later, finer) < STEP_ERROR_LIMIT:
            return True, f"Grows a millionfold over {run}, but so it does with smaller steps."
        if self._bounded(finer):
            return False, f"Blows up within {run}, but not with `dt={self.dt / SUBSTEPS:g}`."
        return False, (
            f"Blows up within {run}, and with steps {SUBSTEPS} times smaller. Check the equations' "
            "signs, or try a much smaller `dt=`, or `scheme='sdirk4'` if they are stiff."
        )

    def accuracy(self) -> Verdict:
        errors = []
        for state in [self.state, self._later] if self._bounded(self._later) else [self.state]:
            coarse, fine = (self.probe.run(state, self.c, 1, parts) for parts in (1, SUBSTEPS))
            # At rest, the change over a step is round-off.
            floor = self.tolerance * (np.linalg.norm(state) or 1.0)
            errors.append(np.linalg.norm(coarse - fine) / (np.linalg.norm(fine - state) + floor))
        passed = (worst := np.max(errors)) < STEP_ERROR_LIMIT
        detail = f"The error of a step of {self.dt:g} is {worst:.1e} of the change over it."
        return passed, detail if passed else f"{detail} Give a smaller `dt=`."

    def _nudged(self, part: str, size: float) -> np.ndarray:
        in_state, in_c = self.directions[part]
        state, c = self.state + size * in_state, self.moved_c + size * in_c
        return self.probe.run(state, c, DERIVATIVE_STEPS)

    def _adjoint_slope(self, part: str, xla: bool = False) -> float:
        gradients = self.probe.adjoint(self.state, self.moved_c, self.cotangent, xla)
        return sum(g @ d for g, d in zip(gradients, self.directions[part], strict=True))

    def taylor(self, part: str) -> Verdict:
        """(J(z + εd) - J(z - εd)) / 2ε must tend to ∇J·d, until round-off takes over."""
        slope = self._adjoint_slope(part)
        changes = [(self._nudged(part, e) - self._nudged(part, -e)) / (2 * e) for e in NUDGES]
        best = min(_mismatch(change @ self.cotangent, slope) for change in changes)
        detail = f"The gradient and finite differences differ by {best:.1e}."
        advice = "Look for tf.stop_gradient, a custom gradient, rounding, or a root of zero."
        return best < self.tolerance, detail if best < self.tolerance else f"{detail} {advice}"

    def dot_product(self, part: str) -> Verdict:
        """<M d, y> = <d, Mᵀ y>. M comes from the same gradient rules, so it is tested as well."""
        tangent = self.probe.tangent(self.state, self.moved_c, self.directions[part])
        error = _mismatch(tangent @ self.cotangent, self._adjoint_slope(part))
        detail = f"The tangent linear model and the adjoint differ by {error:.1e}."
        if error >= self.tolerance:
            return False, f"{detail} A custom gradient must be linear, and differentiable itself."
        changes = [(self._nudged(part, e) - self._nudged(part, -e)) / (2 * e) for e in NUDGES]
        if (best := min(_mismatch(change, tangent) for change in changes)) >= self.tolerance:
            return False, f"The adjoint is that of another model: the tangent is off by {best:.1e}."
        return True, detail

    def xla(self) -> Verdict:
        try:
            compiled = self._adjoint_slope("state", xla=True)
        except tf.errors.OpError as error:
            operation = re.search(r"No registered '(\w+)' OpKernel", error.message)
            cause = f"it has no kernel for {operation[1]}" if operation else error.message[:200]
            return False, f"XLA cannot compile the model ({cause}). It runs, many times slower."
        if np.isfinite(compiled):
            change = _mismatch(compiled, self._adjoint_slope("state"))
            if change >= self.tolerance:
                return False, f"The gradient changes by {change:.1e} when XLA compiles it."
        return True, "The model and its gradient compile."
