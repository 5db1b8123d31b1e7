"""OpenQASM 2.0, with one gate definition per block. Only generated names appear in it."""

from hgcore.circuits._block import Block, Gate
from hgcore.circuits._encoded import EncodedBlock

_NAMES = {"phase": "u1", "cswap": "hg_cswap"}


def to_qasm(block: EncodedBlock) -> str:
    lines = [
        "OPENQASM 2.0;",
        'include "qelib1.inc";',
        f"// normalization {block.normalization!r}; q[0] is the most significant qubit",
        f"// {block.work_qubits} work qubits, {block.flags} flags, {block.outputs} outputs, then the registers",
        "gate hg_cswap c, a, b { cx b, a; ccx c, a, b; cx b, a; }",
    ]
    defined: dict[Block, str] = {}

    def call(child: Block) -> str:
        if isinstance(child, Gate):
            angle = f"({child.angle:.17e})" if child.kind in ("ry", "rz", "phase") else ""
            return _NAMES.get(child.kind, child.kind) + angle
        if child not in defined:
            calls = [f"  {call(step)} {', '.join(f'w{k}' for k in wires)};" for step, wires in child.steps()]
            defined[child] = f"hg_{child.name}_{len(defined)}"
            arguments = ", ".join(f"w{k}" for k in range(child.num_qubits))
            lines.extend([f"gate {defined[child]} {arguments} {{", *calls, "}"])
        return defined[child]

    everything = f"{call(block)} {', '.join(f'q[{k}]' for k in range(block.num_qubits))};"
    return "\n".join([*lines, f"qreg q[{block.num_qubits}];", everything, ""])
