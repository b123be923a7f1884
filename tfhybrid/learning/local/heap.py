"""Reuse of large arrays' memory, which glibc would otherwise hand back to the system each time."""

from __future__ import annotations

import contextlib
import ctypes
import platform
from collections.abc import Iterator

# The options of mallopt(3).
TRIM_THRESHOLD, MMAP_THRESHOLD, MMAP_MAX = -1, -3, -4
KEEPING = {MMAP_MAX: 0, TRIM_THRESHOLD: 2**31 - 1}
# Where glibc's own adjustment ends up in a process with large arrays. Setting any option stops it.
USUAL = {MMAP_MAX: 2**16, MMAP_THRESHOLD: 2**25, TRIM_THRESHOLD: 2**26}


@contextlib.contextmanager
def keeping_freed_memory(wanted: bool = True) -> Iterator[None]:
    """Keep freed memory in the process until the end, where the C library is glibc.

    An array of over 32 MB is otherwise mapped afresh, and faulted in page by page. At 36,000 sites
    that took over a third of the local form's time.
    """
    if not wanted or platform.libc_ver()[0] != "glibc":
        yield
        return
    library = ctypes.CDLL(None)
    for option in (USUAL | KEEPING).items():
        library.mallopt(*option)
    try:
        yield
    finally:
        for option in USUAL.items():
            library.mallopt(*option)
        library.malloc_trim(0)
