"""What a method has to provide, and what it gives back."""

from __future__ import annotations

import abc
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np
import xarray as xr

from tfhybrid.problem.setup import Setup
from tfhybrid.storage.analysis_file import Analyses

if TYPE_CHECKING:
    from tfhybrid.hybrid.models import Hybrid
    from tfhybrid.learning.posterior import Posterior
    from tfhybrid.progress import Progress
    from tfhybrid.storage.checkpoints import RecordFile
    from tfhybrid.storage.stores import Store

P = TypeVar("P", bound=Setup)


@dataclass
class Result:
    """The results of one member of a run.

    Attributes:
        analysis: The estimated states: a dataset with `analysis` [time, *space] and whatever else
            belongs in analysis.nc, or records in the member's store.
        model: The corrected model. `learn` keeps it, unless the member diverged.
        posterior: The uncertainty of its weights, from which ensemble forecasts are drawn.
        diagnostics: What the report draws.
        status: "ok"; "failed"; or "diverged", which leaves the member out of the scores.
        message: The cause of any other status than "ok", and a remedy.
        scores: Numbers that are averaged over the members.
        parameters: For each estimated parameter its `value`, its `initial` one and its `std`.
        derived: Values that the method took from the data, for run.toml.
        summary: More keys for summary.json, such as `evidence`.
    """

    analysis: xr.Dataset | RecordFile
    model: Hybrid | None = None
    posterior: Posterior | None = None
    diagnostics: xr.Dataset | None = None
    status: str = "ok"
    message: str = ""
    scores: dict[str, float] = field(default_factory=dict)
    parameters: dict[str, dict[str, float]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    derived: dict[str, Any] = field(default_factory=dict)
    summary: dict[str, Any] = field(default_factory=dict)


class Method(abc.ABC, Generic[P]):
    """A way to estimate states, or states and a correction, from observations.

    A method holds no state of its own and writes no file. `prepare` makes a problem of type `P`,
    `run` turns it into a `Result` for each member, and the other functions describe the results.

    Attributes:
        name: What `--method` and the summary call it.
        commands: Which of "learn" and "assimilate" it serves.
        own_settings: The settings that are refused under a method that does not list them.
        takes_experiments: Whether the observations may hold several experiments.
    """

    name: str
    commands: tuple[str, ...] = ("learn",)
    own_settings: tuple[str, ...] = ()
    takes_experiments = False

    def is_default(self, setup: Setup) -> bool:
        """Whether this is the method for a call that names none. The first to say so is used."""
        return False

    @abc.abstractmethod
    def prepare(self, setup: Setup) -> P:
        """Check a call, raising `InputError`, and fill in its defaults.

        The `settings` of the returned problem go into run.toml, and come back to `reopen`.
        """

    def reopen(self, setup: Setup) -> P:
        """The problem of a stored run, which may have been given newer data."""
        return self.prepare(setup)

    def try_out(self, problem: P) -> None:
        """Evaluate the user's code once, so that a fault shows before anything is written."""

    @abc.abstractmethod
    def run(self, problem: P, member: int, store: Store, progress: Progress) -> Result:
        """Do one member's work, or what `store` does not hold of it yet."""

    def describe(self, problem: P) -> dict[str, Any]:
        """Keys for summary.json that are known before the run."""
        return {}

    def summarise(
        self, problem: P, results: Sequence[Result], scores: dict[str, float]
    ) -> dict[str, Any]:
        """Keys for summary.json, given the members' mean scores. By default, the first member's."""
        return next((one.summary for one in results if one.status != "diverged"), {})

    def analyses(self, problem: P, results: Sequence[Result]) -> Analyses:
        """The content of analysis.nc. By default, the members' datasets along `member`."""
        parts: list[Any] = [one.analysis for one in results]
        frame = xr.concat(parts, "member", data_vars="all", coords="minimal", compat="override")
        return Analyses(frame.assign_coords(member=np.arange(len(parts))))

    def probe(self, problem: P, states: np.ndarray | None = None) -> dict[str, np.ndarray]:
        """The outputs of the user's code at some `states`, which are chosen here if none are given.

        `resume` asks again, and warns of a difference.
        """
        return {}
