"""`hgcore circuit`."""

from argparse import Namespace
from typing import Any

from hgcore._atomic import atomic_write
from hgcore._errors import TooLargeError
from hgcore._progress import progress
from hgcore.backends._encode import block_encode
from hgcore.backends._registry import load_backend
from hgcore.backends._verify import verify
from hgcore.cli._common import discretized, registers, require_writable, show
from hgcore.cli._parser import DONE, FAILED


def circuit(options: Namespace) -> int:
    load_backend(options.backend)
    require_writable(options, options.qasm)
    problem, cutoff, origin = discretized(options)
    encoding = registers(problem.modes, cutoff)
    with progress("building the circuit"):
        block = block_encode(problem.operator, encoding, options.backend, options.method)
        resources = block.resources()
    data: dict[str, Any] = resources.to_dict() | {
        "backend": options.backend,
        "cutoff": cutoff,
        "register_qubits": encoding.num_qubits,
        "normalization": block.normalization,
    }
    parts: list[object] = [
        f"Block encoding on the {options.backend} backend: {problem.modes} modes, {origin}\n"
        f"normalization {block.normalization:.6g}, {encoding.num_qubits} qubits in the registers",
        resources,
    ]
    if options.verify:
        try:
            verdict = verify(block)
        except TooLargeError as fault:
            raise TooLargeError(f"{fault}. Try --cutoff {min(2, cutoff - 1)}") from None
        data |= {
            "verified": verdict.passed,
            "verified_by": verdict.method,
            "verification_error": min(1e300, verdict.error),
        }
        parts.append(verdict)
    if options.qasm:
        text = block.to_qasm()
        with atomic_write(options.qasm) as stream:
            stream.write(text.encode())
    show(options, data, *parts)
    return DONE if data.get("verified", True) else FAILED
