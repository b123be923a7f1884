"""From the bytes of a text file to its lines."""

from __future__ import annotations

import codecs
import re

from tfhybrid.errors import InputError, warn

# The UTF-32 marks come first because one of them starts with a UTF-16 mark.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1f]")
# Only the bytes that are not UTF-8 are read as Windows-1252, since edited files mix the two.
_WINDOWS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_NOT_TEXT = "it is not a text table, nor xlsx, netCDF, NumPy, MATLAB or Parquet."


def decode_lines(data: bytes, encoding: str | None, source: str) -> list[str]:
    """The lines of a file, whatever its encoding and line ends."""
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    known = marked or encoding or _wide_encoding(data[:4096])
    guessed = False
    try:
        text = data.decode(known or "utf-8")
    except UnicodeError as error:
        if known:
            raise InputError(
                f"it is not valid {known} text ({error}). Save it again, or check `encoding=`."
            ) from None
        text, guessed = data.decode(errors="surrogateescape").translate(_WINDOWS), True
    text = text.rstrip("\x1a")  # DOS ended files with this.
    if _CONTROL.search(text, 0, 65536):
        raise InputError(f"{_NOT_TEXT} If it is text, give its `encoding=`.")
    if "\x00" in text:  # pandas would end the cell there.
        line = text.count("\n", 0, text.index("\x00")) + 1
        raise InputError(f"line {line} holds a zero byte: the file is damaged. Copy it again.")
    if guessed:
        warn(
            f"{source} is not UTF-8 and was read as Windows-1252. If its names look wrong, give "
            "`encoding=`."
        )
    text = text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n")
    return text.replace("\r", "\n").split("\n")


def _wide_encoding(start: bytes) -> str | None:
    """UTF-16 or UTF-32 with no mark, known by where the zero bytes of its digits fall."""
    zeros = tuple(start[i::4].count(0) > len(start) / 8 for i in range(4))
    return {
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
    }.get(zeros)  # type: ignore[arg-type]
