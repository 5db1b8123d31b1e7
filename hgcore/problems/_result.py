"""What every solve returns."""

import math
import sys
from dataclasses import dataclass, field
from typing import Any

from hgcore._atomic import PathLike
from hgcore._display import Tabular


@dataclass(eq=False, repr=False, kw_only=True)
class Result(Tabular):
    """What every solve returns. Print it for a summary table.

    Attributes:
        error_estimate: In the units of the tolerance; infinite when nothing bounds it.
        tolerance: What `converged` is judged against: the one asked for, otherwise 1e-3.
        cutoff: The total degree m of the answer.
        frame: The coordinates in which it was expanded.
        history: The error estimate at each cutoff tried in that frame.
        notes: What the solver wants the user to know, such as why it stopped.
        source: How its figures were computed.
    """

    error_estimate: float
    tolerance: float
    cutoff: int
    frame: str
    history: list[tuple[int, float]]
    notes: list[str] = field(default_factory=list)
    source: str = "the Hermite expansion"

    @property
    def converged(self) -> bool:
        return bool(self.error_estimate <= self.tolerance)

    def to_dict(self) -> dict[str, Any]:
        """The summary that `hgcore solve --json` prints. JSON has no infinity: the largest float stands for it."""
        return {
            "converged": self.converged,
            "error_estimate": float(self.error_estimate) if self.error_estimate < math.inf else sys.float_info.max,
            "tolerance": self.tolerance,
            "cutoff": self.cutoff,
            "frame": self.frame,
            "source": self.source,
            "notes": list(self.notes),
        }

    def save(self, path: PathLike) -> None:
        """Writes the whole result, atomically, for `load_result`."""
        from hgcore.files._results import save_result

        save_result(self, path)

    def _verdict(self) -> list[str]:
        state = "converged" if self.converged else "NOT CONVERGED"
        figures = f"error estimate {self.error_estimate:.1e}, tolerance {self.tolerance:g}"
        return [f"{state}: {figures}, cutoff {self.cutoff}, {self.frame} frame", f"source: {self.source}", *self.notes]

    def __repr__(self) -> str:
        return str(self)
