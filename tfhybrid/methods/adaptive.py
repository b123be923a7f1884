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
    from tfhybrid.problem.problem import Problem
    from tfhybrid.scoring.outcome import Outcome


class Adaptive(CycledMethod):
    """Carries the covariance of the errors from window to window, in full, locally or reduced."""

    name = "adaptive"
    commands = ("learn", "assimilate")
    own_settings = AdaptiveSettings.names()
    tolerance = 1e-2  # The cost is preconditioned, so this is in posterior deviations.
    tunes_itself = True
    remedy = "Try a smaller --dt or a shorter --window, and `tfhybrid check` the model."

    def is_default(self, setup: Setup) -> bool:
        # `assimilate --network none` asks for the self-tuning smoother, as it does in `learn`.
        return setup.command == "learn" or setup.settings.network == "none"

    def prepare(self, setup: Setup) -> Problem:
        problem = super().prepare(setup)
        from tfhybrid.methods.forms import choose_form  # Only now, since it loads TensorFlow.

        problem.method = self
        problem.settings = problem.settings.but(form=choose_form(problem))
        return problem

    def prior(self, member: Member) -> Prior:
        from tfhybrid.learning.adaptive import AdaptivePrior
        from tfhybrid.learning.local.prior import LocalPrior
        from tfhybrid.learning.reduced import ReducedPrior
        from tfhybrid.learning.self_tuning import first_weight_std
        from tfhybrid.methods.forms import form_of

        settings = member.settings.only(AdaptiveSettings)
        error, scales, form = member.guess.error, member.guess.scales, form_of(member)
        # The first background is made from observations, which must not count twice.
        climate = np.maximum(np.repeat(scales.spread, len(error) // len(scales.spread)), error)
        # The full form finds the correlations for itself.
        covariance = member.background_errors(climate, correlated=form != "full")
        weight_std = first_weight_std(member.model, settings.parameter_std)
        shared = covariance, scales, weight_std, len(member.model.estimate)
        if form == "local":
            return LocalPrior(*shared, len(member.problem.physics.periodic), member.seed)
        return (AdaptivePrior if form == "full" else ReducedPrior)(*shared)

    def try_member(self, member: Member) -> None:
        from tfhybrid.hybrid.networks import NETWORKS
        from tfhybrid.methods.forms import form_of
        from tfhybrid.methods.trial import require_true_jacobians

        built_in = member.settings.network in (None, "none", *NETWORKS)
        if form_of(member) == "full" and (member.problem.physics.options is None or not built_in):
            require_true_jacobians(member)

    def work(self, stages: Stages) -> Outcome:
        from tfhybrid.methods.forms import form_of

        stages.derived["form"] = form_of(stages.member)
        return stages.assimilate()
