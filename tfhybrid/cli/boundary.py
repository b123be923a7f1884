"""Where errors, warnings and signals become one line and an exit status."""

from __future__ import annotations

import contextlib
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from typing import Any, NoReturn

import click

from tfhybrid.errors import ComputationError, HybridWarning, InputError
from tfhybrid.keywords import with_flags

_GO_ON = "A run that had started goes on with `tfhybrid resume DIR`."


class _Terminated(KeyboardInterrupt):
    """SIGTERM, handled like Ctrl-C."""


def _terminate(*_: Any) -> NoReturn:
    raise _Terminated


def _fail(message: str, status: int) -> NoReturn:
    click.echo(with_flags(message), err=True)
    sys.exit(status)


@contextlib.contextmanager
def guarded() -> Iterator[None]:
    """Run a command. With TFHYBRID_DEBUG set, tracebacks and libraries' warnings are shown."""
    if os.environ.get("TFHYBRID_DEBUG"):
        yield
        return
    shown: set[str] = set()

    def show(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
        if issubclass(category, HybridWarning) and str(message) not in shown:
            shown.add(str(message))
            click.echo(with_flags(f"Warning: {message}"), err=True)

    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, _terminate)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show
            yield
    except (click.ClickException, click.exceptions.Exit, click.Abort, BrokenPipeError):
        raise
    except InputError as error:
        _fail(f"Error: {error}", 2)
    except ComputationError as error:
        _fail(f"Error: {error}", 1)
    except KeyboardInterrupt as stop:
        _fail(f"Stopped. {_GO_ON}", 143 if isinstance(stop, _Terminated) else 130)
    except OSError as error:
        _fail(f"Error: {error}. Check the free space and the permissions. {_GO_ON}", 1)
    except MemoryError:
        _fail("Error: out of memory. Try fewer --workers, a shorter --window or less data.", 1)
    except Exception as error:
        reason = " ".join(str(error).strip().splitlines()[-1:])[:300]
        remedy = "Set TFHYBRID_DEBUG=1 to see where."
        _fail(f"Error: unexpected {type(error).__name__}: {reason}\n{remedy}", 1)
