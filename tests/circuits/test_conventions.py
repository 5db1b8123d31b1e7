import gc
import math

import numpy as np
import pytest

import hgcore as hg
from hgcore import number, p, q
from hgcore.circuits._arithmetic import Increment, LessThan
from hgcore.circuits._block import Block, MatchFlip, plain_gate
from hgcore.circuits._resources import CONVENTIONS, count_resources
from hgcore.circuits._select import TermSelect
from hgcore.circuits._uncomputation import uncomputations

OPERATOR = number() + q(0) ** 2 * q(1) - p([1, 2, 3]) ** 2
X = plain_gate("x")


class CopiedAnd(Block):
    """Its work qubit is written by a Toffoli, but cleared by a CNOT."""

    size = 3

    def build(self, c):
        first, second, target = c.take()
        with c.borrow(1) as [work]:
            c.gate("ccx", first, second, work)
            c.gate("ccx", first, second, target)
            c.gate("cx", target, work)


class MatchedOnWork(Block):
    size = 4

    def build(self, c):
        *bits, target = c.take()
        with c.borrow(1) as [hit], c.within(lambda: c.add(MatchFlip((1, 0, 1)), *bits, hit)):
            c.gate("cx", hit, target)


def toffolis_that_leave_zero(block):
    """Of a classical circuit, run on all its inputs: the Toffolis after which a work qubit is always zero."""
    inputs = np.indices((2,) * block.size).reshape(block.size, -1).astype(bool)
    bits = np.vstack([np.zeros((block.work_qubits, inputs.shape[1]), bool), inputs])
    count = 0
    for gate, (*controls, target) in block.gates():
        assert gate.kind in ("x", "cx", "ccx")
        bits[target] ^= bits[controls].all(axis=0)
        count += gate.kind == "ccx" and target < block.work_qubits and not bits[target].any()
    return count


@pytest.mark.parametrize(
    ("block", "expected"),
    [
        # Unary iteration over L entries under a control takes 4L - 4 T gates (Babbush et al. 2018).
        (TermSelect(3, 8, tuple((k, ((X, (k,)),)) for k in range(8))).controlled(), 7),
        (Increment(7), 5),
        (LessThan(4), 0),
        # All but one of these Toffolis write on the controls, which do not return to zero.
        (MatchFlip((1, 0, 1, 1, 0, 1)), 1),
        (MatchedOnWork(), 3),
    ],
)
def test_only_true_uncomputations_are_measured(block, expected):
    for form in (block, block.inverse()):
        assert uncomputations(form) == toffolis_that_leave_zero(form) == expected
    assert uncomputations(block.controlled()) == toffolis_that_leave_zero(block.controlled())


def test_computing_and_uncomputing_change_places_in_the_inverse():
    assert (uncomputations(CopiedAnd()), uncomputations(CopiedAnd().inverse())) == (0, 1)


@pytest.mark.parametrize("kind", [hg.SymmetricEncoding, hg.OccupationEncoding, hg.SortedEncoding, hg.GridEncoding])
def test_each_convention_follows_its_formula(kind):
    block = hg.block_encode(OPERATOR, kind(hg.HermiteBasis(3, 3)))
    default, measured, fallback, both = counts = [block.resources(1e-4, name) for name in CONVENTIONS]
    assert default == block.resources(1e-4)
    assert [each.to_dict()["convention"] for each in counts] == list(CONVENTIONS)
    assert len({(each.qubits, each.toffoli, each.rotations, each.gates) for each in counts}) == 1
    assert default.measured_toffoli == fallback.measured_toffoli == 0
    assert 0 < measured.measured_toffoli <= default.toffoli / 2
    assert default.t_gates - measured.t_gates == fallback.t_gates - both.t_gates == 4 * measured.measured_toffoli
    bits = math.log2(default.rotations / 1e-4)
    saved = default.rotations * (math.ceil(3 * bits) - 0.53 * bits - 4.86)
    assert default.t_gates - fallback.t_gates == pytest.approx(saved, abs=1)


def test_the_counts_name_another_convention():
    counts = count_resources(Increment(7), convention="measured")
    assert "measured" in repr(counts)
    assert "measured" in str(counts)
    assert counts.t_gates == 4 * 5


@pytest.mark.parametrize("name", ["mesured", None, ("measured",)])
def test_an_unknown_convention_is_refused(name):
    with pytest.raises(hg.InputError, match="not one of default, measured, mixed-fallback"):
        count_resources(Increment(3), convention=name)


def test_counting_leaves_the_collector_as_it_was():
    with pytest.raises(hg.InputError):
        count_resources(Increment(3), convention="other")
    assert gc.isenabled()
    gc.disable()
    try:
        count_resources(Increment(3))
        assert not gc.isenabled()
    finally:
        gc.enable()
