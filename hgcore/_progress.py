"""A progress bar on standard error, shown only on a terminal and only once work proves long."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_DELAY = 0.5
_display: Any = None


def _start_display() -> Any:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn()
    display = Progress(
        *columns, TimeElapsedColumn(), console=Console(stderr=True), transient=True, redirect_stdout=False
    )
    display.start()
    return display


@contextmanager
def progress(label: str, total: float | None = None) -> Iterator[Callable[..., None]]:
    """Yields `advance(amount=1, note="")`. Nested bars share one display."""
    global _display
    visible = sys.stderr is not None and sys.stderr.isatty()
    start, done, task = time.monotonic(), 0.0, None

    def advance(amount: float = 1, note: str = "") -> None:
        global _display
        nonlocal done, task
        done += amount
        if visible and time.monotonic() - start >= _DELAY:
            _display = _display or _start_display()
            task = _display.add_task(label, total=total) if task is None else task
            _display.update(task, completed=done, description=f"{label} {note}".strip())

    try:
        yield advance
    finally:
        if task is not None:
            _display.remove_task(task)
            if not _display.tasks:
                _display.stop()
                _display = None
