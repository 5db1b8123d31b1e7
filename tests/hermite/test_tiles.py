import numpy as np
import pytest

import hgcore as hg
from hgcore import a, adag, number, p, q
from hgcore.hermite._assembly import Assembler
from hgcore.hermite._galerkin import projected_terms

OPERATOR = (q([1, 2, -1, 0.5]) + 1) ** 3 * p(1) + number() ** 2 * q(3) + adag(0) ** 2 * a(2) ** 3


@pytest.mark.parametrize("weights", [None, [1.3, 1, 2, 1.1]])
def test_any_range_of_rows_matches_the_product_that_stores_no_matrix(weights):
    basis = hg.HermiteBasis(4, 8, weights)
    expected = hg.galerkin_operator(OPERATOR, basis) @ np.eye(basis.dimension)
    assembler = Assembler(projected_terms(OPERATOR, basis), basis)
    for first, last in (0, 1), (0, 64), (3, 68), (37, 165), (70, basis.dimension):
        rows = assembler.rows(first, last)
        assert np.allclose(rows.toarray(), expected[first:last], atol=1e-10)
        assert rows.data.all()
        assert all((np.diff(columns) > 0).all() for columns in np.split(rows.indices, rows.indptr[1:-1]))


@pytest.mark.parametrize("modes", [2, 40])
def test_entries_that_cancel_are_not_stored(modes):
    assert hg.galerkin(number() - 1, hg.HermiteBasis(modes, 1)).nnz == 1
