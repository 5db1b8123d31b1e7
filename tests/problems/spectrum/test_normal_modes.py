"""Turned and boosted frames: their levels, their states, and what circuits and files get of them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hgcore as hg
from hgcore import a, adag, p, q
from hgcore._budget import Budget
from hgcore.frames._phase import commutators, normal_modes
from hgcore.frames._wells import find_wells

# In a field of cyclotron frequency 1.5, off center, with a momentum and a trap that is not round.
FIELD = ((p(0) - 1 + 0.75 * q(1)) ** 2 + (p(1) - 0.75 * q(0)) ** 2 + (q(0) - 1) ** 2 + 2 * q(1) ** 2) / 2
VALLEY = (p(0) ** 2 + p(1) ** 2) / 2 + 4 * (q(0) - q(1) - 1) ** 2 + 0.1 * (q(0) + q(1)) ** 4 + 0.2 * q(0) ** 2
CHIRP = (p(0) - 2 * q(0) - 3) ** 2 + q(0) ** 4


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(1, 5), st.integers(0, 1000), st.booleans())
def test_the_normal_form_is_symplectic_and_diagonal(modes, seed, is_mixed):
    root = np.random.default_rng(seed).normal(size=(2 * modes, 3 * modes))
    hessian = root @ root.T * (1 if is_mixed else np.kron(np.eye(2), np.ones((modes, modes))))
    frequencies, turn = normal_modes(hessian)
    assert np.allclose(turn.T @ commutators(modes) @ turn, commutators(modes))
    assert np.allclose(turn.T @ hessian @ turn, np.diag(np.tile(frequencies, 2)))


def test_fock_darwin_levels_are_exact():
    operator = ((p(0) + 2 * q(1)) ** 2 + (p(1) - 2 * q(0)) ** 2 + q(0) ** 2 + q(1) ** 2) / 2
    exact = sorted(5**0.5 * (n + m + 1) + 2 * (n - m) for n in range(30) for m in range(30))
    result = hg.SpectrumProblem(operator, 25).solve(1e-11)
    assert result.converged
    assert result.eigenvalues == pytest.approx(exact[:25], rel=1e-11)


def test_a_long_chain_is_exact_and_saves(tmp_path):
    size = 40
    springs = q(0) ** 2 + q(size - 1) ** 2 + sum((q(j) - q(j + 1)) ** 2 for j in range(size - 1))
    hg.SpectrumProblem((sum(p(j) ** 2 for j in range(size)) + springs) / 2, 20).solve(1e-10).save(tmp_path / "chain")
    result, waves = hg.load_result(tmp_path / "chain"), np.arange(1, size + 1) * np.pi / (size + 1)
    omega = 2 * np.sin(waves / 2)
    assert result.converged
    assert result.eigenvalues[:4] == pytest.approx(omega.sum() / 2 + np.array([0, omega[0], omega[1], 2 * omega[0]]))
    variance, x = (np.sin(10 * waves) ** 2 / omega).sum() / (size + 1), np.linspace(-3, 3, 7)
    assert result.density("x[9]", 0, x) == pytest.approx(np.exp(-(x**2) / variance / 2) / np.sqrt(2 * np.pi * variance))
    with pytest.raises(hg.TooLargeError):
        result.states[0]


def test_a_chirp_changes_no_level():
    result = hg.SpectrumProblem(CHIRP, 2).solve(1e-9)
    assert (result.frame, result.converged) == ("normal", True)
    assert result.eigenvalues == pytest.approx([1.0603620904841829, 3.7996730298013941], rel=1e-9)


@pytest.mark.parametrize("operator", [FIELD, VALLEY, CHIRP], ids=["field", "valley", "chirp"])
def test_states_and_densities_are_in_the_variables_themselves(operator, tmp_path):
    problem = hg.SpectrumProblem(operator, 2)
    problem.solve(1e-10).save(tmp_path / "levels")
    result = hg.load_result(tmp_path / "levels")
    plain = problem.solve(cutoff=200 if problem.modes == 1 else 50, frame="none")
    assert result.frame == "normal"
    assert result.eigenvalues == pytest.approx(plain.eigenvalues, rel=1e-7)
    x = np.random.default_rng(0).normal(size=(30, problem.modes))
    for level in range(2):
        found = result.states[level]((x - result.center) / result.scale) / np.sqrt(result.scale.prod())
        expected = plain.states[level](x)
        assert found * np.exp(1j * np.angle(np.vdot(found, expected))) == pytest.approx(expected, abs=1e-4)
        assert result.density(0, level, x[:, 0]) == pytest.approx(plain.states[level].marginal(0)(x[:, 0]), abs=1e-4)


def test_a_density_of_high_degree_keeps_its_digits():
    # The 40th state of the slow mode u, which the fast mode v blurs.
    operator = (p(0) ** 2 + p(1) ** 2) / 2 + (q(0) + q(1)) ** 2 / 4 + 2500 * (q(0) - q(1)) ** 2
    result = hg.SpectrumProblem(operator, 41).solve()
    x, step = np.linspace(-10, 10, 801, retstep=True)
    density = result.density(1, 40, x)
    assert [density.sum() * step, density @ x**2 * step] == pytest.approx([1, (40.5 + 0.005) / 2])


@pytest.mark.parametrize("operator", [FIELD, VALLEY], ids=["field", "valley"])
def test_the_hooks_speak_of_one_frame(operator):
    problem = hg.SpectrumProblem(operator, variables=["x", "y"])
    framed, plain = problem.in_frame(), problem.solve(cutoff=40, frame="none")
    found = hg.eigenstates(framed.operator(), hg.HermiteBasis(2, framed.cutoff))
    assert framed.frame == "normal"
    assert found.values == pytest.approx(plain.eigenvalues, rel=1e-3)
    mine = found.state().expectation(framed.coordinates()["x"] ** 2)
    assert mine == pytest.approx(plain.states[0].expectation(q(0) ** 2), rel=5e-3)


def test_a_given_cutoff_and_the_named_frames_are_not_turned():
    problem = hg.SpectrumProblem(VALLEY)
    assert problem.solve(cutoff=6).frame == problem.solve(frame="affine").frame == "affine"
    assert problem.solve(cutoff=6, frame="normal").frame == "normal"


@pytest.mark.slow
def test_bosons_on_a_ring_fill_the_best_number():
    # Four sites with no repulsion but that of the total number: N bosons in the lowest wave, of energy -2.
    hops = sum(adag(j) * a((j + 1) % 4) + adag((j + 1) % 4) * a(j) for j in range(4))
    result = hg.SpectrumProblem(0.3 * hg.number() ** 2 - hops, 3).solve(1e-8)
    assert result.converged
    assert result.eigenvalues == pytest.approx([0.3 * n**2 - 2 * n for n in (3, 4, 2)])


def test_no_number_of_bosons_is_passed_over():
    hops = sum(adag(j) * a(j + 1) + adag(j + 1) * a(j) for j in range(4))
    operator = sum(adag(j) ** 2 * a(j) ** 2 for j in range(5)) - hg.number() - hops
    basis = hg.HermiteBasis(5, 10)
    matrix, numbers = hg.galerkin(operator, basis), basis.occupations.sum(axis=1)
    blocks = (matrix[numbers == n][:, numbers == n].toarray() for n in range(5, 11))
    result = hg.SpectrumProblem(operator, 3).solve(1e-6, frame="none")
    assert result.converged
    assert result.eigenvalues == pytest.approx(np.sort(np.concatenate([np.linalg.eigvalsh(x) for x in blocks]))[:3])


@pytest.mark.slow
def test_a_valley_that_falls_for_ever_is_no_well():
    pulls = (a(0) + adag(0)) * (a(1) + adag(1) - 0.02 * (adag(1) ** 2 * a(1) + adag(1) * a(1) ** 2))
    operator = hg.number() + pulls + 0.05 * adag(1) ** 2 * a(1) ** 2 + 0.01 * adag(0) ** 2 * a(0) ** 2
    assert all(well.energy > -100 for well in find_wells(operator, 2, Budget()))


@pytest.mark.slow
def test_a_selected_basis_gives_bounds_densities_and_a_cutoff_for_circuits(tmp_path):
    springs = sum((q(j) - q(j + 1)) ** 2 for j in range(3))
    problem = hg.SpectrumProblem(sum(p(j) ** 2 + q(j) ** 2 + 0.2 * q(j) ** 4 for j in range(4)) + springs, 3)
    problem.solve(1e-6).save(tmp_path / "levels")
    result, full = hg.load_result(tmp_path / "levels"), problem.solve(cutoff=22)
    assert result.converged
    assert result.eigenvalues == pytest.approx(full.eigenvalues, rel=1e-6)
    assert (result.bounds > full.eigenvalues - 1e-7).all()
    assert "upper bound" in str(result)
    assert result.to_dict()["bounds"] == result.bounds.tolist()
    x = np.linspace(-2, 2, 9)
    assert result.density(1, 1, x) == pytest.approx(full.density(1, 1, x), abs=2e-3)
    framed = problem.in_frame()
    levels = hg.eigenstates(framed.operator(), hg.HermiteBasis(4, framed.cutoff), 3).values
    assert levels == pytest.approx(full.eigenvalues, rel=1e-3)


def test_a_density_names_what_is_wrong():
    result = hg.SpectrumProblem(FIELD, variables=["x", "y"]).solve()
    for variable, level, cause in [("z", 0, "variable"), (2, 0, "no variable 2"), ("x", 1, "not computed")]:
        with pytest.raises(hg.InputError, match=cause):
            result.density(variable, level, [0.0])
