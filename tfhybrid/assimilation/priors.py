"""The background of a window, and how one window's analysis gives the next one's.

Plain 4D-Var, online learning and adaptive learning differ only in their `Prior`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from tfhybrid.assimilation.algebra import times
from tfhybrid.assimilation.observations import Window
from tfhybrid.backend import Tensor, tf

if TYPE_CHECKING:
    from tfhybrid.assimilation.correlation import Correlation
    from tfhybrid.assimilation.cost import Cost
    from tfhybrid.learning.posterior import Posterior

Record = dict[str, Any]


class Background(NamedTuple):
    """The state and the weights before a window, and what the prior keeps about their errors."""

    state: Any
    weights: Any
    errors: dict[str, Any]


@dataclass(frozen=True, eq=False)
class StateCovariance:
    """B = D C D, with the deviations `std` [n] on the diagonal of D.

    The correlation C is the identity, or has the Cholesky factor `factor` [n, n], or is `spatial`.
    """

    std: np.ndarray
    factor: np.ndarray | None = None
    spatial: Correlation | None = None

    def arrays(self) -> dict[str, np.ndarray]:
        """What `root` reads. They travel in the background, so that new values compile nothing."""
        return {"std": self.std} | ({} if self.factor is None else {"factor": self.factor})

    def correlate(self, arrays: dict[str, Tensor], control: Tensor) -> Tensor:
        """C^½ v."""
        if "factor" in arrays:
            return times(arrays["factor"], control)
        return control if self.spatial is None else self.spatial.root(control)


class Prior:
    """A fixed covariance for the state alone, which gives plain 4D-Var.

    Methods marked (graph) are traced. They may read the arrays of their arguments, and of `self`
    only what `key` covers.
    """

    #: Whether `after_window` has to run between any two windows.
    stepwise = False

    def __init__(self, covariance: StateCovariance) -> None:
        self.covariance = covariance

    @property
    def key(self) -> tuple[Any, ...]:
        """Equal for priors that can share a compiled program."""
        return type(self), self.covariance.spatial

    def first_background(self, state: np.ndarray, weights: np.ndarray) -> Background:
        """The background before any observation."""
        return Background(state, weights, self.covariance.arrays())

    def adjust(self, windows: Window, numbers: np.ndarray, restarts: np.ndarray) -> Window:
        """Fill in what depends on the windows' numbers, or on their following a gap."""
        return windows

    def control_size(self, background: Background) -> int:
        """(graph) The length of the control."""
        return int(background.state.shape[0])

    def unpack(
        self, background: Background, window: Window, control: Tensor
    ) -> tuple[Tensor, Tensor]:
        """(graph) The state and the weights, background + S v."""
        move = background.errors["std"] * self.covariance.correlate(background.errors, control)
        return background.state + window.schedule[0] * move, background.weights

    def linearise(self, background: Background, cost: Cost, control: Tensor) -> dict[str, Tensor]:
        """(graph) What the prior needs to know of the cost's derivatives at a control.

        It is called before each minimisation, and at the minimum, where `update` finds it in
        `cost.linearised`. A matrix "preconditioner" in it, T, has Tᵀ T near the inverse Hessian.
        """
        return {}

    def record_shapes(self, background: Background) -> dict[str, tuple[int, ...]]:
        """The shapes of what `update` records."""
        return {}

    def update(
        self, background: Background, cost: Cost, control: Tensor, record: Record
    ) -> tuple[dict[str, Tensor], Record]:
        """(graph) The next window's `errors`, and what to add to this window's record."""
        return background.errors, {}

    def is_lost(self, background: Background, record: Record) -> Tensor:
        """(graph) Whether the analysis fits so badly that the window should be tried again."""
        return tf.constant(False)

    def rescues(
        self, background: Background, guess: Callable[[], np.ndarray]
    ) -> Iterator[Background]:
        """Backgrounds to try a lost window from, mildest first. `guess` reads the window's data."""
        return iter(())

    def after_window(self, background: Background) -> Background:
        """The part of the update that is done outside the graph."""
        return background

    def posterior(self, background: Background, cycle_time: float) -> Posterior | None:
        """The uncertainty of the weights and the model's noise, if the prior keeps track of it."""
        return None
