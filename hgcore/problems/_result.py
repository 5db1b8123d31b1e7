"""What every solve returns."""

import math
import sys
from dataclasses import dataclass, field
from typing import Any

from hgcore._atomic import PathLike
from hgcore._display import Tabular
from hgcore._errors import InputError
from hgcore.saved._document import write_document
from hgcore.saved._record import Record


@dataclass(eq=False, repr=False, kw_only=True)
class Result(Tabular):
    """What every solve returns. Print it for a summary table.

    Attributes:
        error_estimate: In the units of the tolerance; infinite when nothing bounds it.
        tolerance: What `converged` is judged against: the one asked for, otherwise 1e-3.
        cutoff: The total degree m of the answer.
        frame: The coordinates in which it was expanded.
        history: The error estimate at each cutoff tried in that frame; for a quadrature, at each number of nodes.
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
        shared = {
            "error_estimate": self.error_estimate,
            "tolerance": self.tolerance,
            "cutoff": self.cutoff,
            "frame": self.frame,
            "source": self.source,
            "history": [{"cutoff": cutoff, "error_estimate": error} for cutoff, error in self.history],
            "notes": self.notes,
        }
        write_document(path, self.to_dict(), self._record() | shared)

    def _record(self) -> dict[str, Any]:
        """Its `kind`, and the keys that docs/saved-results.md lists for that kind."""
        raise InputError(f"a {type(self).__name__} cannot be saved; only a Posterior, Spectrum or Trajectory can")

    def _verdict(self) -> list[str]:
        state = "converged" if self.converged else "NOT CONVERGED"
        figures = f"error estimate {self.error_estimate:.1e}, tolerance {self.tolerance:g}"
        return [f"{state}: {figures}, cutoff {self.cutoff}, {self.frame} frame", f"source: {self.source}", *self.notes]

    def __repr__(self) -> str:
        return str(self)


def shared_fields(record: Record) -> dict[str, Any]:
    """The arguments that every kind of result takes, from its saved record."""
    return {
        "error_estimate": record.number("error_estimate"),
        "tolerance": record.number("tolerance"),
        "cutoff": record.whole("cutoff"),
        "frame": record.text("frame"),
        "source": record.text("source"),
        "history": [(step.whole("cutoff"), step.number("error_estimate")) for step in record.records("history")],
        "notes": record.texts("notes"),
    }
