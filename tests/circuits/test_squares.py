import numpy as np
import pytest

import hgcore as hg
from hgcore import q
from hgcore.algebra._polynomial import SumOfSquares, squares_of
from support.faults import remove_gates
from support.operators import BACKENDS, Kronecker, encoding, matrix, mild_misfit, mild_monomials

QUARTIC = hg.posterior_hamiltonian(0.3 * q(0) ** 4 - 0.5 * q(0))


def stack(block):
    columns = [block.apply(state).amplitudes.ravel() for state in np.eye(block.encoding.basis.dimension)]
    return block.normalization * np.array(columns).T


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_stack_is_the_factor_up_to_the_states_that_it_creates(backend):
    hamiltonian = hg.posterior_hamiltonian(0.4 * q(0) ** 3 - 0.5 * q(0))
    block, space = hg.block_encode(hamiltonian, encoding(1, 1), backend, "squares"), Kronecker(1, 8)
    factor = 2**0.5 * space.a[0] + 0.6 * space.q[0] @ space.q[0] - 0.25 * space.one
    assert np.allclose(stack(block), factor[:4, :2], atol=1e-12)
    assert hg.verify(block).verified


def test_the_stack_of_the_demo_squares_to_its_hamiltonian(monkeypatch):
    block = hg.block_encode(hg.posterior_hamiltonian(mild_misfit()), encoding(2, 1), method="squares")
    assert np.allclose(stack(block).conj().T @ stack(block), matrix(mild_monomials(), 2, 1))
    assert hg.verify(block).verified
    remove_gates(monkeypatch, "ccx")
    assert not hg.verify(block)


@pytest.mark.parametrize("misfit", [0.2 * q([1, -2, 0.5]) ** 3, q(1) ** 2, 0.0])
def test_directions_that_the_misfit_leaves_idle_are_in_the_stack(misfit):
    hamiltonian = hg.posterior_hamiltonian(misfit)
    block = hg.block_encode(hamiltonian, encoding(3, 1), method="squares")
    assert np.allclose(stack(block).conj().T @ stack(block), matrix(hamiltonian, 3, 1))
    assert hg.verify(block).verified


def test_factors_that_do_not_square_to_the_hamiltonian_fail():
    wrong = SumOfSquares(QUARTIC + 1e-3 * q(0), squares_of(QUARTIC))
    verdict = hg.verify(hg.block_encode(wrong, encoding(1, 1), method="squares"))
    assert [name for name, error in verdict.errors.items() if error > 1e-9] == ["sum of squares"]


def test_the_dense_dilation_of_a_stack_is_unitary():
    block = hg.block_encode(QUARTIC, encoding(1, 2), method="squares")
    unitary = block.on(range(block.num_qubits)).matrix
    assert np.allclose(unitary.conj().T @ unitary, np.eye(len(unitary)))


def test_what_a_stack_cannot_do_is_refused():
    block = hg.block_encode(QUARTIC, encoding(1, 1), method="squares")
    for refused, words in [
        (lambda: hg.qsvt(block, [0, 0.5]), "must be even"),
        (lambda: hg.hadamard_test(block), "rectangular"),
        (lambda: hg.block_encode(q(0) ** 2, encoding(1, 1), method="squares"), "knows its factors"),
        (lambda: hg.block_encode(QUARTIC, encoding(1, 0), method="squares"), "cutoff"),
        (lambda: hg.block_encode(QUARTIC, encoding(2**20, 1), method="squares"), "prepare_ground_state"),
    ]:
        with pytest.raises(hg.HGError, match=words):
            refused()
