"""SELECT by unary iteration."""

from collections.abc import Sequence
from typing import TypeAlias

from hgcore.circuits._block import Block, Builder, Qubits

Action: TypeAlias = tuple[Block, tuple[int, ...]]
_Entry: TypeAlias = tuple[int, tuple[Action, ...]]


class TermSelect(Block):
    """Applies the actions listed for the value of the address; their qubits count from after it.

    An address that is not listed acts as a listed one does, the same in every table with the same
    addresses. A subtree whose actions all agree costs nothing, so a threshold costs one path.
    """

    width: int
    targets: int
    table: tuple[_Entry, ...]

    part = "term selection"

    @property
    def size(self) -> int:
        return self.width + self.targets

    def build(self, c: Builder) -> None:
        address, targets = c.take(self.width), c.take()

        def walk(entries: Sequence[_Entry], depth: int, control: int | None) -> None:
            if all(actions == entries[0][1] for _, actions in entries):
                with c.under(control):
                    for block, qubits in entries[0][1]:
                        c.add(block, *[targets[k] for k in qubits])
                return
            bit, shift = address[depth], self.width - 1 - depth
            low, high = ([entry for entry in entries if entry[0] >> shift & 1 == value] for value in (0, 1))
            if not (low and high):
                walk(entries, depth + 1, control)
            elif control is None:
                both(low, high, depth + 1, bit, ("x", bit))
            else:
                with c.borrow(1) as [chosen], c.within(lambda: c.gate("ccx", control, bit, chosen)):
                    both(low, high, depth + 1, chosen, ("cx", control, chosen))

        def both(
            low: Sequence[_Entry],
            high: Sequence[_Entry],
            depth: int,
            chosen: int,
            toggle: tuple[str, *tuple[int, ...]],
        ) -> None:
            walk(high, depth, chosen)
            if any(actions for _, actions in low):
                with c.within(lambda: c.gate(*toggle)):
                    walk(low, depth, chosen)

        walk(self.table, 0, c.control)


def select(c: Builder, address: Qubits, table: dict[int, list[Action]]) -> None:
    """Adds a `TermSelect` whose actions are given on the builder's own qubits."""
    if not any(table.values()):
        return
    targets = sorted({qubit for actions in table.values() for _, qubits in actions for qubit in qubits})
    place = {qubit: k for k, qubit in enumerate(targets)}
    entries = tuple(
        (key, tuple((block, tuple([place[qubit] for qubit in qubits])) for block, qubits in actions))
        for key, actions in table.items()
    )
    c.add(TermSelect(len(address), len(targets), entries), *address, *targets)
