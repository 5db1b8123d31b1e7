"""Wu et al.'s mapping, against the closed forms of linear equations and against matrix exponentials."""

import math

import numpy as np
import pytest
from scipy.linalg import expm

import hgcore as hg

START = hg.Gaussian([1.0], std=0.5)


def relaxing(times=(0.25, 0.5)):
    return hg.SDEProblem(lambda x: -x, 0.8, START, times)


def exact(times):
    decay = np.exp(-np.asarray(times))
    return decay, np.sqrt(0.25 * decay**2 + 0.32 * (1 - decay**2))


def matrix(operator, basis):
    return hg.galerkin(operator, basis).toarray()


def test_the_operators_as_written():
    mapped = hg.Lindblad(
        hg.SDEProblem(lambda x: [x[1], -(x[0] ** 3)], [0, 0.7], hg.Gaussian([0, 0], std=1), [1]), "none"
    )
    basis = hg.HermiteBasis(2, 4)
    expected = hg.q(1) * hg.p(0) - hg.q(0) ** 3 * hg.p(1)
    np.testing.assert_allclose(matrix(mapped.hamiltonian, basis), matrix(expected, basis), atol=1e-12)
    [jump] = mapped.jumps
    np.testing.assert_allclose(matrix(jump, basis), matrix(0.7 * hg.p(1), basis), atol=1e-12)


@pytest.mark.parametrize("frame", [None, "prior", "none"])
def test_the_diagonal_is_the_density_of_an_ornstein_uhlenbeck_process(frame):
    found = hg.Lindblad(relaxing(), frame).solve(60)
    mean, std = exact(found.times)
    assert found.converged
    np.testing.assert_allclose([found.mean[:, 0], found.std[:, 0]], [mean, std], atol=1e-4)
    x = np.linspace(-1, 2, 7)
    gaussian = np.exp(-(((x - mean[1]) / std[1]) ** 2) / 2) / (std[1] * math.sqrt(2 * math.pi))
    np.testing.assert_allclose(found.density(x[:, None]), gaussian, atol=2e-3)
    assert np.trace(found.matrices[1]) == pytest.approx(1)
    assert np.linalg.eigvalsh(found.matrices[1])[0] > -1e-8


def test_the_error_shows_that_a_late_time_outgrows_the_cutoff():
    found = hg.Lindblad(relaxing([0.1, 4]), "prior").solve(16)
    mean, std = exact(found.times)
    true = np.maximum(abs(found.mean[:, 0] - mean), abs(found.std[:, 0] - std)) / std
    assert true[0] < 1e-3 < true[1]
    assert (true <= found.errors * (1 + 1e-6) + 1e-12).all()
    assert not found.converged
    assert "NOT converged" in str(found)


def test_a_fokker_planck_problem_has_the_noise_root_two():
    found = hg.Lindblad(hg.FokkerPlanckProblem(lambda x: x[0] ** 2 / 2, START, [0.3])).solve(50)
    assert found.std[0, 0] ** 2 == pytest.approx(1 - 0.75 * math.exp(-0.6), abs=1e-4)


@pytest.mark.slow
def test_a_pendulum_agrees_with_solve_and_names_its_surrogate():
    start = hg.Gaussian([0.6, 0], std=0.3)
    problem = hg.SDEProblem(lambda x: [x[1], -np.sin(x[0]) - 0.5 * x[1]], [0, 0.4], start, [0.5])
    mapped = hg.Lindblad(problem)
    found, solved = mapped.solve(16), problem.solve(1e-5)
    assert found.converged
    assert "Polynomials stand for" in mapped.notes[0]
    np.testing.assert_allclose([found.mean, found.std], [solved.mean, solved.std], atol=3e-4)


@pytest.mark.slow
def test_trajectories_average_to_the_lindblad_solution():
    problem = hg.SDEProblem(lambda x: -x - 0.1 * x**3, 0.8, START, [0.3])
    mapped, basis = hg.Lindblad(problem, "prior"), hg.HermiteBasis(1, 6)
    encoding, start, count = hg.OccupationEncoding(basis), mapped.initial_state(basis), 60
    ends = [mapped.trajectory(encoding, 0.3, 2, seed, 1e-4).apply(start).amplitudes[0] for seed in range(count)]
    wanted = mapped.solve(6).matrices[0]
    purity = np.sum(wanted**2)
    # The mean square distance of an average of pure states is (1 - purity) / count.
    allowed = 2.5 * math.sqrt((1 - purity) / count)
    assert np.linalg.norm(np.mean([np.outer(end, end.conj()) for end in ends], axis=0) - wanted) < allowed
    silent = expm(-0.3j * matrix(mapped.hamiltonian, basis)) @ start
    assert np.linalg.norm(np.outer(silent, silent.conj()) - wanted) > 1.5 * allowed


@pytest.mark.parametrize("backend", ["pennylane", "cirq"])
def test_a_trajectory_runs_by_gates(backend):
    mapped, basis = hg.Lindblad(relaxing(), "prior"), hg.HermiteBasis(1, 2)
    block = mapped.trajectory(hg.OccupationEncoding(basis), 0.1, 1, 3, 1e-2, backend)
    [[increment]] = block.details["increments"]
    half = expm(-0.05j * matrix(mapped.hamiltonian, basis))
    start = mapped.initial_state(basis)
    expected = half @ expm(-1j * increment * matrix(mapped.jumps[0], basis)) @ half @ start
    outcome = block.apply(start)
    assert outcome.source == "gates"
    assert np.linalg.norm(block.normalization * outcome.amplitudes[0] - expected) < 1e-2
    assert np.linalg.norm(half @ half @ start - expected) > 0.1


def test_a_path_without_drift_is_a_displacement_by_its_increments():
    mapped = hg.Lindblad(hg.SDEProblem(lambda x: 0 * x, 0.5, START, [1]), "prior")
    basis = hg.HermiteBasis(1, 20)
    block, again = (mapped.trajectory(hg.OccupationEncoding(basis), 1, 3, 0) for _ in range(2))
    assert block.circuit == again.circuit
    mean = block.apply(mapped.initial_state(basis)).state.expectation(*mapped.coordinates.values())
    assert mean.real == pytest.approx(1 + 0.5 * np.sum(block.details["increments"]), abs=1e-5)


def test_what_cannot_be_mapped_is_named():
    for problem, message in [
        (hg.SDEProblem(lambda x: -x, lambda x: 0.3 * x, START, [1]), "depends on the state"),
        (hg.SDEProblem(lambda x, t: t - x, 1, START, [1]), "depend on time"),
        (hg.SDEProblem(lambda x: -x, 1, [1.0], [1]), "std of 0"),
        (hg.ODEProblem(lambda x: -x, START, [1]), "SDEProblem or"),
    ]:
        with pytest.raises(hg.InputError, match=message):
            hg.Lindblad(problem)
    mapped = hg.Lindblad(relaxing())
    with pytest.raises(hg.InputError, match="2 modes"):
        mapped.trajectory(hg.SymmetricEncoding(hg.HermiteBasis(2, 2)), 1, 1, 0)
    with pytest.raises(hg.TooLargeError):
        mapped.solve(10**6)
