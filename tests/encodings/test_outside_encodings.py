import numpy as np
import pytest
from scipy.linalg import expm

import hgcore as hg
from hgcore import p, q
from support.encodings import OneHot, OneHotMatrices

BASIS, H = hg.HermiteBasis(1, 2), 2 * hg.number() + 0.7 * q(0)
MATRIX, PROBE = hg.galerkin(H, BASIS).toarray(), np.array([0.6, 0.48j, 0.64])


def acted(block, state=PROBE):
    return block.normalization * block.apply(state).amplitudes[0]


def test_an_isometry_alone_works_on_matrices_and_says_so():
    encoding = OneHotMatrices(BASIS)
    verdict = hg.verify(hg.block_encode(H, encoding))
    assert verdict.passed
    assert not verdict.verified
    ground = hg.prepare_ground_state(H, encoding, 1e-6).apply().state
    assert abs(np.vdot(ground.coefficients, np.linalg.eigh(MATRIX)[1][:, 0])) == pytest.approx(1, abs=1e-10)
    with pytest.raises(hg.InputError, match="gives no gates"):
        hg.block_encode(H, encoding, "cirq").apply()


@pytest.mark.parametrize("backend", ["dense", "pennylane", "cirq"])
def test_annihilators_alone_give_every_algorithm(backend):
    encoding = OneHot(BASIS)
    assert hg.verify(hg.block_encode(H + 1j * q(0) * p(0), encoding, backend)).verified
    assert np.allclose(acted(hg.evolve(H, encoding, 0.1, 1e-5, backend)), expm(-0.1j * MATRIX) @ PROBE, atol=1e-5)
    readout = hg.Readout(hg.prepare_ground_state(H, encoding, 1e-2, backend))
    assert abs(np.vdot(readout.state.coefficients, np.linalg.eigh(MATRIX)[1][:, 0])) > 0.9999
    assert np.allclose(readout.number_distribution().value, readout.state.number_distribution())
    assert np.allclose(readout.reduced_matrix(0).value, readout.state.reduced_matrix(0))


@pytest.mark.parametrize("backend", ["dense", "cirq"])
@pytest.mark.parametrize("kind", [hg.SymmetricEncoding, OneHot])
def test_blocks_add_multiply_and_invert(kind, backend):
    first, second = (hg.block_encode(operator, kind(BASIS), backend) for operator in (H, hg.a(0)))
    lower = hg.galerkin(hg.a(0), BASIS).toarray()
    assert np.allclose(acted(first @ second.adjoint() - 2j * second), (MATRIX @ lower.T - 2j * lower) @ PROBE)
    assert np.allclose(acted(np.float64(0) * first + -second), -lower @ PROBE)


def test_blocks_of_different_encodings_do_not_combine():
    with pytest.raises(hg.InputError, match="same encoding"):
        hg.block_encode(H, OneHot(BASIS)) + hg.block_encode(H, hg.SymmetricEncoding(BASIS))


def test_a_sum_of_rounded_blocks_carries_their_errors():
    encoding = hg.SymmetricEncoding(hg.HermiteBasis(300, 2))
    rounded = hg.block_encode(q(np.linspace(1, 2, 300)), encoding, minimize="t", precision=1e-3)
    assert (2 * rounded + rounded.adjoint()).circuit.error == pytest.approx(3 * rounded.circuit.error)
    assert rounded.circuit.error > 0
