"""Run files: settings as TOML. A relative path in one is relative to the file itself."""

from __future__ import annotations

import contextlib
import os
import platform
import tomllib
from collections.abc import Callable, Mapping
from importlib import metadata
from pathlib import Path, PurePath, PurePosixPath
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
    path: Path,
    command: str,
    settings: Settings,
    derived: Mapping[str, Any],
    home: Path | None = None,
) -> None:
    """Write every setting that has a value, what was derived from the data, and the versions.

    `home` is the folder that the file will be moved to, if any.
    """
    document: dict[str, Any] = {"format_version": FORMAT_VERSION, "command": command}
    for name, option in OPTIONS.items():
        value = getattr(settings, name)
        # `assimilate` takes these two for a trained model that needs them.
        unused = option.group == "learning" and name not in ("network", "predictors")
        if value is not None and (command == "learn" or not unused):
            document[name] = _as_written(name, value, home or path.parent)
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    _write(path, document | {"derived": derived, "versions": versions})


def update_run_file(
    path: Path, changes: Mapping[str, Any], derived: Mapping[str, Any] | None = None
) -> None:
    """Change some settings of a run file, or what was derived, and leave the rest as it is."""
    document = read_document(path)
    document |= {name: _as_written(name, value, path.parent) for name, value in changes.items()}
    _write(path, document | ({} if derived is None else {"derived": derived}))


def fixed_settings(path: Path) -> dict[str, str]:
    """As text, the settings of a run file that checkpoints depend on. Files and code may move."""
    document = read_document(path)
    return {
        name: repr(document.get(name))
        for name, option in OPTIONS.items()
        if option.group != "reading"
        and name not in ("workers", "scheduler")
        and not (isinstance(option.kind, str) and isinstance(document.get(name, ""), str))
    }


def _write(path: Path, document: dict[str, Any]) -> None:
    with replacing(path) as temporary:
        temporary.write_text(tomli_w.dumps(document), encoding="utf-8")


def _as_written(name: str, value: Any, home: Path) -> Any:
    if isinstance(OPTIONS[name].kind, str) and not isinstance(value, str | float | os.PathLike):
        return FROM_PYTHON
    return _relocated(name, value, lambda text: _seen_from(home, text))


def _seen_from(folder: Path, text: str) -> PurePath:
    """Relative for a file inside the folder, so that the folder can be moved."""
    path, folder = Path(text).resolve(), folder.resolve()
    return PurePosixPath(*path.relative_to(folder).parts) if path.is_relative_to(folder) else path


def _relocated(name: str, value: Any, move: Callable[[str], PurePath]) -> Any:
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
