"""Libraries that only some formats need, and their ways of failing."""

from __future__ import annotations

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tfhybrid.errors import InputError


def library(module: str, what: str) -> Any:
    """Import a module, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise InputError(f"it is {what}, which needs {package}: `pip install {package}`.") from None


@contextmanager
def damage_reported(what: str) -> Iterator[None]:
    """Libraries pass on whatever their parsers raise. Here it all means a damaged file."""
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:
        reason = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(f"{what} is cut short or damaged ({reason}). Save it again.") from None
