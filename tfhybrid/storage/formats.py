"""The version that every file of a run carries."""

from __future__ import annotations

import datetime
from pathlib import Path
from typing import Any

from tfhybrid.errors import InputError
from tfhybrid.version import __version__

FORMAT_VERSION = 2


def require_known_version(version: Any, path: Path, latest: int = FORMAT_VERSION) -> None:
    """Refuse a file from a later release."""
    if not isinstance(version, int) or version > latest:
        raise InputError(
            f"{path} has format version {version}, and this tfhybrid reads up to "
            f"{latest}. Upgrade tfhybrid."
        )


def provenance(title: str) -> dict[str, Any]:
    """The global attributes of a netCDF file."""
    return {
        "title": title,
        "source": f"tfhybrid {__version__}",
        "created": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "references": "Farchi, Bocquet, Laloyaux, Bonavita and Malartic (2021)",
        "format_version": FORMAT_VERSION,
    }
