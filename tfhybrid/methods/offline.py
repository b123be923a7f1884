"""The paper's offline method: assimilate, then train on pairs of analyses."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from tfhybrid.errors import InputError
from tfhybrid.methods.cycled import CycledMethod
from tfhybrid.problem.problem import Problem
from tfhybrid.problem.setup import Setup
from tfhybrid.settings import OfflineSettings, Settings

if TYPE_CHECKING:
    from tfhybrid.methods.stages import Stages
    from tfhybrid.problem.member import Member
    from tfhybrid.scoring.outcome import Outcome


class Offline(CycledMethod):
    """Rounds of plain 4D-Var with the current model, each followed by Keras's `fit`."""

    name = "offline"
    own_settings = OfflineSettings.names()
    black_box_correction = "resolvent"  # It spares a black box its finite differences.
    judged_on = (
        "Forecasts within the validation stretch, which chose the best epoch but was not trained "
        "on."
    )

    def is_default(self, setup: Setup) -> bool:
        return setup.settings.snapshots

    def check(self, settings: Settings) -> None:
        if settings.snapshots and settings.rounds > 1:
            raise InputError(
                "--snapshots are not assimilated, so there is only one round. Drop --rounds."
            )

    def model_steps(self, problem: Problem) -> int:
        span = problem.cycle_time * problem.settings.pair_lag
        return max(1, round(span / problem.physics.step_size))

    def try_member(self, member: Member) -> None:
        from tfhybrid.methods.training import offline_pairs

        offline_pairs(member, np.zeros((len(member.problem.table.first), 1)))

    def prepare(self, setup: Setup) -> Problem:
        problem = super().prepare(setup)
        match, size = problem.match, problem.physics.size
        if problem.settings.snapshots and (match is None or len(match.sites) < size):
            raise InputError(
                f"--snapshots must hold the whole state, all {size} sites. Drop the flag to "
                "assimilate them."
            )
        return problem

    def work(self, stages: Stages) -> Outcome:
        from tfhybrid.methods.training import snapshots, train_round

        settings = stages.problem.settings
        for number in range(settings.rounds):
            outcome = snapshots(stages) if settings.snapshots else stages.assimilate(number)
            if outcome.status == "ok":
                outcome = train_round(stages, number, outcome)
            if outcome.status != "ok":
                break
        return outcome
