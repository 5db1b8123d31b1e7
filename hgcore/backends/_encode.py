"""From an operator to its block encoding."""

from hgcore._checks import one_of
from hgcore.algebra._polynomial import Polynomial, as_polynomial
from hgcore.backends._base import BlockEncoding
from hgcore.backends._reference import remember_hamiltonian
from hgcore.backends._registry import BackendLike, realize
from hgcore.circuits._encoding import Encoding, Options, require_encoding
from hgcore.circuits._operators import METHODS, operator_block
from hgcore.circuits._squares import squares_block


def block_encode(
    operator: Polynomial | complex,
    encoding: Encoding,
    backend: BackendLike = "dense",
    method: str = "normal",
    *,
    minimize: str = "qubits",
    precision: float = 0.0,
) -> BlockEncoding:
    """A block encoding of the Galerkin matrix Π_m L Π_m on the encoding's registers.

    Args:
        backend: "dense", "pennylane", "cirq", or the name of an installed plugin.
        method: "normal" orders the operator so that no register is added. "padded" is the paper's
            construction on m + d registers. Where "normal" lacks the inner products that it needs, it
            pads by floor(d/2). "squares" takes a Hamiltonian H = Σ D_j† D_j that knows its factors, and
            encodes their rectangular stack S, with S†S = Π_m H Π_m.
        minimize: "qubits", or "t" to spend work qubits on fewer T gates. The padded construction has one form only.
        precision: The error allowed in the block, as a share of its normalization. With minimize="t" it lets
            tables replace rotations. `circuit.error` of the result bounds the error that was made.
    """
    polynomial = as_polynomial(operator)
    registers = require_encoding(encoding)
    options = Options(minimize, precision)
    if one_of(method, "method", (*METHODS, "squares")) != "squares":
        return realize(operator_block(polynomial, registers, method, options), backend)
    block = realize(squares_block(polynomial, registers, options), backend)
    remember_hamiltonian(block, polynomial)
    return block
