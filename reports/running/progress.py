"""The progress display, on standard error."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console

from reports.results.entries import Entry
from reports.results.terminal import progress, progress_line
from reports.running.runner import Watcher

SECONDS_BETWEEN_LOG_LINES = 5.0


@contextmanager
def showing_progress(quiet: bool) -> Iterator[Watcher | None]:
    """A terminal gets a live table. A log gets a line for each finished candidate, and now and then the bounds."""
    console = Console(stderr=True)
    if not console.is_terminal:
        yield None if quiet else _Log(console)
        return
    from rich.live import Live

    with Live(console=console, transient=True, auto_refresh=False) as live:
        yield lambda finished, running, total: live.update(progress(len(finished), total, running), refresh=True)


class _Log:
    def __init__(self, console: Console) -> None:
        self.console, self.shown, self.last = console, 0, time.monotonic()

    def __call__(self, finished: list[Entry], running: list[Entry], total: int) -> None:
        overdue = time.monotonic() > self.last + SECONDS_BETWEEN_LOG_LINES
        for entry in finished[self.shown :] + running * overdue:
            self.console.print(f"{len(finished)}/{total}", progress_line(entry), soft_wrap=True, highlight=False)
            self.last = time.monotonic()
        self.shown = len(finished)
