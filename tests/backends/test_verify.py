from dataclasses import replace

import numpy as np
import pytest

import hgcore as hg
from hgcore.backends._own_gates import OwnGates
from hgcore.backends._probes import on_state_vector
from hgcore.circuits import to_json
from support.encodings import OneHot
from support.faults import remove_gates
from support.operators import encoding

OPERATOR = hg.q([1, 2j]) ** 2 + hg.number()


def test_a_dense_block_has_its_gates_run(monkeypatch):
    block = hg.block_encode(OPERATOR, encoding(2, 2))
    verdict = hg.verify(block)
    assert verdict.verified
    assert str(verdict).startswith("Verified: decomposed gates")
    remove_gates(monkeypatch, "ccx")
    assert not hg.verify(block)
    assert not hg.verify(block, sparse=True)


@pytest.mark.parametrize(("cutoff", "sparse"), [(2, False), (20, None)])
def test_matrices_alone_are_not_called_verified(cutoff, sparse):
    verdict = hg.verify(hg.block_encode(OPERATOR, encoding(2, cutoff)), sparse=sparse)
    assert (verdict.passed, verdict.verified, verdict.source) == (True, False, "matrices")
    assert str(verdict).startswith("Only matrices were checked")
    assert "verified" not in (str(verdict) + verdict._repr_html_()).lower()


def test_gates_are_verified_where_matrices_do_not_fit():
    verdict = hg.verify(hg.block_encode(hg.q({9: 1, 70_000: 2}), encoding(2**20, 2)))
    assert verdict.verified
    assert "matrices were not checked" in str(verdict)


def test_hgcores_own_gates_act_alike_on_a_state_vector():
    registers = encoding(2, 1)
    block = OwnGates(hg.block_encode(OPERATOR, registers).circuit)
    assert max(on_state_vector(block, hg.galerkin(OPERATOR, registers.basis)).values()) < 1e-12


@pytest.mark.parametrize(
    "call",
    [
        lambda block: hg.verify(block.circuit),
        lambda block: hg.verify(block, sparse="no"),
        lambda block: hg.verify(block, tolerance="small"),
        lambda block: block.on([[k] for k in range(block.num_qubits)]),
        lambda block: block.on(np.array(3)),
        lambda block: block.apply("vacuum"),
        lambda block: block.resources("small"),
        lambda block: type(block)(OPERATOR),
        lambda block: to_json(block),
        lambda block: hg.circuits.from_json(3),
        lambda block: hg.block_encode("q", block.encoding),
        lambda block: hg.block_encode(OPERATOR, block.encoding, ["cirq"]),
        lambda block: hg.block_encode(OPERATOR, block.encoding, method=None),
    ],
)
def test_wrong_types_raise_our_own_errors(call):
    with pytest.raises(hg.HGError):
        call(hg.block_encode(OPERATOR, encoding(2, 1)))


@pytest.mark.parametrize("kind", [OneHot, hg.SymmetricEncoding, hg.GridEncoding])
def test_an_isometry_that_is_not_orthonormal_fails(kind, monkeypatch):
    """Every block still takes V ψ to V L ψ."""
    right = kind.isometry
    monkeypatch.setattr(kind, "isometry", lambda self: 1.001 * right(self))
    verdict = hg.verify(hg.block_encode(hg.q(0), kind(hg.HermiteBasis(1, 2))))
    assert not verdict
    assert verdict.errors["isometry"] == pytest.approx(0.002001)


def test_so_do_the_strings_of_a_wide_encoding(monkeypatch):
    right = hg.SymmetricEncoding.strings

    def longer(self, modes, limit):
        found = right(self, modes, limit)
        return found._replace(amplitudes=1.001 * found.amplitudes)

    block = hg.block_encode(hg.q(0), encoding(2**20, 2))
    assert hg.verify(block, sparse=True)
    monkeypatch.setattr(hg.SymmetricEncoding, "strings", longer)
    assert not hg.verify(block, sparse=True)


@pytest.mark.parametrize(("stated", "passes"), [(0.2, True), (0.01, False)])
def test_an_outside_encoding_is_held_to_its_discretization_error(stated, passes):
    class Rough(OneHot):
        def annihilation_gates(self, mode):
            exact = super().annihilation_gates(mode)
            return replace(exact, normalization=1.1 * exact.normalization)

        def discretization_error(self, operator):
            return stated

    verdict = hg.verify(hg.block_encode(hg.q(0), Rough(hg.HermiteBasis(1, 2))))
    assert (verdict.verified, verdict.discretization_error) == (passes, stated)


@pytest.mark.parametrize("kind", [hg.OccupationEncoding, hg.SortedEncoding])
def test_a_weighted_basis_is_verified_by_gates(kind):
    assert hg.verify(hg.block_encode(OPERATOR, kind(hg.HermiteBasis(2, 3, [1, 1.5])))).verified


def test_a_grid_too_wide_for_its_gates_is_not_called_verified(monkeypatch):
    monkeypatch.setattr("hgcore.backends._verify._UNASKED_WORK", 1e5)
    verdict = hg.verify(hg.block_encode(hg.q(0) * hg.p(1), hg.GridEncoding(hg.HermiteBasis(2, 2))))
    assert verdict.passed and not verdict.verified
    assert "gates on 4 points" in verdict.errors
