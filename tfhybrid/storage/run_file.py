"""Run files: settings as TOML. A relative path in one is relative to the file itself."""

from __future__ import annotations

import contextlib
import os
import platform
import tomllib
from collections.abc import Callable, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import tomli_w

from tfhybrid.errors import InputError
from tfhybrid.settings import OPTIONS, Settings
from tfhybrid.storage.atomic import replacing
from tfhybrid.storage.formats import FORMAT_VERSION, require_known_version

FROM_PYTHON = "<Python object>"
_RECORDS = ("format_version", "command", "derived", "versions")
_PACKAGES = ("tfhybrid", "tensorflow", "tensorflow-probability", "keras", "numpy")


def read_document(path: Path) -> dict[str, Any]:
    """A run file as it stands."""
    try:
        data = path.read_bytes()
        utf16 = data.startswith((b"\xff\xfe", b"\xfe\xff"))
        document = tomllib.loads(data.decode("utf-16" if utf16 else "utf-8-sig"))
    except OSError as error:
        raise InputError(
            f"Cannot read the run file {path}: {error.strerror}. Check the path."
        ) from None
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML in UTF-8: {error}. Correct it.") from None
    require_known_version(document.get("format_version", FORMAT_VERSION), path)
    return document


def read_run_file(path: str | Path) -> dict[str, Any]:
    """The settings in a run file, with absolute paths."""
    document, home = read_document(Path(path)), Path(path).absolute().parent
    values = {key.replace("-", "_"): v for key, v in document.items() if key not in _RECORDS}
    return {key: _relocated(key, value, home.joinpath) for key, value in values.items()}


def write_run_file(
    path: Path, command: str, settings: Settings, derived: Mapping[str, Any]
) -> None:
    """Write every setting that has a value, what was derived from the data, and the versions."""
    document: dict[str, Any] = {"format_version": FORMAT_VERSION, "command": command}
    for name in OPTIONS:
        value = getattr(settings, name)
        if value is None or (OPTIONS[name].group == "learning" and command != "learn"):
            continue
        if isinstance(OPTIONS[name].kind, str) and not isinstance(value, str | float | os.PathLike):
            value = FROM_PYTHON
        document[name] = _relocated(name, value, lambda text: _seen_from(path.parent, text))
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    with replacing(path) as temporary:
        text = tomli_w.dumps(document | {"derived": derived, "versions": versions})
        temporary.write_text(text, encoding="utf-8")


def _seen_from(folder: Path, text: str) -> Path:
    """Relative for a file inside the folder, so that the folder can be moved."""
    path, folder = Path(text).resolve(), folder.resolve()
    return path.relative_to(folder) if path.is_relative_to(folder) else path


def _relocated(name: str, value: Any, move: Callable[[str], Path]) -> Any:
    """`value` with the file that it names, if any, passed through `move`."""
    kind = OPTIONS[name].kind if name in OPTIONS else "path" if name == "out" else None
    if (
        not isinstance(kind, str)
        or not isinstance(value, str | os.PathLike)
        or value == FROM_PYTHON
    ):
        return value
    text = os.fspath(value)
    where, colon, attribute = text.rpartition(":")
    if kind == "code" and colon and where.lower().endswith(".py"):
        return f"{move(where)}:{attribute}"
    if kind == "code" and not names_a_file(text):
        return text
    with contextlib.suppress(ValueError):
        return float(text) if kind == "amount" else str(move(text))
    return str(move(text))


def names_a_file(spec: Any) -> bool:
    """Whether a model or an operator is given as a data file or folder, and not as a name."""
    if not isinstance(spec, str):
        return isinstance(spec, os.PathLike)
    where, _, attribute = spec.rpartition(":")
    if where and attribute.replace(".", "").isidentifier():
        return False
    return any(mark in spec for mark in "./\\") and not spec.lower().endswith(".py")
