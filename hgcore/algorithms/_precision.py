"""Choosing how coarsely a block may hold its coefficients, within an algorithm's error."""

from collections.abc import Callable
from dataclasses import dataclass

from hgcore._errors import InputError
from hgcore.circuits._encoded import EncodedBlock
from hgcore.circuits._encoding import Options

_FINEST = 1e-14  # a finer precision is lost in rounding, so the block is exact instead
_MARGIN = 0.9  # leaves room for a normalization that grows with the rounding


class TooCoarseError(InputError):
    """The precision that was given does not fit in the error."""


@dataclass(frozen=True)
class Wish:
    """The `minimize` and `precision` that an algorithm was given."""

    minimize: str = "qubits"
    precision: float | None = None

    def __post_init__(self) -> None:
        Options(self.minimize, 0.0 if self.precision is None else self.precision)

    @property
    def is_exact(self) -> bool:
        return self.minimize == "qubits" if self.precision is None else not self.precision

    def block(
        self, make: Callable[[Options], EncodedBlock], allowed: Callable[[EncodedBlock], float], share: float = 1.0
    ) -> EncodedBlock:
        """A block whose error is at most `allowed` for it. A precision that is left open uses a `share` of that."""
        if self.precision is not None:
            block = make(Options(self.minimize, float(self.precision)))
            if block.error and block.error > (most := allowed(block)):
                raise TooCoarseError(
                    f"precision {self.precision:g} leaves the block an error of {block.error:.2g}, and the error asked "
                    f"allows it {most:.2g}; give a precision below {most / block.normalization:.2g}, or None"
                )
            return block
        if self.minimize == "t":
            exact = make(Options())
            precision = _MARGIN * min(share * allowed(exact) / exact.normalization, 0.01)
            while precision > _FINEST:
                block = make(Options("t", precision))
                if not block.error or block.error <= share * allowed(block):
                    return block
                precision /= 2
        return make(Options(self.minimize))


def precision_details(*blocks: EncodedBlock) -> dict[str, float]:
    """The largest precision and error among the blocks that an algorithm queries."""
    return {
        "precision": max(getattr(block, "options", Options()).precision for block in blocks),
        "block_error": max(block.error for block in blocks),
    }
