import numpy as np
import pytest

from hgcore.hermite._surrogates import surrogate
from hgcore.models._fields import field

CENTER, MATRIX = np.array([1.0, -2]), np.array([[0.4, 0], [0.3, 0.2]])


def drift(x, t):
    return [x[0] * x[1] ** 2 * np.cos(t), np.sin(x[1]) + t, np.exp(x[0] - x[1] ** 2 / 9)]


@pytest.mark.parametrize("most", [2, 10])
def test_the_stated_error_is_the_measured_one(most):
    found = surrogate(field(drift, CENTER, "the drift", 3), 0.3, CENTER, MATRIX, most=most)
    z = np.random.default_rng(1).normal(size=(2, 100_000))
    truths = drift(CENTER[:, None] + MATRIX @ z, 0.3)
    errors = [np.sqrt(np.mean((f(z) - x) ** 2)) / x.std() for f, x in zip(found.polynomials, truths, strict=True)]
    assert errors[0] < 1e-13
    assert max(errors) == pytest.approx(found.error, rel=0.5)
    assert (found.error < 1e-4) == (most == 10)
