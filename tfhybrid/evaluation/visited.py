"""The range of the values that a network was learned on, beyond which it only guesses."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from tfhybrid.evaluation.unseen import observed_quantities

if TYPE_CHECKING:
    from tfhybrid.hybrid.models import Hybrid


def value_ranges(model: Hybrid, states: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The least and the greatest [2, names] of each variable, quantity and measured series.

    The states [k, n] hold at `times` [k]. The series count over all the time between them.
    """
    physics, table = model.physics, model.forcing.numpy()
    fields = states.reshape(len(states), physics.channels, -1).swapaxes(0, 1)
    quantities = observed_quantities(model, states, times) if physics.quantities else {}
    # The rows whose values stand at some time from the first to the last.
    first, last = (np.searchsorted(table[:, 0], [times.min(), times.max()], "right") - 1).clip(0)
    parts = [*fields, *quantities.values(), *table[first : last + 1, 1:].T]
    return np.array([[part.min(), part.max()] for part in parts]).T


def learned_ranges(model: Hybrid, names: Sequence[str]) -> np.ndarray:
    """[2, names]: the `value_ranges` that a run left in the model. NaN if it left none."""
    found = np.array((model.errors or {}).get("visited", [[], []]), float)
    return found if found.shape[1] == len(names) else np.full((2, len(names)), np.nan)


def value_names(model: Hybrid) -> list[str]:
    """What the columns of `value_ranges` are."""
    physics = model.physics
    unnamed = ["the state"] if physics.channels == 1 else map("x{}".format, range(physics.channels))
    return [*(physics.variables or unnamed), *physics.quantities, *model.predictors.names]
