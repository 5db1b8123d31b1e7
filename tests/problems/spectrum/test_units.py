"""Levels in any units, and wells anywhere in phase space."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hgcore as hg
from hgcore import a, adag, p, q


def on_a_grid(potential, reach, count, points=400):
    """The levels of p²/2 + potential, by sinc functions."""
    x, step = np.linspace(-reach, reach, points, retstep=True)
    gaps = np.subtract.outer(np.arange(points), np.arange(points))
    kinetic = np.where(gaps, 2 * (-1.0) ** gaps / np.maximum(gaps**2, 1), np.pi**2 / 3) / step**2
    return np.linalg.eigvalsh(kinetic / 2 + np.diag(potential(x)))[:count]


POTENTIALS = {
    "quartic": lambda x: x**4,
    "harmonic": lambda x: (x - 2) ** 2,
    "double well": lambda x: x**4 / 2 - 4 * x**2,
    "tilted wells": lambda x: (x**2 - 25) ** 2 / 50 + 0.1 * x + 1,
    "triple well": lambda x: x**2 * (x**2 - 16) ** 2 / 100 + 0.05 * x,
}


@settings(max_examples=20, derandomize=True, deadline=None)
@given(
    st.sampled_from(sorted(POTENTIALS)),
    st.sampled_from([1e-20, 1e-3, 1, 1e20]),
    st.integers(-12, 12),
    st.booleans(),
    st.sampled_from([1e-3, 1e-7]),
)
def test_units_change_no_answer(name, energy, decades, in_momentum, tolerance):
    x, momentum = q(0) / 10.0**decades, p(0) * 10.0**decades
    if in_momentum:
        x, momentum = momentum, x
    result = hg.SpectrumProblem(energy * (momentum**2 / 2 + POTENTIALS[name](x)), 4).solve(tolerance)
    assert result.converged
    assert result.eigenvalues / energy == pytest.approx(on_a_grid(POTENTIALS[name], 11, 4), rel=tolerance)


@settings(max_examples=8, derandomize=True, deadline=None)
@given(st.sampled_from([1e-20, 1e20]), st.integers(-10, 10), st.integers(-10, 10))
def test_each_variable_may_have_its_own_units(energy, first, second):
    # Hénon-Heiles, with the reference levels of the Matslise test suite.
    x, y = q(0) / 10.0**first, q(1) / 10.0**second
    kinetic = (p(0) * 10.0**first) ** 2 + (p(1) * 10.0**second) ** 2
    result = hg.SpectrumProblem(energy * ((kinetic + x**2 + y**2) / 2 + (x**2 * y - y**3 / 3) / 80**0.5), 2).solve(1e-8)
    assert result.converged
    assert result.eigenvalues / energy == pytest.approx([0.99859477260462, 1.99007676008316], rel=1e-8)


@pytest.mark.parametrize("energy", [1e-20, 1e20])
def test_a_frame_in_the_wrong_units_is_not_converged(energy):
    operator = energy * ((1e-10 * p(0)) ** 2 + (1e10 * q(0)) ** 4)
    assert not hg.SpectrumProblem(operator).solve(cutoff=40, frame="none").converged


def test_the_floor_is_the_quantum_whatever_the_constant():
    oscillator = 1e-20 * (p(0) ** 2 + q(0) ** 2 - 1)
    zero, raised = (hg.SpectrumProblem(oscillator + constant, 2).solve(1e-9) for constant in (0, 1e6))
    assert zero.converged
    assert raised.converged
    assert [zero.floor / 2e-20, raised.floor / 2e-20] == pytest.approx([1, 1], rel=1e-3)
    assert zero.eigenvalues / 1e-20 == pytest.approx([0, 2], abs=1e-9)


def test_a_zero_level_that_rounding_swamps_is_not_claimed():
    assert not hg.SpectrumProblem(1e20 * (p(0) ** 2 + 3 * q(0) ** 2 - 3**0.5)).solve().converged


@pytest.mark.parametrize("modes", [1, 3])
def test_a_deeper_well_far_out_in_momentum_is_found(modes):
    # About p = 1000 it is an oscillator of frequency 1, lower by 10, up to terms of order 1e-5.
    wells = p(0) ** 2 * (p(0) - 1000) ** 2 / 2e6 - 10 * (3 * p(0) ** 2 / 1e6 - 2 * p(0) ** 3 / 1e9)
    others = sum(2 * adag(j) * a(j) for j in range(1, modes))
    result = hg.SpectrumProblem(q(0) ** 2 / 2 + wells + others, 2).solve(1e-6)
    assert result.converged
    assert result.eigenvalues == pytest.approx([-9.5, -8.5], abs=2e-4)
    assert result.momentum[0] == pytest.approx(1000, abs=0.1)
    with pytest.raises(hg.TooLargeError, match="frame_states"):
        result.states[0]


@pytest.mark.parametrize("drive", [0, 0.02, 0.5])
def test_a_kerr_oscillator_has_its_levels_on_a_ring(drive):
    n = np.arange(200.0)
    matrix = np.diag(-4 * n + 0.05 * n * (n - 1)) + drive * np.diag(np.sqrt(n[1:]), -1)
    operator = -4 * adag(0) * a(0) + 0.05 * adag(0) ** 2 * a(0) ** 2 + drive * (adag(0) + a(0))
    result = hg.SpectrumProblem(operator, 4).solve(1e-7)
    assert result.converged
    assert result.eigenvalues == pytest.approx(np.linalg.eigvalsh(matrix)[:4], rel=1e-7)


def test_a_second_well_is_found_among_many_variables():
    def wells(x):
        return (x - 1) ** 2 * (x - 30) ** 2 / 1682 - 0.3 * x

    others = sum(3 * adag(j) * a(j) for j in range(1, 5))
    result = hg.SpectrumProblem(p(0) ** 2 / 2 + wells(q(0)) + others, 2).solve(1e-5)
    assert result.converged
    assert result.eigenvalues == pytest.approx(on_a_grid(wells, 40, 2), rel=1e-5)


def test_a_file_has_ladder_operators_unless_it_took_their_names(tmp_path):
    def levels(text):
        (tmp_path / "ladder.toml").write_text(f'kind = "spectrum"\nlevels = 2\n{text}')
        return hg.load_problem(tmp_path / "ladder.toml").solve().eigenvalues

    assert levels('variables = ["x"]\noperator = "3*adag_x*a_x"') == pytest.approx([0, 3], abs=1e-9)
    assert levels('variables = ["x"]\noperator = "a_x*(p_x^2 + x^2)"\ndefinitions.a_x = 2') == pytest.approx([2, 6])
    assert levels('variables = ["x", "a_x"]\noperator = "p_x^2 + x^2 + p_a_x^2 + a_x^2"') == pytest.approx([2, 4])
