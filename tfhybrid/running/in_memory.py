"""A run with no folder. It writes nothing until it is saved."""

from __future__ import annotations

import copy
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr

from tfhybrid.errors import InputError
from tfhybrid.methods.base import Result
from tfhybrid.methods.choice import reopen
from tfhybrid.problem.data import Data
from tfhybrid.problem.models import is_hybrid
from tfhybrid.problem.preparation import own_physics
from tfhybrid.problem.setup import Setup
from tfhybrid.progress import Progress
from tfhybrid.running.completion import write_up
from tfhybrid.running.member_results import save_result
from tfhybrid.running.members import run_in_workers, uses_workers
from tfhybrid.running.results import RunResults, combine, describe, noted_warnings, run_member
from tfhybrid.running.run import Run, require_ok
from tfhybrid.running.starting import checked_problem, set_up
from tfhybrid.settings import Settings
from tfhybrid.storage.run_file import run_document, with_absolute_paths
from tfhybrid.storage.run_folder import RunFolder, plain
from tfhybrid.storage.saved_models import independent_copy
from tfhybrid.storage.stores import FolderStore, MemoryStore

if TYPE_CHECKING:
    from tfhybrid.hybrid.models import Hybrid
    from tfhybrid.learning.posterior import Posterior
    from tfhybrid.reporting.run import Run as Reported


def run_in_memory(command: str, settings: Settings, progress: Progress) -> Run:
    """Check the command, and run it."""
    began = time.perf_counter()
    if is_hybrid(settings.model):  # The original may be trained further before `save`.
        settings = settings.but(model=independent_copy(settings.model))
    with noted_warnings() as notes:
        problem = checked_problem(command, settings, progress)
        settings = problem.settings = with_absolute_paths(problem.settings)
        stores, first_notes = {index: MemoryStore() for index in range(problem.members)}, notes[:]
        if uses_workers(settings, len(stores)):
            tasks = {index: (command, settings, problem.data, index) for index in stores}
            stores = run_in_workers(_member_task, tasks, settings, progress)
        # A model cannot leave a worker, so its member is finished here, from its checkpoints.
        results = [run_member(problem, i, store, progress) for i, store in stores.items()]
        about = describe(problem, problem.data.observations.describe())
        whole = combine(problem, results, about, notes, began)
    return require_ok(RunInMemory(problem, list(stores.values()), results, whole, first_notes))


def _member_task(command: str, settings: Settings, data: Data, index: int) -> MemoryStore:
    store = MemoryStore()
    run_member(reopen(command, settings, data), index, store, Progress(False))
    return store


class RunInMemory(Run):
    """A `Run` with no folder. It holds all that a folder would, but for TensorBoard's logs."""

    def __init__(
        self,
        problem: Setup,
        stores: list[MemoryStore],
        results: list[Result],
        whole: RunResults,
        notes: list[str],
    ) -> None:
        self._problem, self._stores, self._results = problem, stores, results
        self._whole, self._notes = whole, notes
        self._physics = own_physics(problem.settings.sources)
        if is_hybrid(self._physics):
            self._physics = self._physics.physics

    @property
    def path(self) -> Path:
        raise _NoFolder("This run has no folder. Give `out`, or call its `save(folder)`.")

    @property
    def summary(self) -> dict[str, Any]:
        return copy.deepcopy(self._whole.summary)

    @property
    def analysis(self) -> xr.Dataset:
        return self._whole.analyses.load()

    def model(self, member: int = 0) -> Hybrid:
        return independent_copy(self._kept(member, "model"))

    def posterior(self, member: int = 0) -> Posterior:
        return self._kept(member, "posterior")

    def _kept(self, member: int, name: str) -> Any:
        if not 0 <= member < len(self._results):
            raise InputError(f"This run's members are 0 to {len(self._results) - 1}.")
        if (found := getattr(self._results[member], name)) is None:
            raise InputError(
                f"Member {member} of this run has no {name}. It comes from a `learn` that did not "
                "diverge" + (", with a method that estimates one." if name != "model" else ".")
            )
        return found

    def _settings(self) -> Settings:
        return self._problem.settings

    def _data(self) -> Data:
        return self._problem.data

    def _learned(self, member: int, physics: Any, network: str | None) -> Hybrid:
        return self.model(member)

    def _is_in(self, folder: RunFolder) -> bool:
        return False

    def _write(self, folder: RunFolder) -> None:
        _, document = set_up(folder, self._problem, self._notes)
        for index, (store, result) in enumerate(zip(self._stores, self._results, strict=True)):
            store.copy_to(FolderStore(folder, index))
            save_result(folder, self._problem, index, result)
        write_up(folder, document, self._whole)
        folder.forget_replaced()

    def _reported(self) -> Reported:
        from tfhybrid.reporting.run import Run as Reported

        document = run_document(self._problem.command, self._problem.settings, Path())
        run = Reported("run", plain(document | {"derived": self._whole.derived}), self.summary)
        if self._whole.diagnostics is not None:
            run.take_diagnostics(self._whole.diagnostics)
        run.take_analysis(self.analysis)
        return run

    def _where(self) -> str:
        return "in this error's `run`"

    def __repr__(self) -> str:
        summary = self._whole.summary
        facts = (summary["status"], f"verdict {summary['evidence']['verdict']}", "in memory")
        return f"<Run of {summary['command']} --method {summary['method']}: {', '.join(facts)}>"


class _NoFolder(InputError, AttributeError):
    """Also an `AttributeError`, so that `hasattr` and completion in an editor pass over it."""
