"""Logical resources, counted on the hierarchy without flattening it."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

from hgcore._checks import count_text, fraction
from hgcore._display import Table, Tabular
from hgcore._gates import ROTATIONS
from hgcore.circuits._block import Block, Controlled, Gate, Inverse, body

_T_PER_TOFFOLI = 4  # with a measurement and a Clifford correction
_T_PER_BIT = 3  # of a rotation's accuracy (Ross and Selinger)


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
        t_gates: T gates at 4 per Toffoli and 3·log2(1/ε) per rotation (Ross and Selinger), where the
            rotations share `synthesis_error` equally.
        gates: All standard gates.
        parts: Toffolis, rotations, explicit T gates and Clifford gates, by part of the circuit.
    """

    qubits: int
    toffoli: int
    rotations: int
    t_gates: int
    gates: int
    synthesis_error: float
    parts: Mapping[str, Counts]

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"parts": {name: counts._asdict() for name, counts in self.parts.items()}}

    def __repr__(self) -> str:
        shown = ("qubits", "toffoli", "rotations", "t_gates")
        return f"Resources({', '.join(f'{name}={getattr(self, name)}' for name in shown)})"

    def _table(self) -> Table:
        parts = [(name, counts.toffoli, counts.rotations, sum(counts)) for name, counts in self.parts.items()]
        rows = [*parts, ("total", self.toffoli, self.rotations, self.gates)]
        return Table(
            f"{self.qubits:,} logical qubits (from counting)",
            ["part", "Toffolis", "rotations", "all gates"],
            [[name, *map(count_text, counts)] for name, *counts in rows],
            [f"{count_text(self.t_gates)} T gates at a total synthesis error of {self.synthesis_error:g}"],
        )


def _sum(first: Counts, second: Counts, times: int = 1) -> Counts:
    return Counts(*[x + times * y for x, y in zip(first, second, strict=True)])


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


@lru_cache(maxsize=1 << 16)
def _by_part(block: Block) -> dict[str | None, Counts]:
    if isinstance(block, Gate):
        return {None: _count_gate(block)}
    if isinstance(block, Inverse):
        return _by_part(block.block)
    children: Counter[Block] = Counter()
    for step in body(block, True):
        children[step.block] += step.times
    parts: dict[str | None, Counts] = {}
    heading = _heading(block)
    for child, times in children.items():
        for name, counts in _by_part(child).items():
            parts[name or heading] = _sum(parts.get(name or heading, Counts()), counts, times)
    return parts


def tally(block: Block) -> Counts:
    return Counts(*map(sum, zip(*_by_part(block).values(), strict=True)))


def count_resources(block: Block, synthesis_error: float = 1e-3) -> Resources:
    error = fraction(synthesis_error, "synthesis_error")
    total = tally(block)
    per_rotation = math.ceil(_T_PER_BIT * math.log2(max(total.rotations, 1) / error))
    t_gates = total.t + _T_PER_TOFFOLI * total.toffoli + per_rotation * total.rotations
    parts = sorted(_by_part(block).items(), key=lambda item: item[1], reverse=True)
    named = {name or "other": counts for name, counts in parts}
    return Resources(block.num_qubits, total.toffoli, total.rotations, t_gates, sum(total), error, named)
