"""Going on with a run: what may change, and how newer data enter its folder."""

from __future__ import annotations

import dataclasses
import functools
import shutil
import time
from typing import Any

import numpy as np

from tfhybrid.errors import InputError
from tfhybrid.methods.choice import reopen
from tfhybrid.problem.columns import column_labels, other_columns, take_columns
from tfhybrid.problem.data import STATES_FIRST, Data, read_companion, read_data, read_inputs
from tfhybrid.problem.preparation import CODE, merge_settings
from tfhybrid.progress import Progress
from tfhybrid.running.completion import complete
from tfhybrid.running.newer_data import append_newer, read_newer
from tfhybrid.running.results import noted_warnings
from tfhybrid.running.run import Run
from tfhybrid.series import Series
from tfhybrid.settings import FROM_PYTHON, ReadingSettings, Settings, Sources, flag
from tfhybrid.storage.checkpoints import load_checkpoints
from tfhybrid.storage.run_file import (
    fixed_settings,
    names_a_file,
    read_document,
    read_run_file,
    update_run_file,
)
from tfhybrid.storage.run_folder import RunFolder

_COMPANIONS = ("truth", "predictors", "inputs")
_WHERE = ("workers", "scheduler")
_START_AGAIN = "Start a new one, from its model.keras if you want to keep what it has learned."


def go_on(folder: RunFolder, observations: Any, given: dict[str, Any], progress: Progress) -> Run:
    """Check what is given against the run, add the newer data, and finish."""
    began = time.perf_counter()
    folder.require_run(or_set_up=True)
    with noted_warnings() as notes, folder.locked():
        folder.require_known_formats()
        document, data = read_document(folder.run_file), Data.restore(folder)
        stored = read_run_file(folder.run_file, document)
        for start in load_checkpoints(folder.start):
            _require_unedited(folder, start.facts["settings"], fixed_settings(document))
            notes += start.facts["warnings"]
            break
        changes = _changes(merge_settings(stored), given, "operator" in data.arrays)
        settings = merge_settings(stored, changes)
        sources = {"observations": observations} | {name: given.get(name) for name in _COMPANIONS}
        longer = _longer_series(data, merge_settings(stored, given), sources, progress)
        moved = {k: v for k, v in changes.items() if k in CODE and isinstance(v, str)}
        if longer or moved:
            problem = reopen(document["command"], settings, dataclasses.replace(data, **longer))  # type: ignore[arg-type]
            problem.method.try_out(problem)
            del problem
        if moved:
            update_run_file(folder.run_file, document, moved)
        if longer:
            _store(folder, document, data, longer)
        del data, longer
        return complete(folder, document, settings, progress, notes, began)


def _require_unedited(folder: RunFolder, first: dict[str, Any], now: dict[str, Any]) -> None:
    for name in (name for name in first if now.get(name) != first[name]):
        raise InputError(
            f"`{name}` in {folder.run_file} has been edited since the run started. Put it back, "
            "or give that file to --config with another --out."
        )


def _changes(stored: Settings, given: dict[str, Any], has_matrix: bool) -> dict[str, Any]:
    """The given settings that may change on resuming. Any other change is refused."""
    checked, changes = Settings.of({"window": stored.window} | given), {}
    for name in given:
        old, new = getattr(stored, name), getattr(checked, name)
        if name in _WHERE or (name in CODE and _stands_in(name, old, new, has_matrix)):
            changes[name] = new
        elif name in _COMPANIONS or (name in ReadingSettings.names() and name != "time_unit"):
            continue
        elif type(old) is not type(new) or old != new:
            raise InputError(f"{flag(name)} cannot change in the middle of a run. {_START_AGAIN}")
    return changes


def _stands_in(name: str, old: Any, new: Any, has_matrix: bool) -> bool:
    """Whether `new` may replace `old` on resuming, as the user's own code that has moved."""

    def is_own(spec: Any) -> bool:
        if not isinstance(spec, str):
            return spec is not None and not names_a_file(spec)
        return spec == FROM_PYTHON or (":" in spec and not names_a_file(spec))

    return is_own(old) and is_own(new) and not (name == "operator" and has_matrix)


def _longer_series(
    data: Data, settings: Settings, sources: dict[str, Any], progress: Progress
) -> dict[str, Series]:
    """Each series that the sources add something to."""
    if sources["predictors"] is not None and data.predictors is None:
        raise InputError("This run's network reads no predictors. Drop --predictors.")
    longer = {}
    # Inputs that came beside the observations, and not as their columns, come so again.
    beside = sources["inputs"] is None and settings.inputs is None and data.inputs is not None
    sources = sources | ({"inputs": sources["observations"]} if beside else {})
    for name, source in sources.items():
        if source is None:
            continue
        read = functools.partial(_read, name, source, settings.snapshots)
        if beside and name == "inputs":
            read = functools.partial(_inputs_beside, data.observations, source)
        if (old := getattr(data, name)) is None:
            longer[name] = read(settings.sources)
            continue
        newer, interval = read_newer(read, settings.sources)
        if name == "observations" and data.inputs is not None:
            # The run keeps these apart from its observations.
            apart = set(column_labels(data.inputs)) - set(column_labels(old))
            newer = take_columns(newer, other_columns(newer, sorted(apart)))
        joined = append_newer(old, newer, settings.dt or 1.0, interval)
        added = len(joined.times) - len(old.times)
        if name == "observations":
            progress.say(f"Read {newer.source}: {added} of its {len(newer.times)} times are new.")
        if added:
            longer[name] = joined
    return longer


def _read(name: str, source: Any, snapshots: bool, settings: Sources) -> Any:
    if name != "observations":
        return read_companion(settings, name, source)
    return read_data(settings, source, STATES_FIRST if snapshots else ("observations",))


def _inputs_beside(observations: Series, source: Any, settings: Sources) -> Series:
    if (inputs := read_inputs(settings, source, observations)) is None:
        raise InputError("The newer observations lack the model's inputs. Give them with --inputs.")
    return inputs


def _store(folder: RunFolder, document: dict[str, Any], old: Data, longer: dict[str, Any]) -> None:
    """Store the longer series, in an order that leaves a run to resume wherever it stops."""
    folder.mark_running()
    for result in folder.checkpoints.glob("member-*/result*.npz"):
        result.unlink()
    if any(_was_extrapolated(old, name) for name in {"predictors", "inputs"} & set(longer)):
        for member in folder.checkpoints.glob("member-*"):
            shutil.rmtree(member)
    # From now on only the folder's copies hold all the data.
    copies = {name: folder.series(name) for name in longer}
    update_run_file(folder.run_file, document, {k: v for k, v in copies.items() if v.exists()})
    dataclasses.replace(old, **longer).store(folder, only=longer)
    update_run_file(folder.run_file, document, copies)


def _was_extrapolated(data: Data, name: str) -> bool:
    """Whether any window ran past a series' last value, so that later ones change its past."""
    if (series := getattr(data, name)) is None:
        return True
    later = series.values[0, series.times >= data.observations.times[-1] - 1e-9]
    return bool(np.isnan(later).all(0).any())
