"""What a finished member leaves in the run folder. Reading it needs no TensorFlow."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from tfhybrid.errors import InputError
from tfhybrid.storage.analysis_file import is_readable
from tfhybrid.storage.checkpoints import RecordFile, load_checkpoints
from tfhybrid.storage.run_folder import RunFolder
from tfhybrid.storage.saved_models import read_config

# A member's part of the summary, with what is needed to find its files again.
Entry = dict[str, Any]


def finished_member(folder: RunFolder, index: int, times: int) -> Entry | None:
    """A member's entry, if it has been through all `times` and its files are sound."""
    for checkpoint in load_checkpoints(folder.stage(index, "result")):
        entry = checkpoint.facts
        if (
            entry["times"] == times
            and all(_is_sound(folder.path / name) for name in entry["files"])
            and records_of(folder, entry).is_intact()
        ):
            return entry
    return None


def records_of(folder: RunFolder, entry: Entry) -> RecordFile:
    """The member's last records."""
    path = folder.stage(entry["member"], "result").with_name(entry["records_file"])
    return RecordFile(path, entry["records"])


def _is_sound(path: Path) -> bool:
    if path.suffix == ".nc":
        return is_readable(path)
    try:
        read_config(path)
    except InputError:
        return False
    return True
