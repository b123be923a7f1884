"""Compressed tables and zip archives."""

from __future__ import annotations

import bz2
import gzip
import lzma
import re
import zipfile
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import IO, Any

from tfhybrid.errors import InputError
from tfhybrid.reading.common import names
from tfhybrid.reading.common.limits import unpacked_limit
from tfhybrid.reading.formats.optional import damage_reported

_PACKED: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh9": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
COMPRESSED = tuple(_PACKED)
_ABOUT = re.compile(r"read_?me|licen[cs]e|meta_?dat|citation|\.(pdf|html?|xml|md|json)$", re.I)


def decompress(path: Path, start: bytes) -> bytes:
    """The content of a gzip, bzip2 or xz file."""
    opener = next(opener for magic, opener in _PACKED.items() if start.startswith(magic))
    with damage_reported("the compressed file"), opener(path) as stream:
        return _read(stream, path)


def zip_entries(path: Path) -> list[str]:
    """The names of an archive's files, without those that systems add."""
    with damage_reported("the workbook, .npz file or zip archive"), zipfile.ZipFile(path) as zipped:
        entries = [entry.filename for entry in zipped.infolist() if not entry.is_dir()]
    return [x for x in entries if not PurePosixPath(x).name.startswith((".DS_Store", "._"))]


def unzip_table(path: Path, entries: list[str], wanted: str | None) -> bytes:
    """The one file of an archive that is not about the others, or the one that `sheet` names."""
    if "mimetype" in entries or "[Content_Types].xml" in entries:
        raise InputError("it is a document, but no xlsx workbook. Save the table as .xlsx or CSV.")
    if any(entry.endswith(("zarr.json", ".zarray")) for entry in entries):
        raise InputError("it is a zipped Zarr store. Unpack it, and give the folder.")
    if wanted is not None:
        short = [PurePosixPath(entry).name for entry in entries]
        titles = short if names.matches(wanted, short) else entries
        tables = [entries[names.find(wanted, titles, "`sheet=`", by_number=True)]]
    else:
        tables = [entry for entry in entries if not _ABOUT.search(entry)] or entries
    if len(tables) != 1:
        raise InputError(
            f"the zip archive holds {names.listing(tables) or 'no file'}. Choose one table with "
            "`sheet=`, or unpack it."
        )
    with damage_reported("the zip archive"), zipfile.ZipFile(path) as zipped:
        if zipped.getinfo(tables[0]).flag_bits & 1:
            raise InputError("the zip archive has a password. Unpack it first.")
        with zipped.open(tables[0]) as stream:
            return _read(stream, path)


def _read(stream: IO[bytes], path: Path) -> bytes:
    limit, data = unpacked_limit(path.stat().st_size), bytearray()
    while len(data) <= limit and (chunk := stream.read(1 << 20)):
        data += chunk
    if len(data) > limit:
        raise InputError(f"it unpacks to over the limit of {limit:,} bytes. Unpack it first.")
    return bytes(data)
