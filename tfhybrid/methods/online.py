"""The paper's online method: 4D-Var on the state and the weights, with scheduled deviations."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from tfhybrid.learning.schedules import PRESETS, Schedule, for_grid
from tfhybrid.methods.cycled import CycledMethod
from tfhybrid.problem.problem import Problem
from tfhybrid.settings import OnlineSettings, Settings

if TYPE_CHECKING:
    from tfhybrid.assimilation.priors import Prior
    from tfhybrid.problem.member import Member


class Online(CycledMethod):
    """Each window's weights are the background of the next."""

    name = "online"
    own_settings = OnlineSettings.names()
    remedy = "Try a smaller --weight-schedule or --dt, or --method adaptive."

    def prior(self, member: Member) -> Prior:
        from tfhybrid.learning.online import OnlinePrior
        from tfhybrid.problem.member import BACKGROUND_SHARE

        settings, error = member.settings.only(OnlineSettings), member.guess.error
        # b_x multiplies the user's background error, or is a deviation itself. The paper's values
        # are for unit noise.
        covariance = member.background_errors(error if settings.schedule else np.ones_like(error))
        usual = BACKGROUND_SHARE * float(np.mean(error / covariance.std))
        held = 1.0 if member.settings.has_background_error else usual
        state = Schedule.parse(settings.state_schedule or "1", "state_schedule")
        weights = Schedule.parse(settings.weight_schedule or "", "weight_schedule")
        return OnlinePrior(covariance, state, weights, settings.preliminary_windows, held)

    def check(self, settings: Settings) -> None:
        for name in settings.changed(("state_schedule", "weight_schedule")):
            Schedule.parse(getattr(settings, name), name)

    def defaults(self, problem: Problem, network: str) -> Settings:
        """Fill in the schedules. `schedule` stays set only while b_x is the preset's."""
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
