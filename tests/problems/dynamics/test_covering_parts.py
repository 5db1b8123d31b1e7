import math

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.sparse import csr_array, diags_array, eye_array, kron

from hgcore import Gaussian, p
from hgcore.problems.dynamics.covering._grid import Grid
from hgcore.problems.dynamics.covering._matrices import HermiteProduct
from hgcore.problems.dynamics.covering._problem import Problem, along_axes
from hgcore.solvers._exponentials import Band, by_krylov_steps, by_squaring
from support.dynamics import pde_of


def test_squaring_keeps_a_norm_beyond_floating_point():
    states, logs = by_squaring(np.array([[1.0, 1], [0, 1]]), np.array([0.0, 1]), np.array([0, 0.3, 5000]))
    assert states[0] / states[1] == pytest.approx([0, 0.3, 5000])
    assert logs + np.log(states[1]) == pytest.approx([0, 0.3, 5000])


@pytest.mark.parametrize(("may_factorize", "end"), [(False, 3), (True, 1e5)])
def test_krylov_steps_match_the_exponential(may_factorize, end):
    def chain(size, up, down):
        jumps = diags_array([up, down], offsets=[-1, 1], shape=(size, size))
        return jumps - diags_array(jumps.sum(axis=0))

    matrix = csr_array(kron(chain(9, 0.02, 0.01), eye_array(25)) + kron(eye_array(9), chain(25, 90.0, 80.0)))
    start, times = np.random.default_rng(0).random(225), np.array([0, 0.01, 1, end / 1.5, end])
    band = Band(matrix, (9, 25)) if may_factorize else None
    found = by_krylov_steps(matrix.dot, start, times, 1e-8, band=band, entries=matrix.nnz, shift=0.5)
    for time, (unit, log) in zip(times, found, strict=True):
        assert unit * math.exp(log) == pytest.approx(expm(time * matrix.toarray()) @ start, abs=1e-6)


def test_both_discretizations_apply_an_operator_as_calculus_does():
    def operator(x, _):
        return 1j * (1j * p(0) * np.sin(x[0] + x[1] / 2) * 1j * p(1) + x[0] ** 2)

    problem = Problem(pde_of(operator, Gaussian([0, 0], std=0.5**0.5), "amplitude", size=2), 1.0)
    grid = Grid(problem, np.array([-7.0, -7]), np.array([7.0, 7]), np.array([60, 56]))
    x, y = grid.points
    u = np.exp(-(x**2 + y**2) / 2) / math.sqrt(math.pi)
    expected = 1j * (x * y * np.sin(x + y / 2) - y * np.cos(x + y / 2) + x**2) * u
    assert grid @ grid.start().ravel() == pytest.approx(expected, abs=1e-6)
    basis = HermiteProduct(problem, np.array([0.2, -0.1]), np.array([0.9, 1.1]), (30, 26))
    tables, start = [basis.functions(j, axis).T for j, axis in enumerate(grid.axes)], basis.start().ravel()
    for image in (basis.steady @ start, basis.apply(problem.steady, 0.0, start)):
        assert along_axes(tables, image).ravel() == pytest.approx(expected, abs=1e-6)
