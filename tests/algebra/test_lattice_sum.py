import numpy as np
import pytest

import hgcore as hg
from hgcore import a, adag, lattice_sum, p, q

HUGE = 2**40
LOCALS = {
    "phi4": lambda s: q(s(0)) ** 4 + q(s(0)) * q(s(1)),
    "unordered": lambda s: (
        adag(s(2)) * p(s(1)) * a(s(0)) + (1 + 2j) * adag(s(3)) * a(s(0)) + a(s(1)) * adag(s(1)) + 0.3
    ),
    "gradient": lambda s: (q(s(1)) - q(s(0))) ** 3 + p(s(0)) * q(s(2)),
    "linear": lambda s: q(s(0)) - 2j * p(s(1)) + 1,
}


def both(name, modes):
    local = LOCALS[name]
    listed = sum(local(lambda k, j=j: (j + k) % modes) for j in range(modes))
    return lattice_sum(local(lambda k: k), modes), listed


@pytest.mark.parametrize("name", LOCALS)
@pytest.mark.parametrize("modes", [1, 2, 3, 5])
def test_it_is_the_listed_sum_even_where_it_wraps(name, modes):
    summed, listed = both(name, modes)
    basis = hg.HermiteBasis(modes, 4)
    wanted = hg.galerkin(listed, basis).toarray()
    assert np.allclose(hg.galerkin(summed, basis).toarray(), wanted)
    assert np.allclose(hg.galerkin(summed.adjoint(), basis).toarray(), wanted.conj().T)
    assert summed == listed
    assert summed != listed + 1e-6 * q(0)
    assert summed.normal_ordered() == summed


def test_algebra_on_a_ring_too_long_to_list():
    chain = lattice_sum(q(0) ** 4 + q(0) * q(1), HUGE)
    assert (chain.degree, chain.modes) == (4, HUGE)
    assert chain == chain.adjoint() == lattice_sum(q(7) ** 4 + q(HUGE - 1) * q(0), HUGE)
    assert (2 * hg.number() + 3 * chain - chain) / 2 == chain + hg.number()
    assert lattice_sum(adag(0) * a(0), HUGE) == hg.number()
    assert lattice_sum(2j * adag(1) * a(0) - 2j * adag(0) * a(1), HUGE) == hg.hopping(HUGE, 2j)
    assert lattice_sum(q(0), HUGE) == 2**20 * q(hg.Vector.uniform(HUGE))
    assert lattice_sum(adag(0) * a(0), 3) != lattice_sum(adag(0) * a(0), 4)
    assert repr(lattice_sum(2 * adag(3) ** 2 * a(4) + 1, 8)) == "2*lattice_sum(adag(0)**2*a(1), modes=8) + 8"


def test_the_constant_of_a_long_ring_hides_no_term():
    skew = lattice_sum(q(0) ** 4 + 0.01 * adag(0) * a(2), HUGE)
    assert skew != skew.adjoint()


def test_products_list_the_sites_or_refuse():
    summed, listed = both("phi4", 3)
    assert summed * p(1) == listed * p(1)
    assert hg.number().commutator(lattice_sum(adag(0) ** 2 * a(1) ** 2, 4)) == 0
    with pytest.raises(hg.TooLargeError, match="too long to list"):
        lattice_sum(q(0) ** 2, HUGE) * q(0)


def test_a_harmonic_ring_has_its_phonons():
    ring = lattice_sum((p(0) ** 2 + q(0) ** 2 + 0.3 * (q(1) - q(0)) ** 2) / 2, 4)
    zero_point = np.sqrt(1 + 1.2 * np.sin(np.pi * np.arange(4) / 4) ** 2).sum() / 2
    assert hg.eigenstates(ring, hg.HermiteBasis(4, 12)).values[0] == pytest.approx(zero_point, abs=1e-6)
    assert hg.SpectrumProblem(ring, 4).solve(1e-8).eigenvalues[0] == pytest.approx(zero_point, abs=1e-7)


def test_bad_input_is_named():
    for local in (hg.number(), hg.hopping(4), lattice_sum(q(0), 4), q(hg.Vector.uniform(HUGE))):
        with pytest.raises(hg.InputError, match="a few sites"):
            lattice_sum(local, 4)
    with pytest.raises(hg.InputError, match="modes"):
        lattice_sum(q(0), 0)
    with pytest.raises(hg.InputError, match="a sum over 3 modes"):
        hg.galerkin(lattice_sum(q(0) ** 2, 3), hg.HermiteBasis(4, 2))
