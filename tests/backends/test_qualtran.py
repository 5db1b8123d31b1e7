"""Qualtran counts the decomposed Cirq circuit by itself."""

import math

import cirq
import pytest

import hgcore as hg
from hgcore import number, p, q
from hgcore_cirq import HermiteGate

pytestmark = pytest.mark.slow

OPERATOR = 2.1 * number() + 0.9 * q(0) ** 2 * q(1) - 0.37 * q(1) ** 3 + (0.3 + 0.8j) * p([0.2, 1.3]) * q(0)
KINDS = [hg.SymmetricEncoding, hg.OccupationEncoding, hg.SortedEncoding, hg.GridEncoding]


def standard_gates(block):
    return cirq.decompose(block.on(range(block.num_qubits)), keep=lambda op: not isinstance(op.gate, HermiteGate))


def qualtrans_count(operations):
    from qualtran.cirq_interop import cirq_optree_to_cbloq
    from qualtran.resource_counting import GateCounts, QECGatesCost, get_cost_value

    return get_cost_value(cirq_optree_to_cbloq(operations), QECGatesCost()) if operations else GateCounts()


def is_eighth_turns(op):
    return isinstance(op.gate, cirq.Ry | cirq.Rz) and abs(math.remainder(op.gate.exponent, 0.25)) < 1e-12


@pytest.mark.parametrize("options", [{}, {"minimize": "t"}, {"minimize": "t", "precision": 1e-3}], ids=str)
@pytest.mark.parametrize("kind", KINDS)
def test_qualtran_counts_the_same(kind, options):
    block = hg.block_encode(OPERATOR, kind(hg.HermiteBasis(2, 3)), "cirq", **options)
    operations, ours = standard_gates(block), block.resources()
    theirs = qualtrans_count(operations)
    assert theirs.toffoli + theirs.cswap == ours.toffoli
    assert theirs.toffoli + theirs.cswap + theirs.rotation + theirs.t + theirs.clifford == ours.gates
    # To hgcore every Ry and Rz is a rotation, while Qualtran knows some multiples of π/4 as T or Clifford gates.
    special = [op for op in operations if is_eighth_turns(op)]
    known = qualtrans_count(special)
    assert theirs.rotation + known.t + known.clifford == ours.rotations
    assert theirs.t - known.t == sum(part.t for part in ours.parts.values())
