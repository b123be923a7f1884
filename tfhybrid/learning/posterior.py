"""What adaptive learning knows about the errors of the model that it has learned."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np


class Posterior(NamedTuple):
    """weights = mean + unit * e, where e has `variances` along the orthonormal rows of `basis`
    and the variance `rest` in every other direction.

    Attributes:
        model_noise: [variables], the variance per unit time of what the model still gets wrong.
        cycle_time: The time between windows, at the end of which that noise was counted.
    """

    mean: np.ndarray
    unit: np.ndarray
    basis: np.ndarray
    variances: np.ndarray
    rest: Any
    model_noise: np.ndarray
    cycle_time: Any

    @property
    def std(self) -> np.ndarray:
        """The standard deviation of each weight."""
        return self.unit * np.sqrt(self.rest + (self.variances - self.rest) @ self.basis**2)

    def draw(self, generator: np.random.Generator, count: int) -> np.ndarray:
        """Weight vectors [count, weights]."""
        noise = generator.normal(size=(count, len(self.mean)))
        along = (noise @ self.basis.T) * (np.sqrt(self.variances) - np.sqrt(self.rest))
        return self.mean + self.unit * (np.sqrt(self.rest) * noise + along @ self.basis)
