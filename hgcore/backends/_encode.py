"""From an operator to its block encoding."""

from hgcore.algebra._polynomial import Polynomial, as_polynomial
from hgcore.backends._base import BlockEncoding
from hgcore.backends._registry import BackendLike, realize
from hgcore.circuits._operators import operator_block
from hgcore.encodings._encoding import Encoding
from hgcore.encodings._symmetric import require_symmetric


def block_encode(
    operator: Polynomial | complex, encoding: Encoding, backend: BackendLike = "dense", method: str = "normal"
) -> BlockEncoding:
    """A block encoding of the Galerkin matrix Π_m L Π_m on the encoding's registers.

    Args:
        backend: "dense", "pennylane", "cirq", or the name of an installed plugin.
        method: "normal" orders the operator so that no register is added. "padded" is the paper's
            construction on m + d registers. Where "normal" lacks the inner products that it needs, it
            pads by floor(d/2).
    """
    return realize(operator_block(as_polynomial(operator), require_symmetric(encoding), method), backend)
