import itertools
import math

import numpy as np
import pytest

import hgcore as hg


@pytest.mark.parametrize(
    ("modes", "cutoff", "weights"), [(1, 5, None), (3, 4, None), (5, 0, None), (3, 6, [1, 1.5, 4])]
)
def test_it_lists_every_state_once_in_order(modes, cutoff, weights):
    basis = hg.HermiteBasis(modes, cutoff, weights)
    every = itertools.product(range(cutoff + 1), repeat=modes)
    states = sorted(
        (s for s in every if np.dot(s, weights or [1] * modes) <= cutoff), key=lambda s: (sum(s), [-n for n in s])
    )
    assert list(map(tuple, basis.occupations)) == states
    assert basis.dimension == len(states)
    assert basis.index(states).tolist() == list(range(len(states)))


def test_it_is_lazy():
    basis = hg.HermiteBasis(2**40, 16)
    assert basis.dimension == math.comb(2**40 + 16, 16)
    with pytest.raises(hg.TooLargeError, match="basis states"):
        _ = basis.occupations


def test_two_bosons_on_many_sites_do_not_overflow():
    basis = hg.HermiteBasis(200, 2)
    hop = hg.galerkin(hg.adag(199) * hg.a(198), basis)
    before, after = np.zeros((2, 200), int)
    before[198:], after[199] = 1, 2
    assert hop[basis.index(after), basis.index(before)] == pytest.approx(2**0.5)


@pytest.mark.parametrize("arguments", [(0, 1), (2, -1), (2, 1.5), (True, 1), (2, 3, [1, 0.5]), (2, 3, [1])])
def test_bad_arguments_are_refused(arguments):
    with pytest.raises(hg.InputError):
        hg.HermiteBasis(*arguments)
