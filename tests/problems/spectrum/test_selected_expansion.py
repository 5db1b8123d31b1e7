"""Selected bases against closed forms, total-degree matrices and the full matrices of single sectors."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hgcore._budget import Budget
from hgcore._deadline import OutOfTimeError, deadline
from hgcore.algebra._modes import mode_terms
from hgcore.algebra._polynomial import a, adag, p, q
from hgcore.hermite._basis import HermiteBasis
from hgcore.problems.spectrum import _rows
from hgcore.problems.spectrum._rows import Moves, Rows
from hgcore.problems.spectrum._selected import SelectedExpansion
from hgcore.problems.spectrum._symmetries import find_symmetries
from hgcore.solvers._eigen import eigenstates
from hgcore.solvers._matrices import GalerkinMatrix
from hgcore.solvers._refinement import Settings


def n(mode):
    return adag(mode) * a(mode)


def expansion(operator, modes, count, tolerance, floor=1.0):
    return SelectedExpansion(
        mode_terms(operator, modes), modes, count, floor, Settings(tolerance, None, "auto", Budget())
    )


def history(operator, modes, count, tolerance, floor=1.0):
    method, found = expansion(operator, modes, count, tolerance, floor), []
    for proposal in method.propose():
        found.append(method.refine(proposal))
        if found[-1].error <= tolerance:
            break
    return found


def assert_finds(exact, operator, modes, tolerance, floor=1.0):
    levels = history(operator, modes, len(exact), tolerance, floor)[-1]
    sizes = np.maximum(floor, np.abs(exact))
    assert levels.error <= tolerance
    assert (np.abs(levels.values - exact) / sizes <= levels.errors + tolerance / 100).all()
    assert (levels.bounds >= exact - sizes * tolerance / 100).all()
    return levels


def force_field():
    """With a Fermi resonance between modes 0 and 1, and a degenerate pair."""
    pair = q(1) ** 2 + q(2) ** 2
    return 2 * n(0) + n(1) + n(2) + 0.12 * q(0) * pair + 0.05 * q(0) ** 3 + 0.02 * (q(0) ** 4 + pair**2)


def ring(sites, hopping, interaction, potential):
    hops = sum(adag(j) * a((j + 1) % sites) + adag((j + 1) % sites) * a(j) for j in range(sites))
    return sum(interaction / 2 * adag(j) ** 2 * a(j) ** 2 - potential * n(j) for j in range(sites)) - hopping * hops


def ring_levels(sites, hopping, interaction, potential, bosons):
    states = [state for state in itertools.product(range(bosons + 1), repeat=sites) if sum(state) == bosons]
    places = {state: place for place, state in enumerate(states)}
    hops = np.zeros((len(states),) * 2)
    for state, j in itertools.product(states, range(sites)):
        if state[j - 1]:
            moved = list(state)
            moved[j - 1] -= 1
            moved[j] += 1
            hops[places[tuple(moved)], places[state]] = math.sqrt(state[j - 1] * moved[j])
    diagonal = [sum(interaction / 2 * k * (k - 1) - potential * k for k in state) for state in states]
    return np.linalg.eigvalsh(np.diag(diagonal) - hopping * (hops + hops.T))


MONOMIALS = st.lists(st.integers(0, 3), max_size=3).map(lambda modes: tuple(sorted(modes)))


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.lists(st.tuples(MONOMIALS, MONOMIALS), max_size=4))
def test_the_symmetries_are_all_those_that_the_terms_conserve(keys):
    found = find_symmetries(dict.fromkeys(keys, 1.0), 4)
    changes = np.array([[left.count(j) - right.count(j) for j in range(4)] for left, right in [((), ()), *keys]])
    assert not (found.numbers @ changes.T).any()
    assert len(found.numbers) == 4 - np.linalg.matrix_rank(changes)
    conserved = {signs for signs in itertools.product((0, 1), repeat=4) if not (changes @ signs % 2).any()}
    choices = itertools.product((0, 1), repeat=len(found.parities))
    assert {tuple(np.array(choice, int) @ found.parities % 2) for choice in choices} == conserved


def test_rows_and_their_second_order_sums_match_the_galerkin_matrix(monkeypatch):
    monkeypatch.setattr(_rows, "_THREAD_ENTRIES", 50)
    monkeypatch.setattr(_rows, "_PART_ENTRIES", 100)
    terms, basis = mode_terms(force_field(), 3), HermiteBasis(3, 8)
    full, size = GalerkinMatrix(terms, basis).leading(basis.dimension), HermiteBasis(3, 4).dimension
    moves, states = Moves(terms, 3), basis.occupations[:size].astype(np.int32)
    rows = Rows(moves, states)
    matrix = np.vstack([block.toarray() for block in rows.off_diagonal()]) + np.diag(moves.diagonal(states))
    assert np.allclose(matrix, full[:size, :size])
    values, vectors = np.linalg.eigh(matrix)
    outside = rows.outside(values[:1], vectors[:, :1], np.ones(1), np.zeros(size), 5)
    residual = full[size:, :size] @ vectors[:, 0]
    weights = residual**2 / (np.diag(full)[size:] - values[0])
    assert outside.lowering[0, 0] == pytest.approx(weights.sum(), rel=1e-4)
    chosen = basis.index(moves.applied(states[outside.origins], outside.moves)) - size
    assert weights[chosen] == pytest.approx(np.sort(weights)[:-6:-1], rel=1e-4)
    screened = rows.outside(values[:1], vectors[:, :1], np.ones(1), np.full(size, np.inf), 5)
    assert screened.lost[0] == pytest.approx((full[size:, :size] ** 2 @ vectors[:, 0] ** 2).sum())


@pytest.mark.parametrize("unit", [1, 1e-20, 1e20])
def test_a_resonant_force_field_in_any_unit(unit):
    exact = eigenstates(force_field(), HermiteBasis(3, 24), 12).values
    levels = assert_finds(unit * exact, unit * force_field(), 3, 1e-6, floor=unit)
    energies = [state.expectation(force_field()).real for state in levels.states()]
    assert np.sort(energies) == pytest.approx(levels.bounds / unit)


def test_the_correction_improves_on_the_bounds():
    exact = eigenstates(force_field(), HermiteBasis(3, 24), 12).values
    levels = history(force_field(), 3, 12, 1e-3)[-1]
    assert np.abs(levels.values - exact).sum() < np.abs(levels.bounds - exact).sum() / 2


@pytest.mark.slow
def test_complex_terms():
    operator = force_field() + 0.3 * (q(1) * p(2) - q(2) * p(1)) + 0.05 * q(0) * q(1) * p(2)
    assert_finds(eigenstates(operator, HermiteBasis(3, 26), 8).values, operator, 3, 1e-8)


def test_thousands_of_parity_sectors_with_equal_levels():
    def oscillator(mode):
        return n(mode) + 0.02 * q(mode) ** 4

    ground, first, second = eigenstates(oscillator(0), HermiteBasis(1, 40), 3).values
    exact = 12 * ground + (first - ground) * np.array([0, *[1] * 12, 2, 2])
    assert second - first > first - ground
    assert_finds(exact, sum(map(oscillator, range(12))), 12, 1e-4)


def test_a_diagonal_operator_in_hundreds_of_modes():
    operator = sum((1 + j / 100) * n(j) for j in range(200))
    assert_finds(np.array([0, 1, 1.01, 1.02]), operator, 200, 1e-10)


@pytest.mark.parametrize("drive", [0, 1e-7])
def test_hopping_favours_many_bosons_although_the_diagonal_does_not(drive):
    exact = np.sort(np.concatenate([ring_levels(3, 1, 0.3, -1, bosons) for bosons in range(20)]))[:5]
    assert_finds(exact, ring(3, 1, 0.3, -1) + drive * q(0), 3, 1e-6)


def test_attractive_bosons_bind_in_a_far_sector_behind_a_barrier():
    total = n(0) + n(1) + n(2)
    exact = [ring_levels(3, 1, -1, -6, bosons) + 0.01 * bosons**3 for bosons in range(32)]
    assert_finds(np.sort(np.concatenate(exact))[:7], ring(3, 1, -1, -6) + 0.01 * total**3, 3, 1e-6)


def test_a_weighted_number_splits_a_resonance_into_exact_blocks():
    operator = 2 * n(0) + n(1) + 0.1 * (adag(0) * a(1) ** 2 + a(0) * adag(1) ** 2)
    assert find_symmetries(mode_terms(operator, 2), 2).numbers.tolist() == [[2, 1]]
    two, three = 0.1 * math.sqrt(2), 0.1 * math.sqrt(6)
    assert_finds(np.array([0, 1, 2 - two, 2 + two, 3 - three, 3 + three]), operator, 2, 1e-10)


def test_attraction_with_no_floor_never_converges():
    levels = history(ring(3, 1, -0.1, -5), 3, 4, 1e-6)[-1]
    assert levels.error == math.inf
    assert "not bounded below" in levels.notes[0]


@pytest.mark.slow
def test_a_shallow_cubic_well_gives_its_level_and_no_more_digits_than_it_has():
    operator = n(0) + n(1) + 0.2 * (q(0) ** 2 * q(1) - q(1) ** 3 / 3)
    assert_finds(eigenstates(operator, HermiteBasis(2, 20), 1).values, operator, 2, 1e-7)
    found = history(operator, 2, 3, 1e-12)
    assert min(levels.error for levels in found) > 1e-12
    assert max(levels.cutoff for levels in found) < 300
    assert found[-1].values == pytest.approx(eigenstates(operator, HermiteBasis(2, 20), 3).values, abs=1e-7)
    assert "larger bases" in found[-1].notes[0]


def test_the_deadline_interrupts_a_refinement():
    method = expansion(force_field(), 3, 5, 1e-8)
    proposals = method.propose()
    method.refine(next(proposals))
    with deadline(-1), pytest.raises(OutOfTimeError):
        method.refine(next(proposals))
