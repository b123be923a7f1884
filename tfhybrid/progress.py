"""Telling the user how far the work has got. Everything goes to standard error."""

from __future__ import annotations

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import rich.console
import rich.progress

from tfhybrid.errors import InputError

SECONDS_BETWEEN_LINES = 10.0
OnWindow = Callable[[dict[str, Any]], object]


class Progress:
    """A bar on a terminal, and a line now and then anywhere else.

    `on_window` is the user's callback, which a method calls after each window if there is one.
    """

    def __init__(self, shown: bool = True, on_window: OnWindow | None = None) -> None:
        if not (on_window is None or callable(on_window)):
            raise InputError(f"`on_window` must be a function of one argument, not {on_window!r}.")
        self.shown, self.on_window = shown, on_window

    def say(self, text: str) -> None:
        """Print one line."""
        if self.shown:
            print(text, file=sys.stderr, flush=True)

    @contextlib.contextmanager
    def bar(self, label: str, total: int, done: int = 0) -> Iterator[Callable[[int], None]]:
        """A function to call with the number of things done."""
        console = rich.console.Console(stderr=True)
        if not (self.shown and console.is_terminal):
            yield self._lines(label, total, done)
            return
        columns = (
            rich.progress.TextColumn("{task.description}", markup=False),
            rich.progress.BarColumn(),
            rich.progress.MofNCompleteColumn(),
            rich.progress.TimeRemainingColumn(elapsed_when_finished=True),
        )
        with rich.progress.Progress(*columns, console=console, redirect_stdout=False) as bars:
            task = bars.add_task(label, total=total, completed=done)
            yield lambda count: bars.update(task, completed=count)

    def _lines(self, label: str, total: int, done: int) -> Callable[[int], None]:
        # The pace is taken from the first report on, since compiling comes before that.
        marks: list[tuple[float, int]] = []

        def advance(count: int) -> None:
            now = time.monotonic()
            wait = SECONDS_BETWEEN_LINES if len(marks) > 1 else 1.0
            if not marks or now - marks[-1][0] > wait or count >= total:
                marks.append((now, count))
                (began, first), left = marks[0], ""
                if first < count < total:
                    left = f", about {(total - count) * (now - began) / (count - first):.0f} s left"
                self.say(f"{label}: {count} of {total}{left}")

        return advance
