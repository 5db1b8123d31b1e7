import math

import numpy as np
import pytest

import hgcore as hg
from hgcore.conformance._subject import Subject

H = 2 * hg.number() + 0.7 * hg.q(0)
# Its ground state is coherent, with this amplitude.
AMPLITUDE = -0.35 / math.sqrt(2)


@pytest.mark.parametrize("name", ["symmetric", "occupation", "sorted", pytest.param("grid", marks=pytest.mark.slow)])
def test_gates_alone_prepare_a_ground_state(name):
    subject = Subject.of("cirq", name)
    encoding = subject.encoding(1, 2)
    outcome = hg.prepare_ground_state(H, encoding, 3e-3, subject.circuits_on(encoding)).apply()
    exact = [math.exp(-(AMPLITUDE**2) / 2) * AMPLITUDE**n / math.sqrt(math.factorial(n)) for n in range(3)]
    assert outcome.source == "gates"
    assert abs(np.vdot(exact, outcome.amplitudes[0])) ** 2 / outcome.probability > 0.9998


@pytest.mark.parametrize("initial", [None, {0: 1}, [0.8, -0.6]])
def test_the_bounds_of_a_grid_are_not_those_of_its_cutoff(initial):
    """At cutoff 1 the Galerkin energy is -0.116, and the gap 2.23."""
    details = hg.prepare_ground_state(H, hg.GridEncoding(hg.HermiteBasis(1, 1), 16), initial=initial).details
    first, second = (1, 0) if initial is None else (0, 1) if initial == {0: 1} else initial
    assert (details["energy"], details["gap"]) == pytest.approx((-(0.35**2), 2), abs=1e-5)
    assert details["overlap"] == pytest.approx(math.exp(-(AMPLITUDE**2) / 2) * abs(first + second * AMPLITUDE))


def test_positivity_on_a_grid_is_not_that_of_its_cutoff():
    basis = hg.HermiteBasis(1, 1)
    assert hg.evolve_imaginary(H + 0.12, hg.SortedEncoding(basis), 0.1).details["positivity"] == "checked"
    with pytest.raises(hg.InputError, match="needs H ≥ 0"):
        hg.evolve_imaginary(H + 0.12, hg.GridEncoding(basis, 16), 0.1)
