import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebval
from scipy.special import jv

import hgcore as hg
from hgcore.circuits._phases import ChebyshevSeries, EigenstateFilter, find_phases


def product_of_matrices(phases, x):
    reflection, total = np.array([[x, (1 - x * x) ** 0.5], [(1 - x * x) ** 0.5, -x]]), np.eye(2)
    for k, phase in enumerate(phases):
        total = np.diag(np.exp([1j * phase, -1j * phase])) @ (reflection if k else np.eye(2)) @ total
    return total[0, 0]


@pytest.mark.parametrize("degree", [0, 1, 2, 50, 51, 1000])
def test_phases_give_their_polynomial(degree):
    orders = np.arange(degree + 1)
    series = (orders % 2 == degree % 2) * (-1.0) ** (orders // 2) * jv(orders, 0.9 * degree + 0.5) * 0.6
    phases = find_phases(ChebyshevSeries(series))
    for x in (-0.9, 0.01, 0.37):
        assert product_of_matrices(phases, x).real == pytest.approx(chebval(x, series), abs=1e-9)


def test_wrong_phases_are_caught_by_their_residual(monkeypatch):
    import nlft_qsp

    monkeypatch.setattr(nlft_qsp.QSVTPhaseFactors, "solve", lambda _: nlft_qsp.QSVTPhaseFactors([0.1] * 4))
    with pytest.raises(hg.ConvergenceError, match="miss their polynomial"):
        find_phases(ChebyshevSeries(np.array([0, 0.123, 0, 0.456])))


def test_the_filter_is_the_chebyshev_one():
    x, top = np.linspace(-1, 1, 41), [0] * 7 + [1]
    expected = chebval(-1 + 2 * (x**2 - 0.04) / 0.96, top) / chebval(-1 - 0.08 / 0.96, top)
    assert np.allclose(EigenstateFilter(0.2, 7, 0.9)(x), 0.9 * expected)
