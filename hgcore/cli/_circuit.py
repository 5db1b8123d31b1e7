"""`hgcore circuit`."""

from argparse import Namespace
from typing import Any

from hgcore._atomic import atomic_write
from hgcore._checks import one_of
from hgcore._display import printable
from hgcore._errors import TooLargeError
from hgcore._progress import progress
from hgcore.algorithms._choice import choose_encoding
from hgcore.algorithms._task import operator_task
from hgcore.backends._base import BlockEncoding
from hgcore.backends._encode import block_encode
from hgcore.backends._registry import load_backend
from hgcore.backends._verify import Verification, check_gates, verify
from hgcore.circuits._catalog import load_encoding
from hgcore.circuits._encoding import Options
from hgcore.circuits._qasm import to_qasm
from hgcore.circuits._resources import CONVENTIONS
from hgcore.cli._common import require_writable, show
from hgcore.cli._parser import DONE, FAILED
from hgcore.files._problem import load_problem


def circuit(options: Namespace) -> int:
    load_backend(options.backend)
    load_encoding(options.encoding)
    Options(options.minimize, options.precision)
    one_of(options.convention, "convention", CONVENTIONS)
    require_writable(options, options.qasm)
    task = operator_task(load_problem(options.file), options.frame, options.cutoff)
    problem, cutoff = task.problem, task.cutoff
    encoding, own_notes = choose_encoding(options.encoding, task)
    notes = [*problem.notes, *own_notes]
    with progress("building the circuit"):
        block = block_encode(
            task.operator,
            encoding,
            options.backend,
            options.method,
            minimize=options.minimize,
            precision=options.precision,
        )
        resources = block.resources(convention=options.convention)
    data: dict[str, Any] = resources.to_dict() | {
        "backend": options.backend,
        "encoding": options.encoding,
        "cutoff": cutoff,
        "register_qubits": encoding.num_qubits,
        "normalization": block.normalization,
        "minimize": options.minimize,
        "precision": options.precision,
        "block_error": block.circuit.error,
        "notes": list(notes),
    }
    heading = [
        f"Block encoding on the {options.backend} backend: {problem.modes} modes, {task}",
        *notes,
        f"normalization {block.normalization:.6g}, {encoding.num_qubits} qubits in the {options.encoding} registers",
    ]
    if block.circuit.error:
        heading.append(f"The block is within {block.circuit.error:.2g} of the operator, in norm.")
    parts: list[object] = [printable("\n".join(heading)), resources]
    verdict = _checked(block, options)
    failed = verdict is not None and bool(verdict.errors) and not verdict.passed
    if verdict is not None:
        data |= _summary(verdict)
        data["notes"] += verdict.notes
        parts.append(verdict if failed or verdict.source != "none" else "\n".join(verdict.notes))
    if options.qasm:
        assert verdict is not None
        data["qasm_written"] = not failed
        if failed:
            parts.append(printable(f"{options.qasm} was not written."))
        else:
            _export(block, verdict, options.qasm)
    show(options, data, *parts)
    return FAILED if failed else DONE


def _checked(block: BlockEncoding, options: Namespace) -> Verification | None:
    """An export is checked even unasked, but is not refused for being too large to run."""
    if not options.verify:
        return check_gates(block.circuit) if options.qasm else None
    try:
        return verify(block)
    except TooLargeError as fault:
        cutoff = block.encoding.basis.cutoff
        advice = f". Try --cutoff {min(2, cutoff - 1)}" if cutoff > 1 else ""
        raise TooLargeError(f"{fault}{advice}") from None


def _summary(verdict: Verification) -> dict[str, Any]:
    ran = bool(verdict.errors)
    return {
        "verified": ran and verdict.verified,
        "verified_by": verdict.method,
        "verification_source": verdict.source,
        "verification_error": min(1e300, verdict.error) if ran else None,
        "checks_passed": verdict.passed if ran else None,
    }


def _export(block: BlockEncoding, verdict: Verification, path: str) -> None:
    if verdict.source == "gates":
        remarks = [f"Verified: {verdict.method}; error {verdict.error:.1e}"]
    else:
        remarks = ["NOT VERIFIED", *verdict.notes]
    text = to_qasm(block.circuit, remarks)
    with atomic_write(path) as stream:
        stream.write(text.encode())
