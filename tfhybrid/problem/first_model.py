"""The hybrid model that a member starts from: its network, its scaling and its predictors."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from tfhybrid.dynamics.physics import Physics
from tfhybrid.errors import InputError
from tfhybrid.hybrid.models import Hybrid, ResolventHybrid, Scaling, TendencyHybrid
from tfhybrid.hybrid.networks import build_network
from tfhybrid.hybrid.predictors import Predictors
from tfhybrid.problem.first_guess import FirstGuess
from tfhybrid.problem.forcing import Signal, predictor_signals, replace_forcing, scaled_predictors
from tfhybrid.problem.problem import Problem
from tfhybrid.series import Series
from tfhybrid.settings import NetworkSettings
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


def first_model(
    settings: NetworkSettings, problem: Problem, guess: FirstGuess, seed: int, steps: int
) -> Hybrid:
    """The trained model that was given, or a new one of `steps` steps that corrects nothing yet."""
    physics, trained = problem.physics, problem.model.trained
    if trained is not None and trained.network is not None:
        return trained_model(settings, physics, trained, problem.inputs, problem.data.predictors)
    period = steps * physics.step_size if settings.correction == "resolvent" else 1.0
    scaling = _scaling(settings, physics, guess, period)
    return new_model(settings, physics, _predictors(settings, problem), scaling, seed, steps)


def trained_model(
    settings: NetworkSettings,
    physics: Physics,
    trained: Hybrid,
    inputs: Mapping[str, Signal],
    predictors: Series | None,
) -> Hybrid:
    """A copy of a trained hybrid, to go on learning with other measured series."""
    return trained.variant(
        physics=physics,
        estimate=settings.estimate,
        network=load_network(trained.network, physics, extra_inputs=trained.predictors.count),
        predictors=replace_forcing(trained, inputs, predictors),
        errors=None,
    )


def new_model(
    settings: NetworkSettings,
    physics: Physics,
    predictors: Predictors,
    scaling: Scaling,
    seed: int,
    steps: int,
) -> Hybrid:
    """A hybrid of `steps` steps with the network that the settings name."""
    network = settings.network
    if isinstance(network, str) and ":" not in network and not network.endswith(".py"):
        sizes: Any = {"extra_inputs": predictors.count, "outputs": len(settings.correct)}
        network = (
            None
            if network == "none"
            else build_network(network, physics, seed=seed, conserve=settings.conserve, **sizes)
        )
    elif network is not None:
        network = load_network(network, physics, seed=seed, extra_inputs=predictors.count)
    return (ResolventHybrid if settings.correction == "resolvent" else TendencyHybrid)(
        physics,
        network,
        steps=steps,
        estimate=settings.estimate,
        scaling=scaling,
        correct=settings.correct,
        multiplicative=settings.multiplicative,
        predictors=predictors,
    )


def _scaling(
    settings: NetworkSettings, physics: Physics, guess: FirstGuess, period: float
) -> Scaling:
    if settings.scaling != "on":
        return Scaling()
    scales = guess.scales
    share = OUTPUT_SHARE if physics.periodic else UNGRIDDED_SHARE
    share = EMULATION_SHARE if physics.name == "none" else share
    output = share * (1.0 if settings.multiplicative else guess.tendency_scale() * period)
    # The powers of a polynomial would magnify inputs above 1.
    reach = 2.0 if settings.network == "polynomial" else INPUT_SHARE
    return Scaling(scales.mean, reach * scales.spread, output)


def _predictors(settings: NetworkSettings, problem: Problem) -> Predictors:
    series = problem.data.predictors
    times, signals = problem.times, {} if series is None else predictor_signals(series)
    if series is not None and (
        series.times[0] > times[0] + problem.interval
        or series.times[-1] < times[-1] - problem.interval
    ):
        raise InputError(
            f"--predictors {series.source} does not cover the times of the observations. Extend it."
        )
    signals |= problem.inputs
    early = np.array([signal.at(times[: problem.early_rows]) for signal in signals.values()])
    return scaled_predictors(signals, early, settings.season)
