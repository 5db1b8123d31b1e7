"""OpenQASM 2.0, with one gate definition per block. Only generated names appear in it."""

from collections.abc import Sequence

from hgcore._gates import ROTATIONS
from hgcore.circuits._block import Block, Gate
from hgcore.circuits._encoded import EncodedBlock

_NAMES = {"phase": "u1", "cswap": "hg_cswap", "rz": "hg_turn"}
_CSWAP = "gate hg_cswap c, a, b { cx b, a; ccx c, a, b; cx b, a; }"
# qelib1.inc defines rz as u1, and some readers put their own in its place: the two differ by a phase.
_TURN = "gate hg_turn(angle) a { x a; u1(-angle/2) a; x a; u1(angle/2) a; }"


def to_qasm(block: EncodedBlock, remarks: Sequence[str] = ()) -> str:
    lines = [
        "OPENQASM 2.0;",
        'include "qelib1.inc";',
        *(f"// {line}" for remark in remarks for line in remark.splitlines()),
        f"// normalization {block.normalization!r}; q[0] is the most significant qubit",
        f"// {block.work_qubits} work qubits, {block.flags} flags, {block.outputs} outputs, then the registers",
    ]
    if block.kept_flags:
        lines.append(f"// the last {block.kept_flags} flags hold part of the result")
    lines += [_CSWAP, _TURN]
    defined: dict[Block, str] = {}

    def call(child: Block) -> str:
        """The text that applies the child, which is defined first if it is new."""
        if isinstance(child, Gate):
            angle = f"({child.angle:.17e})" if child.kind in ROTATIONS else ""
            return _NAMES.get(child.kind, child.kind) + angle
        if child not in defined:
            calls = [f"  {call(step)} {', '.join(f'w{k}' for k in wires)};" for step, wires in child.steps()]
            defined[child] = f"hg_{child.name}_{len(defined)}"
            arguments = ", ".join(f"w{k}" for k in range(child.num_qubits))
            lines.extend([f"gate {defined[child]} {arguments} {{", *calls, "}"])
        return defined[child]

    everything = f"{call(block)} {', '.join(f'q[{k}]' for k in range(block.num_qubits))};"
    return "\n".join([*lines, f"qreg q[{block.num_qubits}];", everything, ""])
