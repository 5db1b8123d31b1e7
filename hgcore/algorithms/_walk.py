"""The qubitized walk, and phase estimation on it."""

from typing import Any

from hgcore._checks import whole
from hgcore._errors import InputError
from hgcore.algebra._polynomial import Polynomial, total
from hgcore.algorithms._qsvt import is_hermitian
from hgcore.backends._base import BlockEncoding
from hgcore.circuits._encoded import EncodedBlock
from hgcore.circuits._operators import OperatorBlock
from hgcore.circuits._phase_estimation import MOST_BITS, PhaseEstimation
from hgcore.circuits._sums import BlockAdjoint, BlockSum
from hgcore.circuits._walks import Walk


def walk(block: BlockEncoding, steps: int = 1) -> BlockEncoding:
    """The qubitized walk of a Hermitian block: applied k times, it holds T_k(H / normalization).

    Leave the ancillas untouched between the applications. A level E of H gives the eigenvalues
    exp(±i arccos(E / normalization)). A plain block is not its own inverse, so one step uses it and its inverse.

    Args:
        block: From `block_encode`, or a sum of such blocks.
        steps: That many steps as one circuit, whose k-th power holds T_(k·steps). It takes `steps` queries, or
            one more if that is odd: half as many as repeating one step.
    """
    details = _checked(block, "walk")
    circuit = Walk(block.encoding, block.circuit, whole(steps, "steps", 1))
    result = type(block)(circuit)
    result.details = {"queries": circuit.queries, **details}
    return result


def estimate_phase(block: BlockEncoding, bits: int) -> BlockEncoding:
    """Phase estimation on the walk of a Hermitian block: it measures the energy into `bits` output qubits.

    `circuit.energies(outcomes)` turns outcomes into energies. Each level comes up with its weight in the state, and
    99 times in 100 within `details["resolution"]`, which is 3π · normalization / 2^bits. That holds whatever the flags
    read. About half of the time they are zero, and the registers then hold the state's part at that energy.

    Args:
        block: As for `walk`.
        bits: The circuit takes about 2^bits / 2 queries.
    """
    details = _checked(block, "estimate_phase")
    if (width := whole(bits, "bits", 2)) > MOST_BITS:
        raise InputError(f"bits must be at most {MOST_BITS}, not {width}: a finer phase is lost in rounding")
    circuit = PhaseEstimation(block.encoding, block.circuit, width)
    result = type(block)(circuit)
    result.details = {"queries": circuit.queries, "bits": width, "resolution": circuit.resolution, **details}
    return result


def _checked(block: BlockEncoding, name: str) -> dict[str, Any]:
    """The details of a block that has a walk."""
    if not isinstance(block, BlockEncoding):
        raise InputError(f"{name} takes the result of block_encode, not {type(block).__name__}")
    verdict = is_hermitian(_operator(block.circuit))
    if verdict is False:
        raise InputError("a walk needs a Hermitian operator, and this one differs from its adjoint")
    return {"block_normalization": block.normalization, "hermitian": "checked" if verdict else "assumed"}


def _operator(circuit: EncodedBlock) -> Polynomial:
    if isinstance(circuit, OperatorBlock):
        return circuit.operator
    if isinstance(circuit, BlockAdjoint):
        return _operator(circuit.block).adjoint()
    if isinstance(circuit, BlockSum):
        return total(weight * _operator(part) for weight, part in zip(circuit.weights, circuit.blocks, strict=True))
    raise InputError(
        f"a walk takes a square block from block_encode, or sums and adjoints of those, not a {circuit.name}"
    )
