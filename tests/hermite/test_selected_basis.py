"""States on listed Hermite functions agree with the same functions in the total-degree basis."""

import json
import math

import numpy as np
import pytest

from hgcore import InputError
from hgcore.algebra._polynomial import a, adag, p, q
from hgcore.encodings.symmetric._encoding import SymmetricEncoding
from hgcore.hermite._basis import HermiteBasis, SelectedBasis
from hgcore.hermite._state import HermiteState, averages
from hgcore.saved._parts import read_state, read_states, state_record, states_record
from hgcore.saved._record import Record, as_json
from hgcore.solvers._eigen import eigenstates


def both_ways(modes):
    random, full = np.random.default_rng(modes), HermiteBasis(modes, 5)
    kept = np.union1d(random.choice(full.dimension, full.dimension // 2), [full.dimension - 1])
    coefficients = np.zeros(full.dimension, complex)
    coefficients[kept] = random.standard_normal((len(kept), 2)) @ [1, 1j]
    basis = SelectedBasis(random.permutation(full.occupations[kept]))
    assert np.array_equal(basis.occupations, full.occupations[kept])
    return HermiteState(basis, coefficients[kept]), HermiteState(full, coefficients)


def stored(record):
    return Record(json.loads(json.dumps(as_json(record))), "saved")


@pytest.mark.parametrize("modes", [1, 2, 4])
def test_statistics_are_those_of_the_padded_state(modes):
    state, padded = both_ways(modes)
    points, last = np.random.default_rng(0).standard_normal((3, 5, modes)), modes - 1
    assert np.allclose(state(points), padded(points))
    assert np.allclose(state.number_distribution(), padded.number_distribution())
    for operator in q(0) ** 3 * p(last), adag(0) ** 2 * a(last) + 2, q(0) ** 2 * q(last) ** 2:
        assert state.expectation(operator) == pytest.approx(padded.expectation(operator))
    for ours, theirs in zip(averages(state).position_moments, averages(padded).position_moments, strict=True):
        assert np.allclose(ours, theirs)
    assert np.allclose(state.reduced_matrix(*{last, 0}), padded.reduced_matrix(*{last, 0}))
    assert np.allclose(state.marginal(last)([0.3, 1.0]), padded.marginal(last)([0.3, 1.0]))
    assert np.allclose(state.sample(20, seed=1), padded.sample(20, seed=1))


def test_a_space_too_large_to_rank_is_never_listed():
    rows = np.zeros((2, 200), int)
    rows[1, 7] = 30
    state = HermiteState(SelectedBasis(rows), [0.6, 0.8])
    assert state.expectation(q(7) ** 2) == pytest.approx(0.5 + 0.64 * 30)
    assert state.number_distribution()[30] == pytest.approx(0.64)
    assert state.reduced_matrix(7)[0, 30] == pytest.approx(0.48)
    at_zero = 0.6 - 0.8 * math.sqrt(math.comb(30, 15)) / 2**15
    assert state(np.zeros(200)) * math.pi**50 == pytest.approx(at_zero)
    assert np.mean(state.sample(100, seed=0)[:, 7] ** 2) == pytest.approx(19.7, rel=0.35)


def test_index_finds_listed_states_and_refuses_others():
    basis = SelectedBasis(np.array([[0, 3], [1, 0], [2, 1]]))
    assert basis.index([2, 1]) == 1
    assert basis.index(basis.occupations[::-1]).tolist() == [2, 1, 0]
    with pytest.raises(InputError, match="not among"):
        basis.index([0, 0])
    with pytest.raises(InputError, match="twice"):
        SelectedBasis(np.array([[1, 0], [1, 0]]))


def test_what_needs_every_state_refuses_it():
    basis = both_ways(2)[0].basis
    for use in lambda: eigenstates(q(0) ** 2, basis), lambda: SymmetricEncoding(basis):
        with pytest.raises(InputError, match="every state up to a cutoff"):
            use()


def test_saved_states_share_their_bases():
    state, padded = both_ways(4)
    states = [state, padded, HermiteState(state.basis, state.coefficients.real)]
    record = states_record(states)
    assert len(record["bases"]) == 2
    read = [*read_states(stored(record), 4), read_state(stored(state_record(state)), 4)]
    for before, after in zip([*states, state], read, strict=True):
        assert after.basis == before.basis
        assert np.array_equal(after.coefficients, before.coefficients)


def test_saved_occupations_out_of_order_are_refused():
    record = state_record(both_ways(2)[0])
    with pytest.raises(InputError, match="occupations must be in the order"):
        read_state(stored(record | {"occupations": record["occupations"][::-1]}), 2)
