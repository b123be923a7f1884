"""One member of a run: its model, its prior and its cycle, with every default filled in."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from tfhybrid.assimilation.analysis import Limits
from tfhybrid.assimilation.correlation import Correlation
from tfhybrid.assimilation.cycle import Cycle
from tfhybrid.assimilation.priors import Background, Prior, StateCovariance
from tfhybrid.errors import InputError
from tfhybrid.hybrid.models import Hybrid
from tfhybrid.learning.local.prior import LocalPrior
from tfhybrid.learning.local.smoother import LocalCycle
from tfhybrid.problem.first_guess import FirstGuess
from tfhybrid.problem.first_model import first_model
from tfhybrid.problem.models import own_code
from tfhybrid.problem.problem import Problem
from tfhybrid.settings import ErrorSettings, MinimiserSettings, NetworkSettings

# The default background error of plain 4D-Var, over the observation error.
BACKGROUND_SHARE = 0.5


class Member:
    """One repetition of a cycled run, with its own seed and perhaps its own observations.

    Attributes:
        guess: What the first observations say of the state, its errors and its scales.
        model: The hybrid, which holds the latest weights.
    """

    def __init__(self, problem: Problem, index: int = 0) -> None:
        self.problem, self.settings, self.index = problem, problem.settings, index
        self.seed = self.settings.seed + index
        self.guess = FirstGuess(problem, index)
        network, steps = self.settings.only(NetworkSettings), problem.method.model_steps(problem)
        self.model = first_model(network, problem, self.guess, self.seed, steps)
        self.first_weights = self.model.weight_vector()

    def background_errors(
        self, std: np.ndarray | None = None, correlated: bool = True
    ) -> StateCovariance:
        """The covariance of the first background's error, as far as the user has stated it.

        Args:
            std: The deviations [n] if none are stated. By default half the observation error.
            correlated: Whether a correlation length is read from the data, if nothing is stated.
        """
        stated, problem = self.settings.only(ErrorSettings), self.problem
        std, correlation = BACKGROUND_SHARE * self.guess.error if std is None else std, None
        if isinstance(stated.background_std, float):
            std = np.full(problem.physics.size, stated.background_std)
        for name in {"background_std", "background_cov"} & set(problem.data.arrays):
            std, correlation = problem.errors_from_file(name, problem.site_labels, "the state")
        length = stated.correlation_length
        if correlation is not None and length:
            raise InputError("Give a covariance matrix or --correlation-length, not both.")
        if correlation is not None:
            return StateCovariance(std, np.linalg.cholesky(correlation))
        if length is None and correlated and not stated.has_background_error:
            length = self.guess.error_length
        return StateCovariance(
            std, spatial=Correlation(problem.physics, length) if length else None
        )

    @functools.cached_property
    def prior(self) -> Prior:
        """The method's prior for this member."""
        return self.problem.method.prior(self)

    def first_background(self, weights: np.ndarray | None = None) -> Background:
        """The background of the first window. Members that share observations perturb its state."""
        state = self.guess.first_background()
        if self.index and self.problem.data.observations.values.shape[0] == 1:
            noise = np.random.default_rng(self.seed).normal(size=state.size)
            state = self.problem.physics.within_bounds(
                state + BACKGROUND_SHARE * self.guess.error * noise
            )
        return self.prior.first_background(
            state, self.model.weight_vector() if weights is None else weights
        )

    def cycle(self, model: Hybrid | None = None) -> Cycle:
        """The member's cycle, or the same with another model."""
        problem, settings = self.problem, self.settings.only(MinimiserSettings)
        minimiser = own_code("minimiser", settings.minimiser)
        if not (isinstance(minimiser, str) or callable(minimiser)):
            raise InputError(
                "--minimiser must be a function of (objective, tolerance, iterations)."
            )
        limits = Limits(
            settings.tolerance, settings.max_iterations, settings.outlier_threshold or 0.0
        )
        kind: Any = LocalCycle if isinstance(self.prior, LocalPrior) else Cycle
        return kind(
            self.model if model is None else model,
            self.prior,
            problem.operator,
            problem.observations(self.index),
            problem.table,
            problem.length,
            minimiser,
            limits,
            settings.quasi_static,
            self.guess.state,
        )
