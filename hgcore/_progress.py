"""A progress bar on standard error, shown only on a terminal and only once work proves long."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_DELAY = 0.5  # seconds before a bar appears, so that quick work does not flicker
_lock = threading.Lock()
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
    done = 0.0
    text = label
    task = None

    def appear() -> None:
        global _display
        nonlocal task
        with _lock:
            _display = _display or _start_display()
            task = _display.add_task(text, total=total, completed=done)

    def advance(amount: float = 1, note: str = "") -> None:
        nonlocal done, text
        done += amount
        text = f"{label} {note}".strip()
        if task is not None:
            _display.update(task, completed=done, description=text)

    # A timer shows the bar, since the first step may be the long one.
    timer = threading.Timer(_DELAY, appear)
    if sys.stderr is not None and sys.stderr.isatty():
        timer.start()
    try:
        yield advance
    finally:
        timer.cancel()
        if timer.is_alive():
            timer.join()
        if task is not None:
            with _lock:
                _display.remove_task(task)
                if not _display.tasks:
                    _display.stop()
                    _display = None
