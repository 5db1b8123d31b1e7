"""The time and memory that an automatic choice of cutoff may spend, and the cutoffs that it tries."""

import math
import time
from collections.abc import Iterator

from hgcore._checks import available_memory, positive
from hgcore._errors import ConvergenceError

SECONDS = 100.0


class OutOfTimeError(ConvergenceError):
    pass


class Budget:
    def __init__(self, seconds: float = math.inf, gigabytes: float | None = None) -> None:
        self.seconds = seconds if seconds == math.inf else positive(seconds, "max_seconds")
        self.memory = available_memory() if gigabytes is None else 1e9 * positive(gigabytes, "max_memory")
        self._end = time.monotonic() + self.seconds

    @property
    def remaining(self) -> float:
        return self._end - time.monotonic()

    def check(self) -> None:
        if self.remaining < 0:
            raise OutOfTimeError(f"the time budget of {self.seconds:g} s ended")

    def share(self, part: float) -> "Budget":
        return Budget(max(self.remaining * part, 1e-3), self.memory / 1e9)


def rising_cutoffs(modes: int, first: int, last: int, step: int = 2) -> Iterator[int]:
    """Each about doubles the number of states, but adds at most half to the cutoff.

    A step of at least 2 keeps parity from hiding the change between two cutoffs.
    """
    cutoff = first
    while cutoff <= last:
        yield cutoff
        cutoff += max(step, 2 * round(min(0.5 * cutoff, (cutoff + modes / 2) * (2 ** (1 / modes) - 1)) / 2))
