"""The record of the arithmetic that a NumPy function does.

Every number has a *slot*. A traced array is an ordinary array of slots, so NumPy itself does the
indexing, rolling, joining and assigning, with its own rules for views. Only arithmetic is recorded.
"""

from __future__ import annotations

import bisect
import math
from typing import Any, NamedTuple

import numpy as np

MOST_OPERATIONS = 100_000


class Untraceable(BaseException):
    """The function does something that cannot be recorded. No `except Exception` may hide that."""


class Operation(NamedTuple):
    """`name` of some arrays of slots, which fills `size` slots from `first` on.

    Attributes:
        pattern: Equal for operations that repeat one expression, as in the turns of a loop.
    """

    name: str
    operands: tuple[np.ndarray, ...]
    first: int
    size: int
    pattern: int


class Tape:
    """Operations in their order. Constants have negative slots, and the rest count from 0.

    Attributes:
        answers: What each condition of an `if` is taken to be in this run, by its slot.
        notes: What was read in a way that the user might not expect.
    """

    def __init__(self) -> None:
        self.operations: list[Operation] = []
        self.answers: dict[int, bool] = {}
        self.notes: dict[str, str] = {}
        self._firsts: list[int] = []
        self._constants, self._used = np.empty(64), 0
        self._numbers: dict[str, int] = {}
        self._known: dict[Any, int] = {}

    def constant(self, values: Any) -> np.ndarray:
        """Slots that hold some numbers."""
        values = np.asarray(values, float)
        if values.ndim == 0 and (key := float(values).hex()) in self._numbers:
            return np.array(self._numbers[key])
        start, self._used = self._used, self._used + values.size
        if self._used > len(self._constants):
            self._constants = np.resize(self._constants, 2 * self._used)
        self._constants[start : self._used] = values.ravel()
        if values.ndim == 0:
            self._numbers[key] = ~start
        return np.arange(~start, ~self._used, -1).reshape(values.shape)

    def values(self, slots: np.ndarray) -> Any:
        """The numbers in the slots of constants."""
        return self._constants[~slots]

    def source(self, name: str, shape: tuple[int, ...] = ()) -> np.ndarray:
        """Slots for an argument of the function."""
        return self.record(f"argument {name}", (), shape)

    def record(self, name: str, operands: Any, shape: tuple[int, ...]) -> np.ndarray:
        """Slots of this shape for the result of an operation. One that is repeated counts once."""
        size, operands = math.prod(shape), tuple(np.array(slots) for slots in operands)
        key = (name, *((slots.shape, slots.tobytes()) for slots in operands))
        if size and key not in self._known:
            if len(self.operations) >= MOST_OPERATIONS:
                raise Untraceable(f"it takes over {MOST_OPERATIONS:,} operations")
            first = self._firsts[-1] + self.operations[-1].size if self.operations else 0
            pattern = hash((name, *map(self._pattern, operands)))
            self.operations.append(Operation(name, operands, first, size, pattern))
            self._firsts.append(first)
            self._known[key] = first
        first = self._known.get(key, 0)
        return np.arange(first, first + size).reshape(shape)

    def makers(self, slots: np.ndarray) -> list[int]:
        """The indices of the operations that fill some slots."""
        if slots.size == 1:
            return [bisect.bisect(self._firsts, slots.item()) - 1] if slots.item() >= 0 else []
        return np.unique(np.searchsorted(self._firsts, slots[slots >= 0], "right") - 1).tolist()

    def _pattern(self, slots: np.ndarray) -> frozenset[int]:
        return frozenset(self.operations[index].pattern for index in self.makers(slots))
