"""A tape played back in TensorFlow operations, for any number of states at once."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from tfhybrid.backend import Tensor, tf
from tfhybrid.dynamics.numpy_models import operations
from tfhybrid.dynamics.numpy_models.tape import Operation, Tape, Untraceable
from tfhybrid.dynamics.shapes import reshape_tail

# An expression that a loop repeats this often becomes one operation on a vector.
FEWEST_REPEATS = 6
# More operations than this take longer to compile than a run would take without.
MOST_COMPILED = 2000
# Values that lie in more stretches than this are gathered, which has a slower gradient.
MOST_STRETCHES = 8
LARGEST_SPLIT = 16


class Program:
    """The operations that `result` depends on, with the turns of loops joined.

    Each step fills one *block* [..., size]. `block` and `place` say where each slot is.
    """

    def __init__(self, tape: Tape, result: np.ndarray) -> None:
        self.tape, self.result = tape, result
        self.steps: list[Operation] = []
        last = tape.operations[-1]
        self.block, self.place = np.zeros((2, last.first + last.size), int)
        for group in self._groups():
            slots = np.concatenate([np.arange(op.first, op.first + op.size) for op in group])
            self.block[slots], self.place[slots] = len(self.steps), np.arange(len(slots))
            columns = zip(*(op.operands for op in group), strict=True)
            joined = tuple(np.concatenate(parts) for parts in columns)
            self.steps.append(group[0]._replace(operands=joined, size=len(slots)))
        if len(self.steps) > MOST_COMPILED:
            raise Untraceable(f"its loops come to {len(self.steps):,} separate operations")
        names = {step.name for step in self.steps}
        self.jumps = bool(names & {*operations.JUMPS, "searchsorted"})
        self.chooses = bool(names & set(operations.CHOICES))

    def _groups(self) -> list[list[Operation]]:
        """Operations of one pattern are equally deep, so none of them waits for another."""
        tape, needed = self.tape, set(self.tape.makers(self.result))
        for index in reversed(range(len(tape.operations))):
            if index in needed:
                needed.update(*map(tape.makers, tape.operations[index].operands))
        alike = defaultdict(list)
        for index in sorted(needed):
            alike[tape.operations[index].pattern].append(tape.operations[index])
        groups = []
        for group in alike.values():
            joins = len(group) >= FEWEST_REPEATS and group[0].name in operations.ELEMENTWISE
            groups += [group] if joins else [[op] for op in group]
        return groups

    def __call__(self, arguments: Mapping[str, Tensor]) -> Tensor:
        """The flat result [..., m] from arguments [..., size] with the same leading axes."""
        run = _Run(self, next(iter(arguments.values())))
        for step in self.steps:
            source = step.name.removeprefix("argument ")
            run.blocks.append(run.compute(step) if step.operands else arguments[source])
        return run.in_full(self.result.ravel())


class _Run:
    def __init__(self, program: Program, like: Tensor) -> None:
        self.program, self.zero = program, tf.zeros_like(like[..., :1])
        self.blocks: list[Tensor] = []
        self._split: dict[int, list[Tensor]] = {}

    def compute(self, step: Operation) -> Tensor:
        if step.name in operations.SHAPED:
            operands = [reshape_tail(self.flat(x.ravel()), 1, x.shape) for x in step.operands]
            if step.name == "solve":
                operands = [x + self.zero[..., None] for x in operands]
            result = operations.SHAPED[step.name](*operands)
            return reshape_tail(result, result.shape.rank - self.zero.shape.rank + 1, (step.size,))
        operands = [self.flat(x[:1] if self._is_uniform(x) else x) for x in step.operands]
        if self.program.chooses and step.name in operations.SINGULAR:
            result = operations.guarded(step.name, *operands)
        else:
            result = operations.ELEMENTWISE[step.name](*operands)
        if result.shape[-1] != step.size:
            result += tf.zeros([step.size], result.dtype)
        return result

    def _is_uniform(self, slots: np.ndarray) -> bool:
        seen = self.program.tape.values(slots) if (slots < 0).all() else slots
        return bool((seen == seen[0]).all())

    def in_full(self, slots: np.ndarray) -> Tensor:
        """As `flat`, but constants too have the leading axes."""
        return self.flat(slots) + self.zero if (slots < 0).all() else self.flat(slots)

    def flat(self, slots: np.ndarray) -> Tensor:
        """The values [..., m] in some slots, by the cheapest of slicing, rolling and gathering."""
        program, fixed = self.program, slots < 0
        if fixed.all():
            return tf.constant(program.tape.values(slots), self.zero.dtype)
        block = np.where(fixed, -1, program.block[np.maximum(slots, 0)])
        place = np.where(fixed, np.cumsum(fixed) - 1, program.place[np.maximum(slots, 0)])
        cuts = np.flatnonzero((np.diff(block) != 0) | (np.diff(place) != 1)) + 1
        used = np.unique(block).tolist()
        if len(used) == 1 and len(cuts) and (turned := self._rolled(used[0], place)) is not None:
            return turned
        if len(cuts) < max(MOST_STRETCHES, 2 * len(used)):
            pieces = [
                self.in_full(slots[a:b]) if fixed[a] else self._slice(block[a], place[a], b - a)
                for a, b in itertools.pairwise([0, *cuts, len(slots)])
            ]
            return pieces[0] if len(pieces) == 1 else tf.concat(pieces, -1)
        pools = [self.in_full(slots[fixed]) if index < 0 else self.blocks[index] for index in used]
        starts = np.cumsum([0, *(pool.shape[-1] for pool in pools)])
        pool = pools[0] if len(pools) == 1 else tf.concat(pools, -1)
        places = (starts[np.searchsorted(used, block)] + place).astype(np.int32)
        return tf.gather(pool, places, axis=pool.shape.rank - 1)

    def _rolled(self, index: int, place: np.ndarray) -> Tensor | None:
        """The block turned round one axis of some two-way layout, if that is what `place` is."""
        values, size = self.blocks[index], len(place)
        width = 1 + int(place[: 1 + place.argmin()].max())
        if values.shape[-1] != size or size % width or width == 1:
            return None
        shift = int(place.argmin())
        if not np.array_equal(np.roll(np.arange(size).reshape(-1, width), shift, 1).ravel(), place):
            return None
        if width == size:
            return tf.roll(values, shift, -1)
        rows = reshape_tail(values, 1, (size // width, width))
        return reshape_tail(tf.roll(rows, shift, -1), 2, (size,))

    def _slice(self, index: int, start: int, count: int) -> Tensor:
        values = self.blocks[index]
        if count == values.shape[-1]:
            return values
        if count > 1 or values.shape[-1] > LARGEST_SPLIT:
            return values[..., start : start + count]
        if index not in self._split:  # One split has a simpler gradient than many slices.
            self._split[index] = tf.split(values, values.shape[-1], -1)
        return self._split[index][start]
