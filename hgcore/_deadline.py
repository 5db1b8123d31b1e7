"""The time at which work in progress must stop. Long loops ask; whoever holds the budget sets it."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from hgcore._errors import ConvergenceError

# A slow core's speed in dense linear algebra. Too low a figure gives up early; too high a one overruns.
_OPERATIONS_PER_SECOND = 1e10

_end: ContextVar[float] = ContextVar("deadline", default=math.inf)


class OutOfTimeError(ConvergenceError):
    def __init__(self, message: str = "the time budget ended") -> None:
        super().__init__(message)


@contextmanager
def deadline(seconds: float) -> Iterator[None]:
    """Inside, `checkpoint` raises once that many seconds have passed, or an outer deadline has."""
    token = _end.set(min(_end.get(), time.monotonic() + seconds))
    try:
        yield
    finally:
        _end.reset(token)


def has_time_for(operations: float) -> bool:
    return time.monotonic() + operations / _OPERATIONS_PER_SECOND <= _end.get()


def checkpoint(operations: float = 0) -> None:
    """Before work that cannot be interrupted, pass the number of its floating-point operations."""
    if not has_time_for(operations):
        raise OutOfTimeError
