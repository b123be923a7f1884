"""The paper's offline method: assimilate, then train on pairs of analyses."""

from __future__ import annotations

from typing import TYPE_CHECKING

from tfhybrid.errors import InputError
from tfhybrid.methods.cycled import CycledMethod
from tfhybrid.problem.setup import Setup
from tfhybrid.settings import OfflineSettings, Settings

if TYPE_CHECKING:
    from tfhybrid.methods.stages import Stages
    from tfhybrid.scoring.outcome import Outcome


class Offline(CycledMethod):
    """Rounds of plain 4D-Var with the current model, each followed by Keras's `fit`."""

    name = "offline"
    own_settings = OfflineSettings.names()
    judged_on = (
        "Forecasts from the analyses of the validation stretch, which chose the best epoch but was "
        "not trained on."
    )

    def is_default(self, setup: Setup) -> bool:
        return setup.settings.snapshots

    def check(self, settings: Settings) -> None:
        if settings.snapshots and settings.rounds > 1:
            raise InputError(
                "--snapshots are not assimilated, so there is only one round. Drop --rounds."
            )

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
