"""The joint method: the states, the parameters and the network of a whole record in one fit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from tfhybrid.errors import InputError
from tfhybrid.methods.base import Method, Result
from tfhybrid.problem.models import named_physics
from tfhybrid.problem.setup import Setup
from tfhybrid.problem.whole_record import WholeRecord
from tfhybrid.settings import (
    AdaptiveSettings,
    ErrorSettings,
    JointSettings,
    MinimiserSettings,
    OfflineSettings,
    OnlineSettings,
    WindowSettings,
    flag,
)

if TYPE_CHECKING:
    from tfhybrid.progress import Progress
    from tfhybrid.storage.stores import Store

LARGEST_STATE, MOST_WEIGHTS, MOST_BYTES = 40, 2500, 8e9
MOST_PAIRED = 10  # Inputs of a network. Their products grow as the square.
_OTHER_METHODS = (AdaptiveSettings, OnlineSettings, OfflineSettings)
_CYCLED_ONLY = (
    *WindowSettings.names(),
    *MinimiserSettings.names(),
    *(name for name in ErrorSettings.names() if name not in ("obs_std", "background")),
)


class Joint(Method[WholeRecord]):
    """Calibrates the physics, then frees a network, and keeps it if it forecasts better."""

    name = "joint"
    own_settings = JointSettings.names()
    takes_experiments = True

    def is_default(self, setup: Setup) -> bool:
        settings, series = setup.settings, setup.data.observations
        if series.is_pooled or settings.changed(self.own_settings):
            return True
        has_errors = settings.obs_std is not None or series.std is not None or settings.snapshots
        asked = settings.horizon or settings.test_from is not None or not has_errors
        others = (name for group in _OTHER_METHODS for name in group.names())
        if settings.changed([*_CYCLED_ONLY, *others]) or settings.correction == "resolvent":
            return False
        named = named_physics(settings.sources)
        if series.positions or not (asked or (named and (named.inputs or named.open_names))):
            return False
        physics = setup.model.physics
        return physics.shape is not None and physics.size <= LARGEST_STATE and not physics.periodic

    def prepare(self, setup: Setup) -> WholeRecord:
        settings = setup.settings
        for name in settings.changed(_CYCLED_ONLY):
            raise InputError(
                f"{flag(name)} is for the methods that work window by window, and --method joint "
                "fits the whole record at once. Drop it, or use --method adaptive."
            )
        if settings.correction == "resolvent":
            raise InputError("--method joint corrects the tendency. Drop --correction resolvent.")
        physics, trained = setup.model.physics, setup.model.trained
        if physics.size > LARGEST_STATE:
            raise InputError(
                f"{physics.name} has {physics.size} values in its state, and --method joint takes "
                f"at most {LARGEST_STATE}. Use --method adaptive."
            )
        if trained is not None and trained.period is not None:
            raise InputError("The saved model has a resolvent correction. Use --method adaptive.")
        if settings.vary and len(setup.data.observations.experiment_labels) < 2:
            raise InputError(
                "--vary is for parameters that differ between experiments, and the data hold one. "
                "Use --estimate, or name the labels' column with --experiment-column."
            )
        problem = self.reopen(setup)
        physics.require_parameters(problem.estimate)
        problem.physics.require_times(problem.series.times.min(), problem.series.times.max())
        if settings.network is None and (trained is None or trained.network is None):
            reads = physics.size + len(problem.parts[0].signals) + 2 * len(settings.season)
            usual = "mlp-products" if reads <= MOST_PAIRED else "mlp"
            settings = settings.but(network="cnn-c" if physics.periodic else usual)
        problem.settings = settings.but(correction="tendency", dt=problem.physics.dt)
        return self._with_chosen_steps(problem) if problem.has_trial_step else problem

    def _with_chosen_steps(self, problem: WholeRecord) -> WholeRecord:
        from tfhybrid.methods.joint_steps import choose_steps

        def reopen(changes: dict[str, Any]) -> WholeRecord:
            return WholeRecord(problem.settings.but(**changes), problem.data, problem.command)

        self.try_out(problem)
        chosen, remark = choose_steps(problem, reopen)
        problem = reopen(chosen)
        problem.remarks.append(remark)
        return problem

    def reopen(self, setup: Setup) -> WholeRecord:
        return WholeRecord(setup.settings, setup.data, setup.command)

    def try_out(self, problem: WholeRecord) -> None:
        from tfhybrid.methods.joint_member import JointMember

        member = JointMember(problem, 0)
        weights, size = len(member.model.weight_vector()), problem.physics.size
        needed = 8 * 12 * len(member.record) * size * (weights + 4 * size)
        if weights > MOST_WEIGHTS or needed > MOST_BYTES:
            raise InputError(
                f"{len(member.record)} times of {size} values with {weights} weights are too much "
                f"for --method joint, which would need about {needed / 1e9:.1f} GB and takes at "
                f"most {MOST_WEIGHTS} weights. Use a smaller --network, or --method adaptive."
            )
        member.try_out()

    def run(self, problem: WholeRecord, member: int, store: Store, progress: Progress) -> Result:
        from tfhybrid.methods.joint_member import JointMember
        from tfhybrid.methods.joint_results import results
        from tfhybrid.methods.journal import RunJournal

        own = JointMember(problem, member)
        journal = RunJournal(store, progress, member, len(problem.series.times))
        return results(own, own.search(journal), journal)

    def summarise(
        self, problem: WholeRecord, results: Sequence[Result], scores: dict[str, float]
    ) -> dict[str, Any]:
        """Members differ in their seed and may keep different models. The first speaks for all."""
        first = super().summarise(problem, results, scores)
        return first | {"scores": results[0].scores} if first else {}

    def probe(
        self, problem: WholeRecord, states: np.ndarray | None = None
    ) -> dict[str, np.ndarray]:
        from tfhybrid.methods.edited_code import probe_physics
        from tfhybrid.problem.forcing import values_at

        physics, time = problem.physics, problem.series.times[problem.parts[0].rows[0]]
        if states is None:
            states = physics.within_bounds(
                np.random.default_rng(0).uniform(0.5, 1.5, (4, physics.size))
            )
        if physics.options is not None or states.shape[1] != physics.size:
            return {}
        inputs = values_at({name: problem.parts[0].signals[name] for name in physics.inputs}, time)
        try:
            return {"states": states, "model": probe_physics(physics, states, time, inputs)}
        except InputError:  # These states may be outside the model's range.
            return {}
