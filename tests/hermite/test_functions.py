import mpmath
import numpy as np
import pytest

import hgcore as hg
from hgcore.hermite._functions import quadrature


@pytest.mark.parametrize(("order", "x"), [(3, 0.4), (151, 2.0), (269, 1.0), (1000, 0.3), (1000, 43.0), (1000, -50.0)])
def test_high_orders_match_extended_precision(order, x):
    with mpmath.workdps(60):
        norm = mpmath.sqrt(2**order * mpmath.factorial(order) * mpmath.sqrt(mpmath.pi))
        exact = float(mpmath.hermite(order, x) * mpmath.exp(-(mpmath.mpf(x) ** 2) / 2) / norm)
    assert hg.hermite_functions(order, x)[order] == pytest.approx(exact, rel=1e-10, abs=0)


def test_they_are_orthonormal_at_order_1000():
    nodes, weights = quadrature(1001)
    values = hg.hermite_functions(1000, nodes)
    assert np.abs(values * weights @ values.T - np.eye(1001)).max() < 1e-10
