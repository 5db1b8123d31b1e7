import numpy as np
import pytest

import hgcore as hg
from hgcore import a, adag, number, q
from support.operators import matrix


@pytest.mark.parametrize(
    "weight", [lambda j: 1 + (j / 5) ** 2, lambda j: np.cos(2 * np.pi * j / 5) * j, lambda j: 2**j - np.sin(j + 1)]
)
def test_a_formula_gives_its_weights(weight):
    assert np.allclose(matrix(hg.one_body(weight, 5), 5, 1), np.diag([0, *weight(np.arange(5.0))]))


def test_levels_hold_up_to_the_next():
    assert np.allclose(matrix(hg.one_body({1: 2.0, 3: -1.0}, 5), 5, 1), np.diag([0, 0, 2, 2, -1, -1]))


def test_hopping_has_the_band_of_a_ring():
    levels = np.linalg.eigvalsh(matrix(hg.hopping(7, np.exp(0.3j)), 7, 1)[1:, 1:])
    assert np.allclose(levels, np.sort(2 * np.cos(2 * np.pi * np.arange(7) / 7 - 0.3)))


def test_normal_ordering_moves_vectors_through_a_weight():
    ring = sum((1 + 2j) * adag((j + 1) % 3) * a(j) + (1 - 2j) * adag(j) * a((j + 1) % 3) for j in range(3))
    short, long = (q([1, 2, 0]) * number() * x * number() * q(2) for x in (hg.hopping(3, 1 + 2j), ring))
    assert np.allclose(matrix(short.normal_ordered(), 3, 3), matrix(long, 3, 3))


@pytest.mark.parametrize("weight", [lambda j: np.sqrt(j), lambda j: 1 if j == 0 else 2, lambda j: 1 / (j + 1)])
def test_other_formulas_are_refused(weight):
    with pytest.raises(hg.InputError, match="formula"):
        hg.one_body(weight, 8)


def test_the_basis_must_have_the_same_modes():
    with pytest.raises(hg.InputError, match="over 4 modes"):
        matrix(hg.hopping(4), 5, 1)
