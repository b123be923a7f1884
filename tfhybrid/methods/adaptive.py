"""The adaptive method: a smoother of the state and the weights that tunes its own errors."""

from __future__ import annotations

from typing import TYPE_CHECKING

from tfhybrid.methods.cycled import CycledMethod
from tfhybrid.problem.setup import Setup
from tfhybrid.settings import AdaptiveSettings

if TYPE_CHECKING:
    from tfhybrid.methods.stages import Stages
    from tfhybrid.scoring.outcome import Outcome


class Adaptive(CycledMethod):
    """Carries the covariance of the errors from window to window, in full or in a reduced form."""

    name = "adaptive"
    commands = ("learn", "assimilate")
    own_settings = AdaptiveSettings.names()
    tolerance = 1e-2  # The cost is preconditioned, so this is in posterior deviations.
    tunes_itself = True
    remedy = "Try a smaller --dt or a shorter --window, and `tfhybrid check` the model."

    def is_default(self, setup: Setup) -> bool:
        # `assimilate --network none` asks for the self-tuning smoother, as it does in `learn`.
        return setup.command == "learn" or setup.settings.network == "none"

    def work(self, stages: Stages) -> Outcome:
        from tfhybrid.learning.adaptive import LARGEST_FULL_FORM

        member = stages.member
        if member.index == 0 and member.form == "reduced" and member.settings.form == "auto":
            stages.progress.say(
                f"{member.problem.physics.size} states and {len(member.first_weights)} weights are "
                f"more than {LARGEST_FULL_FORM} together, so the reduced form is used, whose cost "
                "is linear."
            )
        stages.derived["form"] = member.form
        return stages.assimilate()
