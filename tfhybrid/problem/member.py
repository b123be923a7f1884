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
from tfhybrid.hybrid.models import Hybrid, ResolventHybrid, Scaling, TendencyHybrid
from tfhybrid.hybrid.networks import build_network
from tfhybrid.hybrid.predictors import Predictors
from tfhybrid.learning.adaptive import LARGEST_FULL_FORM, AdaptivePrior
from tfhybrid.learning.online import OnlinePrior
from tfhybrid.learning.pairs import Pairs, keep_length, make_pairs, split_pairs
from tfhybrid.learning.reduced import ReducedPrior
from tfhybrid.learning.schedules import Schedule
from tfhybrid.learning.self_tuning import first_weight_std
from tfhybrid.problem.first_guess import FirstGuess
from tfhybrid.problem.forcing import predictor_signals, replace_forcing, scaled_predictors
from tfhybrid.problem.problem import Problem
from tfhybrid.usercode.user_code import load_network

# A scaled network reads the state in halves of its spread. An output of 1 is this share of a
# typical tendency, which is the spread over the time in which the state changes by it.
INPUT_SHARE = 0.5
OUTPUT_SHARE = 0.05
# Without a grid, each weight sees one value per time and not one per site, so a tight prior would
# take hundreds of windows to give way to a large error.
UNGRIDDED_SHARE = 0.2
# With no physics the network has to supply the whole tendency.
EMULATION_SHARE = 1.0
# The default background error of plain 4D-Var, over the observation error.
BACKGROUND_SHARE = 0.5


class Member:
    """Members differ in their seed, and in their observations if the file holds several sets.

    The problem's settings must have been through `defaults.resolve`.
    """

    def __init__(self, problem: Problem, index: int = 0) -> None:
        self.problem, self.settings, self.index = problem, problem.settings, index
        self.seed = self.settings.seed + index
        self.guess = FirstGuess(problem, index)
        self.model = self._model()
        self.first_weights = self.model.weight_vector()

    def _model(self) -> Hybrid:
        settings, physics, trained = self.settings, self.problem.physics, self.problem.model.trained
        if trained is not None and trained.network is not None:
            changes: dict[str, Any] = {
                "network": load_network(
                    trained.network, physics, extra_inputs=trained.predictors.count
                )
            }
            changes["predictors"] = replace_forcing(
                trained, self.problem.inputs, self.problem.data.predictors
            )
            return trained.variant(physics=physics, estimate=settings.estimate, **changes)
        predictors, network = self._predictors(), settings.network
        if isinstance(network, str) and ":" not in network and not network.endswith(".py"):
            sizes: Any = {"extra_inputs": predictors.count, "outputs": len(settings.correct)}
            network = (
                None
                if network == "none"
                else build_network(
                    network, physics, seed=self.seed, conserve=settings.conserve, **sizes
                )
            )
        elif network is not None:
            network = load_network(network, physics, seed=self.seed, extra_inputs=predictors.count)
        resolvent, offline = settings.correction == "resolvent", settings.method == "offline"
        span = self.problem.cycle_time * (settings.pair_lag if offline else 1)
        # Within a cycle a resolvent correction only ever acts one step at a time.
        steps = 1 if resolvent and not offline else max(1, round(span / physics.step_size))
        return (ResolventHybrid if resolvent else TendencyHybrid)(
            physics,
            network,
            steps=steps,
            estimate=settings.estimate,
            scaling=self._scaling(steps * physics.step_size if resolvent else 1.0),
            correct=settings.correct,
            multiplicative=settings.multiplicative,
            predictors=predictors,
        )

    def _scaling(self, period: float) -> Scaling:
        if self.settings.scaling != "on":
            return Scaling()
        scales, physics = self.guess.scales, self.problem.physics
        share = OUTPUT_SHARE if physics.periodic else UNGRIDDED_SHARE
        share = EMULATION_SHARE if physics.name == "none" else share
        output = share * (
            1.0 if self.settings.multiplicative else self.guess.tendency_scale() * period
        )
        # The powers of a polynomial would magnify inputs above 1.
        reach = 2.0 if self.settings.network == "polynomial" else INPUT_SHARE
        return Scaling(scales.mean, reach * scales.spread, output)

    def _predictors(self) -> Predictors:
        problem, series = self.problem, self.problem.data.predictors
        times, signals = problem.times, {} if series is None else predictor_signals(series)
        if series is not None and (
            series.times[0] > times[0] + problem.interval
            or series.times[-1] < times[-1] - problem.interval
        ):
            raise InputError(
                f"--predictors {series.source} does not cover the times of the observations. "
                "Extend it."
            )
        signals |= problem.inputs
        early = np.array([signal.at(times[: problem.early_rows]) for signal in signals.values()])
        return scaled_predictors(signals, early, self.settings.season)

    @property
    def form(self) -> str:
        """Which covariance an adaptive run carries."""
        if self.settings.form != "auto":
            return self.settings.form
        small = self.problem.physics.size + len(self.first_weights) <= LARGEST_FULL_FORM
        return "full" if small else "reduced"

    @property
    def correlation_length(self) -> float:
        """The user's, or the data's if the user has said nothing about background errors."""
        settings = self.settings
        if settings.correlation_length is not None:
            return settings.correlation_length
        given = settings.background_std is not None or settings.background_cov is not None
        # The full form finds the correlations for itself.
        carried = settings.method == "adaptive" and self.form == "full"
        return 0.0 if given or carried else self.guess.error_length

    def _covariance(self, default: np.ndarray) -> StateCovariance:
        settings, problem = self.settings, self.problem
        std, correlation = default, None
        if isinstance(settings.background_std, float):
            std = np.full(problem.physics.size, settings.background_std)
        for name in {"background_std", "background_cov"} & set(problem.data.arrays):
            std, correlation = problem.errors_from_file(name, problem.site_labels, "the state")
        if correlation is not None and settings.correlation_length:
            raise InputError("Give a covariance matrix or --correlation-length, not both.")
        if correlation is not None:
            return StateCovariance(std, np.linalg.cholesky(correlation))
        length = self.correlation_length
        return StateCovariance(
            std, spatial=Correlation(problem.physics, length) if length else None
        )

    @functools.cached_property
    def prior(self) -> Prior:
        settings, error, scales = self.settings, self.guess.error, self.guess.scales
        if settings.method == "adaptive":
            # The first background is made from observations, which must not count twice.
            climate = np.maximum(np.repeat(scales.spread, len(error) // len(scales.spread)), error)
            weight_std = first_weight_std(self.model, settings.parameter_std)
            kind = AdaptivePrior if self.form == "full" else ReducedPrior
            return kind(self._covariance(climate), scales, weight_std, len(self.model.estimate))
        if settings.method != "online":
            return Prior(self._covariance(BACKGROUND_SHARE * error))
        # b_x multiplies the user's background error, or is a deviation itself. The paper's values
        # are for unit noise.
        given = settings.background_std is not None or settings.background_cov is not None
        text = settings.state_schedule or "1"
        covariance = self._covariance(error if settings.schedule else np.ones_like(error))
        held = 1.0 if given else BACKGROUND_SHARE * float(np.mean(error / covariance.std))
        state = Schedule.parse(text, "--state-schedule")
        weights = Schedule.parse(settings.weight_schedule or "", "--weight-schedule")
        return OnlinePrior(covariance, state, weights, settings.preliminary_windows, held)

    def first_background(self) -> Background:
        """Members that share their observations also start from differently perturbed states."""
        state = self.guess.first_background()
        if self.index and self.problem.data.observations.values.shape[0] == 1:
            noise = np.random.default_rng(self.seed).normal(size=state.size)
            state = self.problem.physics.within_bounds(
                state + BACKGROUND_SHARE * self.guess.error * noise
            )
        return self.prior.first_background(state, self.model.weight_vector())

    def cycle(self, model: Hybrid | None = None) -> Cycle:
        """The member's cycle, or the same with another model."""
        problem, settings = self.problem, self.settings
        limits = Limits(
            settings.tolerance, settings.max_iterations, settings.outlier_threshold or 0.0
        )
        return Cycle(
            self.model if model is None else model,
            self.prior,
            problem.operator,
            problem.observations(self.index),
            problem.table,
            problem.length,
            settings.minimiser,
            limits,
            settings.quasi_static,
            self.guess.state,
        )


def offline_pairs(member: Member, states: np.ndarray) -> tuple[Pairs, Pairs | None]:
    """The pairs to train and to validate on, from one state per window."""
    problem, settings, dt = member.problem, member.settings, member.problem.physics.step_size
    pairs = make_pairs(problem.times[problem.table.first], states, dt, settings.pair_lag)[0]
    if member.model.period is not None:
        pairs = keep_length(pairs, member.model.steps, dt)
    return split_pairs(pairs, settings.validation_share)
