import numpy as np
import pennylane as qp
import pytest
from scipy.linalg import expm

import hgcore as hg
from hgcore import number, q
from support.operators import encoding, matrix, mild_misfit

MILD = hg.posterior_hamiltonian(mild_misfit())


def distance(block, exact):
    found = np.array([block.apply(column).amplitudes[0] for column in np.eye(len(exact))]).T
    return np.linalg.norm(block.normalization * found - exact, 2)


@pytest.mark.parametrize("error", [1e-3, 1e-9])
@pytest.mark.parametrize(("time", "amplify"), [(0.0, False), (1.0, False), (-0.7, True), (1e-7, True)])
def test_real_time_meets_the_error_asked(time, amplify, error):
    block = hg.evolve(MILD, encoding(2, 12), time, error, amplify=amplify)
    assert distance(block, expm(-1j * time * matrix(MILD, 2, 12))) <= error
    assert block.normalization == 1 or not amplify


@pytest.mark.parametrize("error", [1e-3, 1e-9])
@pytest.mark.parametrize(("time", "method"), [(0.0, "normal"), (5e-4, "normal"), (1.0, "normal"), (1.0, "squares")])
def test_imaginary_time_meets_the_error_asked(time, method, error):
    assert (
        distance(
            hg.evolve_imaginary(MILD, encoding(2, 12), time, error, method=method), expm(-time * matrix(MILD, 2, 12))
        )
        <= error
    )


def test_gates_run_both_evolutions():
    operator = 2 * number() + 0.7 * q(0) + 0.2
    exact = matrix(operator, 1, 1)
    assert distance(hg.evolve(operator, encoding(1, 1), 0.6, 1e-4, "cirq", amplify=True), expm(-0.6j * exact)) <= 1e-4
    assert distance(hg.evolve_imaginary(operator, encoding(1, 1), 0.6, 1e-4, "pennylane"), expm(-0.6 * exact)) <= 1e-4


def test_a_nonlinear_ode_is_evolved_by_gates_in_a_qnode():
    problem = hg.ODEProblem(lambda x: [-x[0] - 0.3 * x[0] ** 3], hg.Gaussian(1.0, std=0.4), [0.3])
    generator, registers = problem.operator("prior"), encoding(1, 2)
    block = hg.evolve(1j * generator, registers, 0.3, 1e-7, "pennylane")

    @qp.qnode(qp.device("lightning.qubit", wires=block.num_qubits))
    def circuit():
        block.on(range(block.num_qubits))
        return qp.state()

    galerkin = problem.solve(cutoff=2, frame="prior").states[0].coefficients
    assert generator.degree == 4
    assert np.linalg.norm(block.normalization * circuit()[:4] - registers.isometry() @ galerkin) < 1e-6


def test_refusals():
    with pytest.raises(hg.InputError, match="H ≥ 0"):
        hg.evolve_imaginary(q(0), encoding(1, 2), 1.0)
    with pytest.raises(hg.InputError, match="Hermitian"):
        hg.evolve(hg.a(0), encoding(1, 2), 1.0)
    with pytest.raises(hg.TooLargeError):
        hg.evolve(q(0), encoding(1, 2), 1e12)
