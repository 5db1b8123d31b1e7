"""Levels of potentials that are no polynomials, against closed forms and the charge basis."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import ai_zeros

from hgcore import HermiteBasis, a, adag, eigenstates, p
from hgcore._budget import Budget
from hgcore._errors import InputError
from hgcore.models._tracing import trace_operator
from hgcore.problems.spectrum.functions._grid import grid_excess
from hgcore.problems.spectrum.functions._landscape import Landscape
from hgcore.problems.spectrum.functions._pieces import split
from hgcore.problems.spectrum.functions._solving import framed_functions, solve_functions
from hgcore.solvers._refinement import Settings

KINETIC = p(0) ** 2 / 2
HALVES = np.arange(20) + 0.5
MORSE = 5 * HALVES - HALVES**2 / 8


def morse(x):
    return 50 * (1 - np.exp(-x / 2)) ** 2


def traced(build, size=1):
    return trace_operator(lambda x, _: build(x), size)


def solve(build, count, tolerance=1e-8, size=1, cutoff=None, frame="auto"):
    return solve_functions(traced(build, size), count, Settings(tolerance, cutoff, frame, Budget()))


def assert_right(result, exact, unit=1.0):
    assert result.converged, result.notes
    assert np.all(np.abs(result.eigenvalues - exact) <= result.tolerance * np.maximum(unit, np.abs(exact)))


def charge_basis(josephson, offset, half=25):
    charges = np.arange(-half, half + 1.0)
    hops = np.eye(len(charges), k=1) + np.eye(len(charges), k=-1)
    return np.diag(4 * (charges - offset) ** 2) - josephson / 2 * hops, np.diag(charges)


@pytest.mark.parametrize(("energy", "length", "origin"), [(1, 1, 0), (1e-20, 1e-11, 30), (1e20, 1e7, -4)])
def test_morse_in_any_units(energy, length, origin):
    result = solve(lambda x: energy * (length**2 * KINETIC + morse(x[0] / length - origin)), 5)
    assert_right(result, energy * MORSE[:5], 0)


def test_the_state_is_morses_own():
    result, x = solve(lambda x: KINETIC + morse(x[0]), 1), np.linspace(-1, 1.5, 9)
    found = result.states[0](((x - result.center) / result.scale)[:, None])
    exact = np.exp(-20 * np.exp(-x / 2) - 19.5 * x / 2)
    np.testing.assert_allclose(found / found[4], exact / exact[4], atol=1e-4)


def test_a_given_cutoff_and_frame_are_kept():
    result = solve(lambda x: KINETIC + morse(x[0]), 3, cutoff=30, frame="none")
    assert (result.cutoff, result.frame, result.states[0].basis) == (30, "none", HermiteBasis(1, 30))
    assert 1e-8 < np.abs(result.eigenvalues / MORSE[:3] - 1).max() <= result.error_estimate


@pytest.mark.slow
def test_levels_past_the_last_bound_one_are_not_converged():
    result = solve(lambda x: KINETIC + morse(x[0]), 22)
    assert not result.converged
    assert any("only 20 of the 22" in note for note in result.notes)
    np.testing.assert_allclose(result.eigenvalues[:20], MORSE, rtol=1e-8)
    assert np.isinf(result.errors[20:]).all()


@pytest.mark.parametrize(
    ("potential", "exact"),
    [
        (lambda x: x**2 / 2 + 1 / x**2, 2.5 + 2 * np.arange(3)),
        (lambda x: -1 / x, -0.5 / np.arange(1, 4) ** 2),
        (lambda x: 3 * np.tan(x) ** 2, (3 + np.arange(3)) ** 2 / 2 - 3),
    ],
)
def test_one_side_of_a_pole(potential, exact):
    assert_right(solve(lambda x: KINETIC + potential(x[0]), 3, 1e-6), exact)


@pytest.mark.slow
def test_a_plateau_is_not_taken_for_a_well():
    # The second level lies a little below the continuum, which starts at 5.
    result = solve(lambda x: KINETIC - 3 / np.cosh(x[0]) ** 2 + p(1) ** 2 / 2 + 50 * x[1] ** 2, 2, 1e-3, 2)
    assert_right(result, [3, 4.5])


def test_a_kink():
    zeros, slope_zeros = ai_zeros(1)[:2]
    assert_right(solve(lambda x: 2 * KINETIC + abs(x[0]), 2, 1e-4), -np.append(slope_zeros, zeros))


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 2])
def test_cutoffs_that_agree_by_chance_at_a_jump_are_not_believed(size):
    def build(x):
        return KINETIC + np.where(abs(x[0]) < 1, 0, 10) + sum(p(j) ** 2 + x[j] ** 2 - 1 for j in range(1, size))

    exact = brentq(lambda e: np.sqrt(2 * e) * np.tan(np.sqrt(2 * e)) - np.sqrt(2 * (10 - e)), 0.1, 1.2)
    assert_right(solve(build, 1, 1e-3 if size == 1 else 5e-3, size), exact)


@pytest.mark.slow
def test_a_distant_well_is_found():
    def build(x):
        return KINETIC - 10 / np.cosh(x[0]) ** 2 - 6 / np.cosh(x[0] - 40) ** 2

    assert_right(solve(build, 3, 1e-5), [-8, -4.5, -4.5])
    assert any("does not reach the well at [40" in note for note in solve(build, 3, cutoff=40).notes)


def test_the_grid_sees_a_missing_level():
    with np.errstate(all="ignore"):
        landscape = Landscape(split(traced(lambda x: KINETIC + morse(x[0]))), 1)
        assert not grid_excess(landscape, MORSE[:3]).any()
        assert grid_excess(landscape, MORSE[[0, 2, 3]])[1] > 4


@pytest.mark.slow
def test_a_mass_that_depends_on_position():
    # In y = asinh(x) this is the harmonic oscillator.
    def build(x):
        root = (1 + x[0] ** 2) ** 0.25
        return 0.5 * root * p(0) * root**2 * p(0) * root + 50 * np.arcsinh(x[0]) ** 2

    assert_right(solve(build, 3, 1e-6), 10 * HALVES[:3])


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda x: KINETIC / 2 + (1 / (1 + x[0] ** 2)) * KINETIC + x[0] ** 2, "not Hermitian"),
        (lambda x: KINETIC + np.cosh(x[0]) + 1e-3j * np.tanh(x[0]), "not Hermitian"),
        (lambda x: np.cosh(x[0]) - KINETIC, "no positive kinetic energy"),
        (lambda x: KINETIC + np.exp(-(x[0] ** 2)), "no well"),
        (lambda x: KINETIC - 1 / np.sqrt(abs(x[0] - 1.3)), "singular|minus infinity"),
    ],
)
def test_refusals(build, cause):
    with pytest.raises(InputError, match=cause):
        solve(build, 1)


@pytest.mark.parametrize(("josephson", "offset"), [(50, 0), (20, 0.3), (0.5, 7.5)])
def test_a_transmon_has_the_levels_of_the_charge_basis(josephson, offset):
    result = solve(lambda x: 4 * (p(0) - offset) ** 2 - josephson * np.cos(x[0]), 6)
    assert_right(result, np.linalg.eigvalsh(charge_basis(josephson, offset)[0])[:6])
    assert "angle of period 6.28" in result.notes[0]


@pytest.mark.slow
def test_a_transmon_with_a_resonator():
    def build(x):
        return 8 * KINETIC - 50 * np.cos(x[0]) + 25 * adag(1) * a(1) + 0.5j * p(0) * (adag(1) - a(1))

    (own, charge), lower = charge_basis(50, 0, 14), np.diag(np.sqrt(np.arange(1, 10)), 1)
    matrix = np.kron(own, np.eye(10)) + np.kron(np.eye(29), 25 * lower.T @ lower)
    exact = np.linalg.eigvalsh(matrix + 0.5j * np.kron(charge, lower.T - lower))[:5]
    assert_right(solve(build, 5, 1e-7, 2), exact)


def test_a_fluxonium_is_not_periodic():
    x, step = np.linspace(-30, 30, 301, retstep=True)
    gaps = np.subtract.outer(np.arange(301), np.arange(301))
    second = np.where(gaps, 2 * (-1.0) ** gaps / np.maximum(gaps**2, 1), np.pi**2 / 3) / step**2
    exact = np.linalg.eigvalsh(4 * second + np.diag(x**2 / 4 + 4 * np.cos(x)))[:5]
    assert_right(solve(lambda x: 8 * KINETIC + x[0] ** 2 / 4 + 4 * np.cos(x[0]), 5), exact)


@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.slow
def test_turned_morse_oscillators(size):
    turn = np.linalg.qr(np.random.default_rng(1).normal(size=(size, size)))[0]

    def build(x):
        return sum(p(j) ** 2 / 2 + morse(turn[j] @ x) for j in range(size))

    ground = size * MORSE[0]
    assert_right(solve(build, size + 1, 1e-5, size), [ground, *[ground + MORSE[1] - MORSE[0]] * size])


@pytest.mark.slow
def test_six_variables_in_turned_pairs():
    def build(x):
        pairs = (morse(0.8 * x[j] + 0.6 * x[j + 1]) + morse(0.8 * x[j + 1] - 0.6 * x[j]) for j in (0, 2, 4))
        return sum(p(j) ** 2 / 2 for j in range(6)) + sum(pairs)

    assert_right(solve(build, 1, 1e-4, 6), 6 * MORSE[0])


@pytest.mark.parametrize(
    ("potential", "exact"), [(morse, MORSE[:3]), (lambda x: -10 / np.cosh(x) ** 2, np.array([-8, -4.5]))]
)
def test_the_polynomial_for_circuits_states_its_error_and_opens_no_well(potential, exact):
    operator = traced(lambda x: KINETIC + potential(x[0]))
    polynomial, _, _, notes = framed_functions(operator, Settings(1e-3, None, "auto", Budget()), None, len(exact))
    shift = np.abs(eigenstates(polynomial, HermiteBasis(1, 250), len(exact), tolerance=1e-6).values / exact - 1).max()
    assert shift <= 1e-3
    assert float(notes[0].split("by up to ")[1].split(",")[0]) == pytest.approx(shift, rel=0.2)
