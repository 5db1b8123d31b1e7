"""Logical resources, counted on the hierarchy without flattening it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from typing import Any, NamedTuple

from hgcore._checks import count_text, fraction, one_of
from hgcore._collection import collection_paused
from hgcore._display import Table, Tabular
from hgcore._gates import ROTATIONS
from hgcore.circuits._block import Block, Controlled, Gate, Inverse, children
from hgcore.circuits._uncomputation import uncomputations

_T_PER_TOFFOLI = 4  # with a measurement and a Clifford correction
_T_PER_BIT = 3  # of a rotation's accuracy (Ross and Selinger)
# The mean cost of a rotation by mixed fallback, for an accuracy in the diamond norm (Kliuchnikov et al. 2023).
_FALLBACK_T_PER_BIT = 0.53
_FALLBACK_T_OFFSET = 4.86
_MEASURED = "measured"
_FALLBACK = "mixed-fallback"
CONVENTIONS = ("default", _MEASURED, _FALLBACK, f"{_MEASURED}+{_FALLBACK}")


class Counts(NamedTuple):
    toffoli: int = 0
    rotations: int = 0
    t: int = 0
    clifford: int = 0


@dataclass(frozen=True, repr=False)
class Resources(Tabular):
    """Exact gate counts. They come from counting; nothing is simulated.

    Attributes:
        qubits: Logical qubits, work qubits included.
        toffoli: Toffoli and controlled-swap gates, uncomputation included.
        rotations: Single-qubit rotations by an arbitrary angle.
        t_gates: T gates under the `convention`. The rotations share `synthesis_error` equally, at ε each.
        gates: All standard gates.
        parts: Toffolis, rotations, explicit T gates and Clifford gates, by part of the circuit.
        convention: "default" takes 4 T for a Toffoli and 3·log2(1/ε) for a rotation (Ross and Selinger). With
            "measured", a Toffoli that returns a work qubit to zero is a measurement, and takes none (Gidney 2018).
            With "mixed-fallback", a rotation takes 0.53·log2(1/ε) + 4.86 on average (Kliuchnikov et al. 2023), and
            an ancilla that `qubits` leaves out. "measured+mixed-fallback" is both.
        measured_toffoli: How many of the Toffolis the convention replaces by measurements.
    """

    qubits: int
    toffoli: int
    rotations: int
    t_gates: int
    gates: int
    synthesis_error: float
    parts: Mapping[str, Counts]
    convention: str = "default"
    measured_toffoli: int = 0

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"parts": {name: counts._asdict() for name, counts in self.parts.items()}}

    def __repr__(self) -> str:
        shown = ["qubits", "toffoli", "rotations", "t_gates"]
        if self.convention != "default":
            shown.append("convention")
        return f"Resources({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"

    def _table(self) -> Table:
        parts = [(name, counts.toffoli, counts.rotations, sum(counts)) for name, counts in self.parts.items()]
        rows = [*parts, ("total", self.toffoli, self.rotations, self.gates)]
        note = f"{count_text(self.t_gates)} T gates at a total synthesis error of {self.synthesis_error:g}"
        if self.convention != "default":
            note += f", by the convention {self.convention}"
        return Table(
            f"{self.qubits:,} logical qubits (from counting)",
            ["part", "Toffolis", "rotations", "all gates"],
            [[name, *map(count_text, counts)] for name, *counts in rows],
            [note],
        )


def _heading(block: Block) -> str | None:
    return _heading(block.block) if isinstance(block, Controlled) else block.part


def _count_gate(gate: Gate) -> Counts:
    if gate.kind in ("ccx", "cswap"):
        return Counts(toffoli=1)
    if gate.kind in ROTATIONS:
        return Counts(rotations=1)
    if gate.kind in ("t", "tdg"):
        return Counts(t=1)
    return Counts(clifford=1)


@lru_cache(maxsize=1 << 17)
def _by_part(block: Block) -> dict[str | None, Counts]:
    if isinstance(block, Gate):
        return {None: _count_gate(block)}
    if isinstance(block, Inverse):
        return _by_part(block.block)
    sums: dict[str | None, list[int]] = {}
    heading = _heading(block)
    for child, (times, _) in children(block).items():
        for name, counts in _by_part(child).items():
            total = sums.setdefault(name or heading, [0] * len(counts))
            for kind, count in enumerate(counts):
                total[kind] += times * count
    return {name: Counts(*total) for name, total in sums.items()}


@collection_paused()
def tally(block: Block) -> Counts:
    return Counts(*map(sum, zip(*_by_part(block).values(), strict=True)))


def _rotation_t_gates(rotations: int, error: float, fallback: bool) -> int:
    bits = math.log2(max(rotations, 1) / error)
    if fallback:
        return math.ceil(rotations * Fraction(_FALLBACK_T_PER_BIT * bits + _FALLBACK_T_OFFSET))
    return rotations * math.ceil(_T_PER_BIT * bits)


@collection_paused()
def count_resources(block: Block, synthesis_error: float = 1e-3, convention: str = "default") -> Resources:
    error = fraction(synthesis_error, "synthesis_error")
    chosen = one_of(convention, "convention", CONVENTIONS).split("+")
    total = tally(block)
    measured = uncomputations(block) if _MEASURED in chosen else 0
    t_gates = total.t + _T_PER_TOFFOLI * (total.toffoli - measured)
    t_gates += _rotation_t_gates(total.rotations, error, _FALLBACK in chosen)
    parts = sorted(_by_part(block).items(), key=lambda item: item[1], reverse=True)
    named = {name or "other": counts for name, counts in parts}
    sizes = block.num_qubits, total.toffoli, total.rotations, t_gates, sum(total)
    return Resources(*sizes, error, named, convention, measured)
