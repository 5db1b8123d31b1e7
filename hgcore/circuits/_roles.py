"""What each wire of a block is for."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from hgcore.circuits._block import Block, Controlled, Inverse
from hgcore.circuits._encoded import EncodedBlock


class Roles(NamedTuple):
    """A block's wires, in their order. All but the registers start in |0>.

    Attributes:
        work: They always return to |0>.
        flags: The block has succeeded if they are all found in |0>.
        outputs: They hold part of the result: a value to measure, or a stack's row number and added qubits.
        registers: They hold the encoded state.
    """

    work: list[Any]
    flags: list[Any]
    outputs: list[Any]
    registers: list[Any]


def wire_roles(block: EncodedBlock, wires: Sequence[Any], work_qubits: int) -> Roles:
    """Counted from the end, since a backend of matrices has its own work qubits and flags."""
    first_register = len(wires) - block.encoding.num_qubits
    first_output = first_register - block.outputs - block.kept_flags
    return Roles(
        list(wires[:work_qubits]),
        list(wires[work_qubits:first_output]),
        list(wires[first_output:first_register]),
        list(wires[first_register:]),
    )


def wire_names(block: Block) -> list[str]:
    """A name for each wire in a drawing: `work[0]`, `ctrl`, `flag[0]`, `out[0]`, and `reg1[0]` in register 1.

    A block that does not act on encoded states has only work qubits, controls and numbered wires.
    """
    return _numbered("work", block.work_qubits) + _own_names(block)


def _own_names(block: Block) -> list[str]:
    if isinstance(block, Inverse):
        return _own_names(block.block)
    if isinstance(block, Controlled):
        return ["ctrl", *_own_names(block.block)]
    if not isinstance(block, EncodedBlock):
        return [f"#{k + 1}" for k in range(block.size)]
    _, flags, outputs, registers = map(len, wire_roles(block, range(block.size), 0))
    # An encoding need not divide its qubits into registers.
    if width := getattr(block.encoding, "register_qubits", 0):
        held = [f"reg{k // width}[{k % width}]" for k in range(registers)]
    else:
        held = _numbered("reg", registers)
    return _numbered("flag", flags) + _numbered("out", outputs) + held


def _numbered(role: str, count: int) -> list[str]:
    return [f"{role}[{k}]" for k in range(count)]
