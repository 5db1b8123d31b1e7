"""The dense backend's own methods refuse wrong input with hgcore's errors."""

import numpy as np
import pytest

import hgcore as hg
from support.operators import encoding


@pytest.fixture
def block():
    return hg.block_encode(hg.q(0), encoding(1, 1), "dense")


@pytest.mark.parametrize("state", [None, "abcd", {0: 1}, object(), 1.0, [[1], [0, 0]], np.ones(8), [None] * 4])
def test_simulate_refuses_what_is_no_state_vector(block, state):
    with pytest.raises(hg.InputError, match="4 finite amplitudes"):
        block.simulate(state)


@pytest.mark.parametrize("option", ["adjoint", "controlled"])
def test_simulate_refuses_an_option_that_is_no_flag(block, option):
    with pytest.raises(hg.InputError, match=option):
        block.simulate([1, 0, 0, 0], **{option: "no"})


def test_simulate_takes_a_list(block):
    assert np.allclose(block.normalization * block.simulate([1, 0, 0, 0])[:2], [0, 2**-0.5])


@pytest.mark.parametrize("wires", [None, 2, np.array(2), [0]])
def test_operation_refuses_what_is_not_its_wires(block, wires):
    with pytest.raises(hg.InputError, match="2 wires"):
        block.operation(wires)


@pytest.mark.parametrize("kind", [hg.OccupationEncoding, hg.SortedEncoding])
@pytest.mark.parametrize("weights", [None, [1, 2.5, 1.5], [2, 1.5, 9]])
def test_its_own_isometries_and_matrices_suit_weighted_bases(kind, weights):
    basis = hg.HermiteBasis(3, 3, weights)
    operator = hg.p([1, 2j, 1]) * hg.q([0.5, 1, -1]) ** 2 + hg.hopping(3, 1j)
    block = hg.block_encode(operator, kind(basis))
    assert np.allclose(
        block.normalization * np.array([block.apply(x).amplitudes[0] for x in np.eye(basis.dimension)]).T,
        hg.galerkin(operator, basis).toarray(),
    )
    assert "on the registers" in (verdict := hg.verify(block, sparse=False)).method
    assert verdict.passed


@pytest.mark.parametrize("kind", [hg.OccupationEncoding, hg.SortedEncoding, hg.GridEncoding])
def test_its_isometries_are_not_the_encodings_own(kind, monkeypatch):
    registers = kind(hg.HermiteBasis(2, 1))
    wanted = registers.isometry().toarray()[:, 1]
    monkeypatch.setattr(kind, "isometry", None)
    block = hg.prepare_state({0: 1}, registers)
    assert np.allclose(block.simulate(np.eye(1, 2**block.num_qubits)[0])[: len(wanted)], wanted)
