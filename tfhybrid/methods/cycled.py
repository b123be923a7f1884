"""What the methods that analyse one window after another have in common."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from tfhybrid.errors import InputError
from tfhybrid.methods.base import Method, Result
from tfhybrid.problem.problem import Problem
from tfhybrid.problem.setup import Setup
from tfhybrid.reading.common.calendars import user_times
from tfhybrid.settings import Settings
from tfhybrid.storage.analysis_file import Analyses

if TYPE_CHECKING:
    from tfhybrid.assimilation.priors import Prior
    from tfhybrid.methods.stages import Stages
    from tfhybrid.problem.member import Member
    from tfhybrid.progress import Progress
    from tfhybrid.scoring.outcome import Outcome
    from tfhybrid.storage.stores import Store

_ON_TEST_STRETCH = (
    "Forecasts within the test stretch, which no fit and no choice saw, with the final weights."
)


class CycledMethod(Method[Problem]):
    """Cycled 4D-Var, with checkpoints, scores and the verdict. A subclass gives the prior.

    Attributes:
        tolerance: The default of `--tolerance`.
        tunes_itself: Whether the method finds its own background errors. It then has something to
            estimate without a network, and a misfit cannot be blamed on `--background-std`.
        black_box_correction: The default of `--correction` for physics that has no tendency.
        remedy: What to try after a divergence.
        judged_on: Which forecasts the verdict rests on, in words.
    """

    tolerance = 1e-3
    tunes_itself = False
    black_box_correction = "tendency"
    remedy = (
        "Try a smaller --dt, a shorter --window or --method adaptive, and `tfhybrid check` the "
        "model."
    )
    judged_on = (
        "Forecasts from the later windows to the observations after each, with the "
        "weights of that time."
    )

    def prior(self, member: Member) -> Prior:
        """What the control holds, and how an analysis gives the next window's background.

        By default the state alone, with a fixed covariance.
        """
        from tfhybrid.assimilation.priors import Prior

        return Prior(member.background_errors())

    def model_steps(self, problem: Problem) -> int:
        """The integration steps in one call of a new model. By default, those between windows."""
        if problem.settings.correction == "resolvent":
            return 1  # Within a cycle it only ever acts one step at a time.
        return max(1, round(problem.cycle_time / problem.physics.step_size))

    def try_member(self, member: Member) -> None:
        """Refuse a model or data that the method cannot work with, before the run starts."""

    def check(self, settings: Settings) -> None:
        """Refuse settings that do not go together, before the model is opened."""

    def defaults(self, problem: Problem, network: str) -> Settings:
        """The settings of `learn` with the method's own defaults. `network` is a name, or ""."""
        return problem.settings

    def work(self, stages: Stages) -> Outcome:
        """Take a member through its stages. By default that is one pass over the windows."""
        return stages.assimilate()

    def prepare(self, setup: Setup) -> Problem:
        settings = setup.settings
        self.check(settings)
        problem = self.reopen(setup)
        problem.physics.require_times(problem.times[0], problem.times[-1])
        if problem.has_trial_step:
            from tfhybrid.methods.cycled_steps import choose_steps

            chosen, remark = choose_steps(problem)
            setup.settings = settings = settings.but(**chosen)
            problem = self.reopen(setup)
            problem.remarks.append(remark)
        physics, trained = problem.physics, problem.model.trained
        problem.settings = settings.but(
            dt=physics.dt,
            scheme=settings.scheme or (physics.scheme if isinstance(physics.scheme, str) else None),
            shift=settings.shift or settings.window,
            tolerance=settings.tolerance or self.tolerance,
        )
        names_network = isinstance(settings.network, str) and settings.network != "none"
        if setup.command == "learn":
            self._choose_network(problem)
        elif names_network and (trained is None or trained.network is None):
            raise InputError(
                "`assimilate` trains no network. Use `learn`, or give a trained --model."
            )
        return problem

    def _choose_network(self, problem: Problem) -> None:
        """Fill in the network, where it acts and how it is scaled."""
        from tfhybrid.hybrid.networks import default_network

        settings, physics, trained = problem.settings, problem.physics, problem.model.trained
        if trained is not None and trained.network is not None:
            own = "tendency" if trained.period is None else "resolvent"
            if settings.correction not in (None, own):
                raise InputError(f"The saved model has a {own} correction. Drop --correction.")
            settings = settings.but(correction=own, estimate=settings.estimate or trained.estimate)
            name = trained.network.name.replace("_", "-")
        else:
            network = default_network(physics) if settings.network is None else settings.network
            usual = self.black_box_correction if physics.tendency is None else "tendency"
            settings = settings.but(network=network, correction=settings.correction or usual)
            name = network if isinstance(network, str) else ""
        physics.require_parameters(settings.estimate)
        if name == "none" and not settings.estimate and not self.tunes_itself:
            raise InputError(
                "With --network none there is nothing to learn. Add --estimate, or use "
                "`assimilate`."
            )
        problem.settings = settings
        settings = self.defaults(problem, name)
        problem.settings = settings.but(scaling="on") if settings.scaling == "auto" else settings

    def reopen(self, setup: Setup) -> Problem:
        return Problem(setup.settings, setup.data, setup.command)

    def try_out(self, problem: Problem) -> None:
        from tfhybrid.methods.trial import try_out
        from tfhybrid.problem.member import Member

        member = Member(problem)
        try_out(member)
        self.try_member(member)

    def run(self, problem: Problem, member: int, store: Store, progress: Progress) -> Result:
        from tfhybrid.methods.judging import judge
        from tfhybrid.methods.stages import Stages

        if problem.estimated_noise and member == 0:
            found = ", ".join(f"{v:.3g} for {name}" for name, v in problem.estimated_noise.items())
            progress.say(f"Estimated the observations' errors: {found}. --obs-std overrides that.")
        stages = Stages(self, problem, member, store, progress)
        return judge(stages, self.work(stages))

    def describe(self, problem: Problem) -> dict[str, Any]:
        held = int(problem.table.last[-1] - problem.table.first[-1]) + 1
        return {
            "planned_windows": len(problem.table.first),
            "last_window": {"times": held, "provisional": held < problem.length},
        }

    def summarise(
        self, problem: Problem, results: Sequence[Result], scores: dict[str, float]
    ) -> dict[str, Any]:
        from tfhybrid.scoring.verdict import mean_baselines, verdict

        tested = problem.training_rows < len(problem.times)
        basis = _ON_TEST_STRETCH if tested else self.judged_on
        own = "" if problem.settings.snapshots else " Each model starts from its own analyses."
        scored = [one.summary["baselines"] for one in results if "baselines" in one.summary]
        return {
            "evidence": verdict(scores) | {"method": basis + own},
            "baselines": mean_baselines(scored),
            **({"obs_std": problem.estimated_noise} if problem.estimated_noise else {}),
            "windows": max(one.summary["windows"] for one in results),
        }

    def analyses(self, problem: Problem, results: Sequence[Result]) -> Analyses:
        data, space, table = problem.data.observations, problem.space, problem.table
        first, last = (user_times(data, data.labels[i]) for i in (table.first, table.last))
        unit = {} if first.dtype.kind in "MO" else {"units": "1"}  # Dates get theirs when written.
        coords = {
            "member": ("member", np.arange(len(results)), {"long_name": "independent repetition"}),
            "time": ("time", first, {"long_name": "first time of the window", **unit}),
            **{dim: (dim, values, {"long_name": dim}) for dim, values in space.items()},
        }
        ends = {"end_time": ("time", last, {"long_name": "last time of the window", **unit})}
        records: list[Any] = [one.analysis for one in results]
        return Analyses(xr.Dataset(ends, coords), records, tuple(space), data.units)

    def probe(self, problem: Problem, states: np.ndarray | None = None) -> dict[str, np.ndarray]:
        from tfhybrid.methods.edited_code import probe_code

        return probe_code(problem, states)
