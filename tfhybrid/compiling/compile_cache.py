"""XLA's persistent cache of compiled programs.

TensorFlow runs the machine code in an entry without checking it, and fails a compilation whose
entry it cannot write. So it never sees the shared *store*. Each process gives it a private
*workspace* of links to the entries whose checksums hold, and copies new entries back if it can.
An entry's name holds a hash of the whole program, so an edited model never matches old code.
"""

from __future__ import annotations

import atexit
import contextlib
import hashlib
import os
import platform
import re
import shutil
import sys
import tempfile
import time
from pathlib import Path

import filelock
import google_crc32c
import platformdirs

from tfhybrid import backend

FORMAT_VERSION = 1
LARGEST_STORE = 256 * 2**20  # Bytes, over all versions and processors.
ROOM_TO_WRITE = 48 * 2**20  # With less than this, entries are read but not made.
_ENTRY = "xla_compile_cache"
_WORKSPACE = "tfhybrid-xla-"
_DIRECTORY_FLAG = "--tf_xla_persistent_cache_directory"
_READ_ONLY_FLAG = "--tf_xla_persistent_cache_read_only"
_INHERITED = re.compile(rf'{_DIRECTORY_FLAG}="[^"]*{_WORKSPACE}[^"]*" {_READ_ONLY_FLAG}=\w+')


class _Cache:
    """One process's workspace, and the store behind it."""

    def __init__(self, store: Path, workspace: Path) -> None:
        self.store, self.workspace = store, workspace
        self._owner = os.getpid()
        self._lock = filelock.FileLock(workspace / "lock", thread_local=False)
        self._lock.acquire()

    def fetch(self) -> None:
        """Link the sound entries into the workspace, and delete the damaged ones."""
        for stored in self.store.glob(f"{_ENTRY}*.pb.*"):
            with contextlib.suppress(OSError):
                if stored.suffix == ".part":
                    continue
                if stored.name == _stored_name(stored.stem, stored.read_bytes()):
                    self._link(stored)
                else:
                    stored.unlink()

    def _link(self, stored: Path) -> None:
        link = self.workspace / f"link-{os.getpid()}"
        link.unlink(missing_ok=True)
        try:
            link.symlink_to(stored)
        except OSError:  # Windows keeps symbolic links for administrators.
            link.hardlink_to(stored)
        link.replace(self.workspace / stored.stem)

    def own_entry(self, name: str) -> Path:
        return self.workspace / f"{_ENTRY}__program_{name}.pb"

    def publish(self) -> None:
        """Move new entries to the store."""
        for entry in self.workspace.glob(f"{_ENTRY}*.pb"):
            with contextlib.suppress(OSError):
                if not entry.is_symlink() and entry.stat().st_nlink == 1:
                    self._link(self._put(entry))
                    _trim(self.store.parent)

    def _put(self, entry: Path) -> Path:
        data = entry.read_bytes()
        stored = self.store / _stored_name(entry.name, data)
        part = self.store / f"{stored.name}.{self.workspace.name}.part"
        self.store.mkdir(0o700, parents=True, exist_ok=True)
        try:
            part.write_bytes(data)
            return part.replace(stored)
        finally:
            part.unlink(missing_ok=True)

    def close(self) -> None:
        if os.getpid() == self._owner:
            with contextlib.suppress(OSError):
                self.publish()
                self._lock.release()
            shutil.rmtree(self.workspace, ignore_errors=True)


_cache: _Cache | None = None


def enable() -> None:
    """Turn the cache on, if TensorFlow has not loaded yet. Never fails.

    TFHYBRID_CACHE names its folder, or is `off`. A cache set up in TF_XLA_FLAGS is left alone.
    """
    global _cache
    if _cache is not None or "tensorflow" in sys.modules:
        return
    flags = _INHERITED.sub("", os.environ.get("TF_XLA_FLAGS", "")).strip()
    if "TF_XLA_FLAGS" in os.environ:
        os.environ["TF_XLA_FLAGS"] = flags  # A parent's workspace goes when the parent does.
    if "--tf_xla_persistent_cache" in flags or (flags and not flags.startswith("--")):
        return
    with contextlib.suppress(OSError, RuntimeError):  # RuntimeError: there is no home folder.
        if (store := store_folder()) is None:
            return
        workspace = _make_workspace()
        _cache = _Cache(store, workspace)
        atexit.register(_cache.close)
        _cache.fetch()
        read_only = str(_room(workspace) < ROOM_TO_WRITE).lower()
        ours = f'{_DIRECTORY_FLAG}="{workspace.as_posix()}" {_READ_ONLY_FLAG}={read_only}'
        os.environ["TF_XLA_FLAGS"] = f"{flags} {ours}".strip()


def is_enabled() -> bool:
    """Whether this process has turned the cache on."""
    return _cache is not None


def publish() -> None:
    """Share what has been compiled so far, so that it outlives even a killed process."""
    if _cache is not None:
        with contextlib.suppress(OSError):
            _cache.publish()


def read(name: str) -> bytes | None:
    """An entry of our own, if there is one. It is checked, shared and trimmed like XLA's."""
    with contextlib.suppress(OSError):
        return None if _cache is None else _cache.own_entry(name).read_bytes()
    return None


def write(name: str, data: bytes) -> None:
    """Keep an entry of our own, if there is room."""
    if _cache is None:
        return
    with contextlib.suppress(OSError):
        if _room(_cache.workspace) >= ROOM_TO_WRITE + len(data):
            part = _cache.workspace / "part"
            part.write_bytes(data)
            part.replace(_cache.own_entry(name))


def caused(message: str) -> bool:
    """Whether an error of TensorFlow's names the cache."""
    return any(sign in message for sign in (_ENTRY, _WORKSPACE, "Serialized "))


def repair(message: str) -> bool:
    """Empty the workspace if it may be behind an error, and say whether a retry may work.

    An entry damaged since the start can fail with a message that does not name it.
    """
    if _cache is None or "tf2xla conversion failed" in message:  # That comes before any reading.
        return False
    with contextlib.suppress(OSError):
        for entry in _cache.workspace.glob(f"{_ENTRY}*"):
            entry.unlink()
    return True


def store_folder() -> Path | None:
    """The folder for this TensorFlow, these XLA options and this processor. None if off."""
    chosen = os.environ.get("TFHYBRID_CACHE", "")
    if chosen.lower() == "off":
        return None
    root = Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("tfhybrid")
    variables = ("XLA_FLAGS", "TF_XLA_FLAGS")
    options = [_INHERITED.sub("", os.environ.get(name, "")).split() for name in variables]
    digest = hashlib.sha256(repr((options, _processor())).encode()).hexdigest()[:16]
    return root.absolute() / f"xla{FORMAT_VERSION}-{backend.tensorflow_version()}-{digest}"


def _processor() -> list[str]:
    """What decides the instructions that XLA may use. Clusters share home folders."""
    try:
        with Path("/proc/cpuinfo").open() as file:
            first = file.read(16384).split("\n\n")[0]
    except OSError:
        return [platform.machine(), platform.processor(), platform.node()]
    wanted = ("model", "flags", "Features", "CPU part", "cpu family")
    return [platform.machine(), *(line for line in first.splitlines() if line.startswith(wanted))]


def _stored_name(name: str, data: bytes) -> str:
    return f"{name}.{google_crc32c.extend(google_crc32c.value(name.encode()), data):08x}"


def _trim(root: Path) -> None:
    """Delete the oldest entries beyond the size limit."""
    found = []
    for path in root.glob(f"xla*/{_ENTRY}*.pb.*"):
        with contextlib.suppress(OSError):
            status = path.stat()
            found.append((status.st_mtime, status.st_size, path))
    total = 0
    for _, size, path in sorted(found, reverse=True):
        total += size
        if total > LARGEST_STORE:
            path.unlink(missing_ok=True)


def _make_workspace() -> Path:
    """In memory if possible, where a disk that fills during the run cannot reach it."""
    memory = Path("/dev/shm")
    usable = os.access(memory, os.W_OK) and shutil.disk_usage(memory).free >= ROOM_TO_WRITE
    parent = memory if usable else Path(tempfile.gettempdir())
    if '"' in str(parent):
        raise OSError("XLA's flags cannot hold this path.")
    for old in parent.glob(f"{_WORKSPACE}*"):
        with contextlib.suppress(OSError):  # Including the lock's Timeout: its process is alive.
            if not old.is_symlink() and time.time() - old.stat().st_mtime > 3600:
                with filelock.FileLock(old / "lock", timeout=0):
                    shutil.rmtree(old)
    return Path(tempfile.mkdtemp(prefix=_WORKSPACE, dir=parent))


def _room(folder: Path) -> int:
    """The size of the largest file that this process could write there."""
    free = shutil.disk_usage(folder).free
    if sys.platform == "win32":
        return free
    import resource

    limit = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
    return free if limit == resource.RLIM_INFINITY else min(free, limit)
