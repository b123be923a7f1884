"""A NumPy function as TensorFlow operations, checked against the original."""

from __future__ import annotations

import contextlib
import io
import re
import traceback
import warnings
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from tfhybrid.backend import Tensor, tf
from tfhybrid.dynamics.numpy_models.arrays import Traced, lift
from tfhybrid.dynamics.numpy_models.calling import PlainFunction, Sample, agree
from tfhybrid.dynamics.numpy_models.replay import Program
from tfhybrid.dynamics.numpy_models.stand_ins import standing_in
from tfhybrid.dynamics.numpy_models.tape import Tape, Untraceable
from tfhybrid.errors import InputError, users_place

MOST_BRANCHES = 64
TOLERANCE = 1e-9
# No parameter can have these names.
STATE, TIME = "the state", "the time"


class TracedFunction:
    """A `PlainFunction` of tensors [..., n], in which the `varying` named values are tensors too.

    Raises:
        Untraceable: With the reason.
    """

    def __init__(self, function: PlainFunction, varying: Collection[str]) -> None:
        self._function, self._varying, tape = function, tuple(varying), Tape()
        self._sources = {STATE: tape.source(STATE, (function.size,)), TIME: tape.source(TIME)}
        self._sources |= {name: tape.source(name) for name in varying}
        self._runs, self._faults = 0, []  # type: int, list[Exception]
        try:
            result = self._follow(tape, {})
            if result is None:
                raise self._faults[0]
        except Exception as error:
            cause = Untraceable("it does something that needs plain numbers")
            raise cause.with_traceback(error.__traceback__) from None
        self.program, self.notes = Program(tape, result.slots), tape.notes
        with tf.init_scope():
            self._verify()

    def _follow(self, tape: Tape, answers: dict[int, bool]) -> Traced | None:
        """The result over all the branches that these answers leave open."""
        self._runs += 1
        if self._runs > MOST_BRANCHES:
            place = next(place for what, place in tape.notes.items() if "`if`" in what)
            raise Untraceable(f"it has too many cases; use np.where for the `if`{place}")
        tape.answers = dict(answers)
        result = self._run(tape)
        asked = list(tape.answers.items())
        for index in reversed(range(len(answers), len(asked))):
            slot = asked[index][0]
            other = self._follow(tape, dict(asked[:index]) | {slot: False})
            if result is None or other is None:
                result = other if result is None else result
                continue
            differs = np.flatnonzero(result.slots != other.slots)
            result[differs] = np.where(Traced(tape, slot), result[differs], other[differs])
        return result

    def _run(self, tape: Tape) -> Traced | None:
        function = self._function
        given = {name: Traced(tape, slots.copy()) for name, slots in self._sources.items()}
        state, time = given.pop(STATE), given.pop(TIME)
        named = {name: np.float64(value) for name, value in function.named.items()} | given
        try:
            with (
                standing_in(tape, function.visited),
                np.errstate(all="ignore"),
                warnings.catch_warnings(action="ignore"),
                contextlib.redirect_stdout(io.StringIO()),
            ):
                parts = function.parts(function.raw(state, time, named))
        except UnboundLocalError as error:  # As when neither `if t < 5` nor `elif t >= 5` holds.
            self._faults.append(error)
            return None
        except Exception as error:
            if not (tape.answers and _is_the_users_own(error)):
                raise
            return lift(tape, np.full(len(function.samples[0].result), np.nan))
        return Traced(tape, np.concatenate([lift(tape, part).slots.ravel() for part in parts]))

    def _verify(self) -> None:
        """Compare with the original on the samples, and again with the varying values moved."""
        function, generator = self._function, np.random.default_rng(0)
        cases = list(function.samples)
        for state, time, named, _ in function.samples if self._varying else ():
            moved = {
                name: named[name] * generator.uniform(0.7, 0.99) + 1e-9 for name in self._varying
            }
            with contextlib.suppress(InputError):
                result = function(state, time, named | moved)
                cases.append(Sample(state, time, named | moved, result))
        states, times, named, results = zip(*cases, strict=True)
        columns = {name: np.array([row[name] for row in named], float) for name in self._varying}
        found = self(tf.constant(np.array(states)), tf.constant(np.array(times)), columns).numpy()
        # Where terms cancel, their round-off is all that is left. They are of the usual size.
        with np.errstate(all="ignore"):
            sizes = np.abs(states).max(1)
            usual = np.nan_to_num(np.median(np.abs(np.nan_to_num(results)).max(1) / sizes))
        for ours, theirs, size in zip(found, results, sizes, strict=True):
            # At a state outside the model's range, which results are NaN may differ harmlessly.
            finite = np.isfinite(theirs)
            if ours.shape != theirs.shape or not agree(
                ours[finite], theirs[finite], TOLERANCE, 1e-14 * usual * size
            ):
                raise Untraceable("its traced form gave other results than the original")

    def is_current(self) -> bool:
        """Whether the original still gives what it gave. It may read a global that has changed."""
        state, time, named, result = self._function.samples[0]
        return agree(self._function(state, time, named), result, 1e-14)

    def __call__(self, states: Tensor, time: Tensor, named: Mapping[str, Any]) -> Tensor:
        zero = tf.zeros_like(time)
        more = {name: (named[name] + zero)[..., None] for name in self._varying}
        return self.program({STATE: states, TIME: time[..., None], **more})


def _is_the_users_own(error: Exception) -> bool:
    """Whether it comes from an `assert` or a `raise` in the user's code, as for a bad state."""
    frame = traceback.extract_tb(error.__traceback__)[-1]
    last = f"{frame.filename}, line {frame.lineno}:"
    return last in users_place(error) and bool(re.search(r"\b(assert|raise)\b", frame.line or ""))


def explain(refusal: Untraceable) -> str:
    """Why a function could not be traced, and at which of the user's lines."""
    return f"{refusal}{users_place(refusal)}"
