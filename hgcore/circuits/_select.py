"""SELECT by unary iteration."""

import cmath
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from hgcore.circuits._block import NEGLIGIBLE, Block, Builder, Qubits
from hgcore.circuits._preparation import CoefficientState, OverallPhase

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
            _, first_actions = entries[0]
            if all(actions == first_actions for _, actions in entries):
                with c.under(control):
                    for block, qubits in first_actions:
                        c.add(block, *[targets[k] for k in qubits])
                return
            bit = address[depth]
            mask = 1 << (self.width - 1 - depth)
            low = [(key, actions) for key, actions in entries if not key & mask]
            high = [(key, actions) for key, actions in entries if key & mask]
            if not (low and high):
                walk(entries, depth + 1, control)
            elif control is None:
                both(low, high, depth + 1, bit, None)
            else:
                with c.borrow(1) as [chosen], c.within(lambda: c.gate("ccx", control, bit, chosen)):
                    both(low, high, depth + 1, chosen, control)

        def both(low: Sequence[_Entry], high: Sequence[_Entry], depth: int, chosen: int, control: int | None) -> None:
            """`chosen` is 1 on the high branch. A flip under the parent's control makes it 1 on the low one."""
            walk(high, depth, chosen)
            if any(actions for _, actions in low):
                controls = [] if control is None else [control]
                with c.within(lambda: c.controlled_x(controls, chosen)):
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


def address_bits(count: int) -> int:
    return max(count - 1, 0).bit_length()


def prepare_weights(c: Builder, weights: list[float], address: Qubits) -> None:
    if address:
        padded = np.pad(weights, (0, 2 ** len(address) - len(weights)))
        c.add(CoefficientState(padded[None]), *address)


def phase_action(weight: complex) -> list[Action]:
    angle = cmath.phase(weight)
    return [(OverallPhase(angle), ())] if abs(angle) > NEGLIGIBLE else []
