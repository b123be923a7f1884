"""The paper's online method: 4D-Var on the state and the weights, with scheduled deviations."""

from __future__ import annotations

import math

from tfhybrid.learning.schedules import PRESETS, Schedule, for_grid
from tfhybrid.methods.cycled import CycledMethod
from tfhybrid.problem.problem import Problem
from tfhybrid.settings import OnlineSettings, Settings, flag


class Online(CycledMethod):
    """Each window's weights are the background of the next."""

    name = "online"
    own_settings = OnlineSettings.names()
    remedy = "Try a smaller --weight-schedule or --dt, or --method adaptive."

    def check(self, settings: Settings) -> None:
        for name in settings.changed(("state_schedule", "weight_schedule")):
            Schedule.parse(getattr(settings, name), flag(name))

    def defaults(self, problem: Problem, network: str) -> Settings:
        """`schedule` stays set only while b_x is the preset's, and so in units of the noise."""
        settings, physics = problem.settings, problem.physics
        if settings.scaling == "auto" and network in PRESETS and len(physics.state_shape) == 1:
            settings = settings.but(scaling="off")  # The paper's schedules are for unscaled ones.
        preset = settings.schedule or (network if network in PRESETS else "cnn-c")
        state, weights = PRESETS[preset]
        if settings.schedule is None:
            weights = for_grid(weights, math.prod(physics.grid_shape))
        settings = settings.but(weight_schedule=settings.weight_schedule or weights)
        given = settings.has_background_error
        if settings.state_schedule not in (None, state) or (given and settings.schedule is None):
            return settings.but(schedule=None)
        return settings.but(schedule=preset, state_schedule=state)
