"""Filling in the settings that the user left open, and refusing those that do not go together."""

from __future__ import annotations

import dataclasses
import math

from tfhybrid.errors import InputError
from tfhybrid.learning.schedules import PRESETS, Schedule, for_grid
from tfhybrid.problem.problem import Problem
from tfhybrid.settings import Settings, flag

# The adaptive method is preconditioned, so that its tolerance is in posterior deviations.
TOLERANCE = {"adaptive": 1e-2}
USUAL_TOLERANCE = 1e-3
_OWN_SETTINGS = {
    "adaptive": ("form", "parameter_std"),
    "online": ("schedule", "state_schedule", "weight_schedule", "preliminary_windows"),
    "offline": (
        "snapshots",
        "pair_lag",
        "rounds",
        "epochs",
        "batch_size",
        "learning_rate",
        "validation_share",
    ),
}


def choose_method(command: str, settings: Settings) -> Settings:
    """The checks that need neither the data nor the model."""
    allowed = (
        ("4dvar", "adaptive") if command == "assimilate" else ("adaptive", "online", "offline")
    )
    method = settings.method or ("offline" if settings.snapshots else allowed[0])
    if command == "assimilate":
        # `--network none` asks for the self-tuning smoother here, as it does in `learn`.
        method = settings.method or ("adaptive" if settings.network == "none" else method)
        learning = {key: getattr(Settings(), key) for key in settings.group("learning")}
        for name, default in learning.items():
            if name not in ("network", "predictors") and getattr(settings, name) != default:
                raise InputError(
                    f"{flag(name)} is a setting of `learn`. Use that command, or drop it."
                )
    if method not in allowed:
        raise InputError(f"`{command}` takes --method {' or '.join(allowed)}, not {method}.")
    defaults = {field.name: field.default for field in dataclasses.fields(Settings)}
    for owner, names in _OWN_SETTINGS.items():
        for name in names:
            if owner != method and getattr(settings, name) != defaults[name]:
                raise InputError(
                    f"{flag(name)} belongs to --method {owner}, not {method}. Change one of them."
                )
    for name in ("state_schedule", "weight_schedule"):
        if getattr(settings, name) is not None:
            Schedule.parse(getattr(settings, name), flag(name))
    if settings.snapshots and settings.rounds > 1:
        raise InputError(
            "--snapshots are not assimilated, so there is only one round. Drop --rounds."
        )
    return settings.but(
        method=method, tolerance=settings.tolerance or TOLERANCE.get(method, USUAL_TOLERANCE)
    )


def resolve(command: str, problem: Problem) -> Settings:
    """The settings with the defaults that depend on the model, as they go into run.toml."""
    from tfhybrid.hybrid.networks import default_network

    settings, physics, trained = problem.settings, problem.physics, problem.model.trained
    settings = settings.but(
        dt=physics.dt,
        scheme=physics.scheme,
        shift=settings.shift or settings.window,
        members=problem.members,
    )
    if physics.tendency is None and not (
        settings.snapshots and settings.correction != "tendency" and not settings.estimate
    ):
        raise InputError(
            f"{physics.name} is a black box with no derivatives. It supports only `learn --method "
            "offline --correction resolvent --snapshots`, on analyses from elsewhere."
        )
    has_network = trained is not None and trained.network is not None
    if command == "assimilate":
        if not has_network and isinstance(settings.network, str) and settings.network != "none":
            raise InputError(
                "`assimilate` trains no network. Use `learn`, or give a trained --model."
            )
        return settings
    if has_network:
        assert trained is not None
        own = "tendency" if trained.period is None else "resolvent"
        if settings.correction not in (None, own):
            raise InputError(f"The saved model has a {own} correction. Drop --correction.")
        settings = settings.but(correction=own, estimate=settings.estimate or trained.estimate)
        name = trained.network.name.replace("_", "-")
    else:
        network = default_network(physics) if settings.network is None else settings.network
        correction = settings.correction or (
            "resolvent" if physics.tendency is None else "tendency"
        )
        settings, name = (
            settings.but(network=network, correction=correction),
            network if isinstance(network, str) else "",
        )
    physics.require_parameters(settings.estimate)
    if name == "none" and not settings.estimate and settings.method != "adaptive":
        raise InputError(
            "With --network none there is nothing to learn. Add --estimate, or use `assimilate`."
        )
    if settings.scaling == "auto":
        # The paper's schedules are in the units of its unscaled networks.
        as_in_paper = (
            settings.method == "online" and name in PRESETS and len(physics.state_shape) == 1
        )
        settings = settings.but(scaling="off" if as_in_paper else "on")
    if settings.method != "online":
        return settings
    return _with_schedules(settings, name, math.prod(physics.grid_shape))


def _with_schedules(settings: Settings, network: str, points: int) -> Settings:
    """`schedule` stays set only while b_x is the preset's, and so in units of the noise."""
    preset = settings.schedule or (network if network in PRESETS else "cnn-c")
    state, weights = PRESETS[preset]
    if settings.schedule is None:
        weights = for_grid(weights, points)
    settings = settings.but(weight_schedule=settings.weight_schedule or weights)
    given = settings.background_std is not None or settings.background_cov is not None
    if settings.state_schedule not in (None, state) or (given and settings.schedule is None):
        return settings.but(schedule=None)
    return settings.but(schedule=preset, state_schedule=state)
