"""The generator in a frame that moves with a wave packet."""

import numpy as np
import pytest

import hgcore as hg
from hgcore import p, q
from hgcore.algebra._modes import asymmetry, mode_terms
from hgcore.problems.dynamics.packets._form import PacketForm
from support.dynamics import pde_of

FREE = -0.5j * p(0) ** 2
X = np.linspace(-6, 6, 25)


def test_a_far_coherent_state_needs_a_tiny_cutoff():
    problem = hg.PDEProblem(FREE - 0.5j * q(0) ** 2, hg.Gaussian(30, std=0.5**0.5), [1, 3])
    result = problem.solve(1e-6, cutoff=4, frame="moving")
    assert result.converged
    assert np.allclose(result.mean[:, 0], 30 * np.cos(result.times), atol=1e-6, rtol=0)


def test_the_generator_of_a_coherent_state_has_lost_its_distance():
    problem = hg.PDEProblem(FREE - 0.5j * q(0) ** 2, hg.Gaussian(30, std=0.5**0.5), [1])
    difference = problem.operator("moving", time=0.4) + 1j * hg.number()
    assert max(map(abs, mode_terms(difference, 1).values()), default=0) < 1e-9


def test_a_fast_packet_keeps_its_phase():
    result = hg.PDEProblem(FREE, lambda x: np.exp(-(x[0] ** 2) / 4 + 20j * x[0]), [2]).solve(
        1e-6, cutoff=4, frame="moving"
    )
    exact = np.exp(-(X**2) / (4 + 4j) + 20j * (X + 40) - 400j) / np.sqrt(1 + 1j)
    assert result.converged
    assert np.allclose(result.solution(2, X + 40), exact, atol=1e-6)


def test_heat_keeps_its_mass_and_its_shape():
    result = hg.PDEProblem(-(p(0) ** 2), lambda x: (1 + x[0] ** 2) * np.exp(-(x[0] ** 2)), [0.5]).solve(
        cutoff=24, frame="moving"
    )
    assert result.converged
    assert result.std[0, 0] == pytest.approx(np.sqrt(5 / 6 + 1), rel=1e-3)
    assert result.diagnostics["mass"][0] == pytest.approx(1.5 * np.sqrt(np.pi), rel=1e-3)


def test_a_unitary_equation_has_a_skew_generator():
    def operator(x, t):
        return FREE - 0.5j * p(1) ** 2 + 1j * (np.cos(x[0]) - x[1] ** 2 - 0.3 * t * x[0] * x[1])

    form = PacketForm(pde_of(operator, hg.Gaussian([0.5, 1], std=0.5), "amplitude", size=2), 1.0)
    terms = mode_terms(form.generator(0.7), 2)
    assert "Polynomials stand for" in form.notes[0]
    assert max(map(abs, terms.values())) > 0.1
    assert asymmetry({key: 1j * value for key, value in terms.items()}) < 1e-11
