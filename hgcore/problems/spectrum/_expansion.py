"""What a way of finding levels in one frame gives the solver."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from hgcore._checks import Array
from hgcore.hermite._state import HermiteState
from hgcore.solvers._refinement import Level, Proposal


@dataclass(eq=False, kw_only=True)
class Levels(Level):
    """The lowest levels on one basis.

    Attributes:
        values: The best figures, in increasing order.
        bounds: Upper bounds on the exact levels. They equal `values` unless those were corrected.
        errors: Of `values`, relative to `level_sizes`.
        states: The eigenstates in the frame. Called only for the answer.
        cutoff: The highest total degree in the basis.
    """

    values: Array
    bounds: Array
    errors: Array
    states: Callable[[], list[HermiteState]]
    cutoff: int
    source: str
    notes: list[str] = field(default_factory=list)


class Expansion(ABC):
    """Ever larger bases in one frame. Whether that frame holds every well is not its concern."""

    @abstractmethod
    def propose(self) -> Iterator[Proposal]:
        """Each is refined before the next is asked for."""

    @abstractmethod
    def refine(self, proposal: Proposal) -> Levels: ...

    def check(self, levels: Levels) -> dict[str, float]:
        """Further signs of error, for levels that meet the tolerance."""
        return {}


def level_sizes(values: Array, floor: float) -> Array:
    """What errors are relative to. The floor is the smaller of 1 and the operator's own energy scale."""
    return np.asarray(np.maximum(floor, np.abs(values)))
