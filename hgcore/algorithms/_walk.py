"""The qubitized walk."""

from hgcore._checks import whole
from hgcore._errors import InputError
from hgcore.algebra._polynomial import Polynomial, total
from hgcore.algorithms._qsvt import is_hermitian
from hgcore.backends._base import BlockEncoding
from hgcore.circuits._encoded import EncodedBlock
from hgcore.circuits._operators import OperatorBlock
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
    if not isinstance(block, BlockEncoding):
        raise InputError(f"walk takes the result of block_encode, not {type(block).__name__}")
    length = whole(steps, "steps", 1)
    verdict = is_hermitian(_operator(block.circuit))
    if verdict is False:
        raise InputError("a walk needs a Hermitian operator, and this one differs from its adjoint")
    circuit = Walk(block.encoding, block.circuit, length)
    result = type(block)(circuit)
    result.details = {
        "queries": circuit.queries,
        "block_normalization": block.normalization,
        "hermitian": "checked" if verdict else "assumed",
    }
    return result


def _operator(circuit: EncodedBlock) -> Polynomial:
    if isinstance(circuit, OperatorBlock):
        return circuit.operator
    if isinstance(circuit, BlockAdjoint):
        return _operator(circuit.block).adjoint()
    if isinstance(circuit, BlockSum):
        return total(weight * _operator(part) for weight, part in zip(circuit.weights, circuit.blocks, strict=True))
    raise InputError(
        f"walk takes a square block from block_encode, or sums and adjoints of those, not a {circuit.name}"
    )
