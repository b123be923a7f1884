"""A finished member's `Result` in the run folder. Reading it needs no TensorFlow."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import xarray as xr

from tfhybrid.errors import InputError
from tfhybrid.methods.base import Result
from tfhybrid.problem.setup import Setup
from tfhybrid.storage.analysis_file import is_readable
from tfhybrid.storage.checkpoints import Checkpoint, RecordFile
from tfhybrid.storage.posterior_file import write_posterior
from tfhybrid.storage.run_folder import RunFolder, plain
from tfhybrid.storage.saved_models import read_config, save_model
from tfhybrid.storage.series_file import write_dataset
from tfhybrid.storage.stores import FolderStore

# A result's plain values, with what is needed to find its files again.
Entry = dict[str, Any]
_FIELDS = ("status", "message", "scores", "parameters", "warnings", "derived")
_PLACES = ("member", "times", "files", "records", "records_file", "format_version")


def save_result(folder: RunFolder, problem: Setup, index: int, result: Result) -> Entry:
    """Write a member's files, and last the checkpoint that says that it has finished."""
    entry = result.summary | {name: getattr(result, name) for name in _FIELDS}
    files = []
    if result.status == "diverged":
        entry["message"] += _withdraw_model(folder, index)
    if result.posterior is not None:
        write_posterior(result.posterior, folder.posterior(index))
        files.append(folder.posterior(index))
    if result.model is not None:
        save_model(result.model, folder.model(index))
        files.append(folder.model(index))
    for name in ("analysis", "diagnostics"):
        if isinstance(dataset := getattr(result, name), xr.Dataset):
            files.append(_dataset_file(folder, index, name))
            write_dataset(dataset, files[-1])
    if isinstance(result.analysis, RecordFile):
        entry |= {"records": result.analysis.mark(), "records_file": result.analysis.path.name}
    entry["files"] = [path.relative_to(folder.path).as_posix() for path in files]
    entry = plain(entry | {"member": index, "times": len(problem.data.observations.times)})
    # Unlike the summary, a checkpoint keeps infinite scores.
    entry["scores"] = {name: float(value) for name, value in result.scores.items()}
    FolderStore(folder, index).save("result", Checkpoint(entry, {}))
    return entry


def finished_member(folder: RunFolder, index: int, times: int) -> Entry | None:
    """A member's entry, if it has been through all `times` and its files are sound."""
    for entry, _ in FolderStore(folder, index).load("result"):
        if (
            entry["times"] == times
            and all(_is_sound(folder.path / name) for name in entry["files"])
            and ("records" not in entry or _records(folder, entry).is_intact())
        ):
            return entry
    return None


def load_result(folder: RunFolder, entry: Entry) -> Result:
    """Undo `save_result`, but for the model and the posterior, which stay in their files."""

    def dataset(name: str) -> Any:
        path = _dataset_file(folder, entry["member"], name)
        listed = path.relative_to(folder.path).as_posix() in entry["files"]
        return xr.load_dataset(path, engine="netcdf4", decode_timedelta=False) if listed else None

    return Result(
        _records(folder, entry) if "records" in entry else dataset("analysis"),
        diagnostics=dataset("diagnostics"),
        summary={key: value for key, value in entry.items() if key not in _FIELDS + _PLACES},
        **{name: entry[name] for name in _FIELDS},
    )


def _records(folder: RunFolder, entry: Entry) -> RecordFile:
    store = FolderStore(folder, entry["member"])
    return store.records(Path(entry["records_file"]).stem, entry["records"])


def _dataset_file(folder: RunFolder, index: int, name: str) -> Path:
    return folder.stage(index, name).with_suffix(".nc")


def _withdraw_model(folder: RunFolder, index: int) -> str:
    """A model from before newer data must not pass for their result. Says where it went."""
    folder.posterior(index).unlink(missing_ok=True)
    kept = folder.stage(index, "before-divergence").with_suffix(".keras")
    if folder.model(index).exists():
        folder.model(index).replace(kept)
    where = kept.relative_to(folder.path).as_posix()
    return f" The model from before the newer data is {where}." if kept.exists() else ""


def _is_sound(path: Path) -> bool:
    if path.suffix == ".nc":
        return is_readable(path)
    try:
        read_config(path)
    except InputError:
        return False
    return True
