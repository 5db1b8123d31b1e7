import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebval

import hgcore as hg
from hgcore import q
from support.operators import BACKENDS, encoding, matrix

REGISTERS = encoding(2, 2)
STATE = hg.HermiteState(REGISTERS.basis, [0.8, 0.3, -0.4j, 0.2, 0.1 + 0.2j, -0.15])
POINTS = np.linspace(-2, 2, 7)


def density_by_integration(x):
    y = np.linspace(-9, 9, 401)
    values = STATE(np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1))
    return (np.abs(values) ** 2).sum(axis=1) * (y[1] - y[0]) / np.linalg.norm(STATE.coefficients) ** 2


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("shots", [None, 20_000])
def test_circuits_give_the_classical_values(backend, shots):
    readout = hg.Readout(hg.prepare_state(STATE, REGISTERS, backend), shots=shots, seed=5)
    mean, counts, marginal = readout.expectation(q(0)), readout.number_distribution(), readout.marginal(0)
    weights = np.abs(STATE.coefficients) ** 2 / np.linalg.norm(STATE.coefficients) ** 2
    assert mean.source == ("matrices" if backend == "dense" else "gates")
    assert abs(mean.value - STATE.expectation(q(0))) < 1e-8 + 3 * mean.standard_error
    assert (abs(counts.value - np.bincount([0, 1, 1, 2, 2, 2], weights)) < 1e-8 + 3 * counts.standard_error).all()
    assert (abs(marginal(POINTS) - density_by_integration(POINTS)) < 1e-8 + 3 * marginal.error_bar(POINTS)).all()
    assert (mean.standard_error > 0) == bool(shots)


@pytest.mark.parametrize("method", ["hadamard", "amplitude"])
def test_error_bars_are_calibrated_and_seeds_repeat(method):
    prepared, exact = hg.prepare_state(STATE, REGISTERS), STATE.expectation(q(0)).real
    runs = [hg.Readout(prepared, shots=500, seed=seed).expectation(q(0), method, depth=3) for seed in [*range(80), 0]]
    assert 0.7 < np.sqrt(np.mean([((run.value - exact) / run.standard_error) ** 2 for run in runs])) < 1.3
    assert runs[0].value == runs[-1].value != runs[1].value


def test_amplitude_estimation_gains_with_depth_and_handles_postselection():
    operator = 2 * hg.number() + 0.7 * q(0)
    prepared = hg.prepare_ground_state(operator, encoding(1, 4), 1e-6)
    assert hg.Readout(prepared).expectation(q(0), "amplitude").value == pytest.approx(-0.35, abs=1e-4)
    shallow, deep = (hg.Readout(prepared, shots=1000, seed=0).expectation(q(0), "amplitude", depth=d) for d in (1, 6))
    assert deep.standard_error < shallow.standard_error / 10


def test_a_two_coordinate_matrix_from_gates():
    registers = encoding(3, 2)
    state = hg.HermiteState(registers.basis, np.exp(1j * np.arange(10)) / np.arange(1, 11))
    found = hg.Readout(hg.prepare_state(state, registers, "pennylane")).reduced_matrix(2, 0).value
    assert np.allclose(found, state.reduced_matrix(2, 0), atol=1e-10)


def test_matrix_units_have_normalization_one_at_any_cutoff():
    from hgcore.circuits import MatrixUnit
    from hgcore_cirq._backend import CirqBlockEncoding

    assert MatrixUnit(encoding(2**40, 32), (7,), (3,), (29,)).normalization == 1
    outcome = CirqBlockEncoding(MatrixUnit(encoding(1, 4), (0,), (1,), (4,))).apply([1, 2, 3, 4, 5])
    assert np.allclose(outcome.amplitudes, [[0, 0, 0, 0, 2]])


def test_fock_states_are_cheap_at_any_size_and_checked():
    assert hg.prepare_state({5: 3, 2**39: 2}, encoding(2**40, 8)).resources().toffoli < 10_000
    for state in ({2: 1}, {0: 3}, [0] * 6):
        with pytest.raises(hg.InputError):
            hg.prepare_state(state, REGISTERS)


@pytest.mark.parametrize("backend", BACKENDS)
def test_qsvt_acts_on_singular_values_of_a_block_that_is_not_its_own_inverse(backend):
    operator, series = hg.adag(0) + 0.5j, [0, 0.2, 0, 0.6]
    block = hg.block_encode(operator, encoding(1, 2), backend)
    left, values, right = np.linalg.svd(matrix(operator, 1, 2) / block.normalization)
    assert np.allclose(
        hg.qsvt(block, series).apply([1, 2, 3]).amplitudes[0], left * chebval(values, series) @ right @ [1, 2, 3]
    )
    with pytest.raises(hg.InputError, match="Hermitian"):
        hg.qsvt(block, [0.1, 0.2])
