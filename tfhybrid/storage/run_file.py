"""Run files: settings as TOML. A relative path in one is relative to the file itself."""

from __future__ import annotations

import contextlib
import datetime
import os
import platform
import re
import tomllib
from collections.abc import Callable, Mapping
from importlib import metadata
from pathlib import Path, PurePath, PurePosixPath
from typing import Any

import numpy as np
import tomli_w

from tfhybrid.errors import InputError
from tfhybrid.settings import FROM_PYTHON, LEARN_ONLY, OPTIONS, ReadingSettings, Settings, Time
from tfhybrid.storage.atomic import write_bytes
from tfhybrid.storage.formats import FORMAT_VERSION, require_known_version

_RECORDS = ("format_version", "command", "derived", "versions")
_PACKAGES = ("tfhybrid", "tensorflow", "tensorflow-probability", "keras", "numpy")
_SYNTAX = 'Write each setting as name = 0.5 or name = "text", with plain quotes and spaces.'
_BACKSLASHES = "Put a path with backslashes in single quotes, or write it with /."


def read_document(path: Path) -> dict[str, Any]:
    """Parse a run file. Its settings are not yet checked, and its paths not resolved."""
    text = _read_text(path)
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip()[:100] if place else ""
        remedy = _BACKSLASHES if "\\" in line else _SYNTAX
        shown = f"\n    {line.encode('ascii', 'namereplace').decode()}\n" if line else " "
        raise InputError(f"{path} is not valid TOML: {error}.{shown}{remedy}") from None
    require_known_version(document.get("format_version", FORMAT_VERSION), path)
    return document


def _read_text(path: Path) -> str:
    try:
        data = path.read_bytes()
        utf16 = data.startswith((b"\xff\xfe", b"\xfe\xff"))
        return re.sub(r"\r\n?", "\n", data.decode("utf-16" if utf16 else "utf-8-sig"))
    except OSError as error:
        raise InputError(
            f"Cannot read the run file {path}: {error.strerror}. Check the path."
        ) from None
    except UnicodeDecodeError as error:
        line = error.object[: error.start].count(b"\n") + 1
        raise InputError(f"Line {line} of {path} is not UTF-8. Save the file as UTF-8.") from None


def read_run_file(
    path: str | os.PathLike[str], document: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """The settings in a run file, with absolute paths. `document` saves reading it again."""
    document = read_document(Path(path)) if document is None else document
    home = Path(path).absolute().parent

    def locate(text: str) -> Path:
        return home / os.path.expanduser(text)  # noqa: PTH111  Path's raises for a name like ~1.csv.

    values: dict[str, Any] = {}
    for key in (key for key in document if key not in _RECORDS):
        name = key.replace("-", "_")
        if name in values:
            raise InputError(f"{path} gives `{name}` twice. Keep one.")
        if fault := _fault(name, document[key]):
            raise InputError(f"`{key}` in {path} {fault}")
        values[name] = _relocated(name, document[key], locate)
    return values


def _kind(name: str) -> Any:
    return OPTIONS[name].kind if name in OPTIONS else "path" if name == "out" else None


def _fault(name: str, value: Any) -> str | None:
    """What is wrong with the type of a value, if anything. `Settings` takes any object."""
    kind = _kind(name)
    if isinstance(value, dict) and kind is not dict:
        return "is a table, which it cannot be. Put plain settings above any [heading]."
    if isinstance(value, datetime.date | datetime.time) and kind is not Time:
        return "is a date or a time, which it cannot be. Put it in quotes if it is a name."
    if not isinstance(kind, str) or (kind == "amount" and type(value) in (int, float, list)):
        return None
    if not isinstance(value, str) or not value.strip():
        wanted = {"path": "a path", "code": "a name", "amount": "a number, or a path"}[kind]
        return f"is {value!r}. Give {wanted} in quotes, or leave the line out."
    if re.search(r"[\x00-\x1f]", value):
        return f"holds a control character. {_BACKSLASHES}"
    return None


def run_document(command: str, settings: Settings, home: Path) -> dict[str, Any]:
    """The run file for the folder `home`: every setting that has a value, and the versions."""
    document: dict[str, Any] = {"format_version": FORMAT_VERSION, "command": command}
    for name in OPTIONS:
        value = getattr(settings, name)
        if value is not None and (command == "learn" or name not in LEARN_ONLY):
            document[name] = _as_written(name, value, home)
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return document | {"derived": {}, "versions": versions}


def update_run_file(path: Path, document: dict[str, Any], changes: Mapping[str, Any]) -> None:
    """Change some settings in a run file's `document`, and write it."""
    document |= {name: _as_written(name, value, path.parent) for name, value in changes.items()}
    write_document(path, document)


def fixed_settings(document: Mapping[str, Any]) -> dict[str, str]:
    """As text, the settings of a run file that checkpoints depend on. Files and code may move."""
    return {
        name: repr(document.get(name))
        for name, option in OPTIONS.items()
        if name not in (*ReadingSettings.names(), "workers", "scheduler")
        and (option.is_plain(document.get(name)) or isinstance(document.get(name), list))
    }


def with_absolute_paths(settings: Settings) -> Settings:
    """The same settings, which name the same files from any working directory."""
    values = {name: getattr(settings, name) for name in OPTIONS}
    moved = {k: _relocated(k, v, lambda text: Path(text).absolute()) for k, v in values.items()}
    return settings.but(**moved)


def write_document(path: Path, document: dict[str, Any]) -> None:
    """Write a run file, atomically."""
    write_bytes(path, tomli_w.dumps(document).encode())


def _as_written(name: str, value: Any, home: Path) -> Any:
    if OPTIONS[name].kind == "amount" and isinstance(value, list | tuple):
        return [float(item) for item in value] if np.ndim(value) == 1 else FROM_PYTHON
    if isinstance(OPTIONS[name].kind, str) and not isinstance(value, str | float | os.PathLike):
        return FROM_PYTHON
    if isinstance(value, tuple):
        return list(value)
    return _relocated(name, value, lambda text: _seen_from(home, text))


def _seen_from(folder: Path, text: str) -> PurePath:
    """A path to store: relative if it is inside the folder, so that the folder can be moved."""
    path, folder = Path(text).resolve(), folder.resolve()
    return PurePosixPath(*path.relative_to(folder).parts) if path.is_relative_to(folder) else path


def _relocated(name: str, value: Any, move: Callable[[str], PurePath]) -> Any:
    """`value` with the file that it names, if any, passed through `move`."""
    kind = _kind(name)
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
