"""The time and memory that an automatic choice of cutoff may spend, and the cutoffs that it tries."""

import math
import time
from collections.abc import Iterator

from hgcore._checks import available_memory, positive

SECONDS = 100.0
# What placing the first frame may take. The rest is kept so that there is a solution to report.
_PLACING_SHARE = 0.4


class Budget:
    def __init__(self, seconds: float = math.inf, gigabytes: float | None = None) -> None:
        unlimited = isinstance(seconds, float) and seconds == math.inf
        self.seconds = seconds if unlimited else positive(seconds, "max_seconds")
        self.memory = available_memory() if gigabytes is None else 1e9 * positive(gigabytes, "max_memory")
        self._end = time.monotonic() + self.seconds

    @property
    def remaining(self) -> float:
        return self._end - time.monotonic()

    @property
    def must_start(self) -> bool:
        """Whether a search that comes before the first level has had its share of the time."""
        return self.remaining < (1 - _PLACING_SHARE) * self.seconds


def rising_cutoffs(modes: int, first: int, last: int, step: int = 2) -> Iterator[int]:
    """Each about doubles the number of states, but adds at most half to the cutoff.

    A step of at least 2 keeps parity from hiding the change between two cutoffs.
    """
    cutoff = first
    while cutoff <= last:
        yield cutoff
        doubling = (cutoff + modes / 2) * (2 ** (1 / modes) - 1)
        cutoff += max(step, 2 * round(min(0.5 * cutoff, doubling) / 2))
