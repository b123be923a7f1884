"""The adaptive method: a smoother of the state and the weights that tunes its own errors."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from tfhybrid.methods.cycled import CycledMethod
from tfhybrid.problem.setup import Setup
from tfhybrid.settings import AdaptiveSettings

if TYPE_CHECKING:
    from tfhybrid.assimilation.priors import Prior
    from tfhybrid.methods.stages import Stages
    from tfhybrid.problem.member import Member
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

    def prior(self, member: Member) -> Prior:
        from tfhybrid.learning.adaptive import AdaptivePrior
        from tfhybrid.learning.reduced import ReducedPrior
        from tfhybrid.learning.self_tuning import first_weight_std

        settings = member.settings.only(AdaptiveSettings)
        error, scales, full = member.guess.error, member.guess.scales, _form(member) == "full"
        # The first background is made from observations, which must not count twice.
        climate = np.maximum(np.repeat(scales.spread, len(error) // len(scales.spread)), error)
        # The full form finds the correlations for itself.
        covariance = member.background_errors(climate, correlated=not full)
        weight_std = first_weight_std(member.model, settings.parameter_std)
        kind = AdaptivePrior if full else ReducedPrior
        return kind(covariance, scales, weight_std, len(member.model.estimate))

    def try_member(self, member: Member) -> None:
        from tfhybrid.hybrid.networks import NETWORKS
        from tfhybrid.methods.trial import require_true_jacobians

        built_in = member.settings.network in (None, "none", *NETWORKS)
        if _form(member) == "full" and (member.problem.physics.options is None or not built_in):
            require_true_jacobians(member)

    def work(self, stages: Stages) -> Outcome:
        from tfhybrid.learning.adaptive import LARGEST_FULL_FORM

        member = stages.member
        if member.index == 0 and _form(member) == "reduced" and member.settings.form == "auto":
            stages.progress.say(
                f"{member.problem.physics.size} states and {len(member.first_weights)} weights are "
                f"more than {LARGEST_FULL_FORM} together, so the reduced form is used, whose cost "
                "is linear."
            )
        stages.derived["form"] = _form(member)
        return stages.assimilate()


def _form(member: Member) -> str:
    """The form to use: "full" or "reduced"."""
    from tfhybrid.learning.adaptive import LARGEST_FULL_FORM

    if member.settings.form != "auto":
        return member.settings.form
    small = member.problem.physics.size + len(member.first_weights) <= LARGEST_FULL_FORM
    return "full" if small else "reduced"
