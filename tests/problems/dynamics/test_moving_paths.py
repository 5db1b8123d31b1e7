"""The compiled sample paths, against NumPy and closed forms."""

import numpy as np
import pytest
from scipy.special import ndtr

import hgcore as hg
from hgcore.models._one_tile import quick_values
from hgcore.problems.dynamics.moving._path_kernels import fill_cells, fill_moments, mark_within, resampled
from hgcore.problems.dynamics.moving._paths import Walker, bulk, tails
from hgcore.problems.dynamics.moving._scales import scales_of, slopes_at
from support.dynamics import flow_of


def swing(x, t):
    return np.array([x[1], np.cos(t) - np.sin(x[0]) - 30 * x[1]])


def walker_of(drift, noise, mean, std, end=1.0):
    flow = flow_of(drift, noise, hg.Gaussian(mean, std=std))
    return Walker(flow, scales_of(flow, end, end), np.array([0, end]))


@pytest.mark.parametrize("count", [0, 7, 100_000])
def test_values_in_one_tile_or_many_are_the_functions(count):
    x = np.random.default_rng(0).normal(size=(2, count))
    assert np.allclose(quick_values(walker_of(swing, 1.0, [0, 0], 1).flow.drift, x, 0.3), swing(x, 0.3))


def test_slopes_are_the_jacobian_and_zero_where_there_is_none():
    drift = walker_of(lambda x: [x[0] * x[1], np.log(x[0])], 1.0, [1, 1], 0.1).flow.drift
    assert slopes_at(drift, np.array([2.0, 3]), np.full(2, 1e-5), 0) == pytest.approx(np.array([[3, 2], [0.5, 0]]))
    assert slopes_at(drift, np.array([-2.0, 3]), np.full(2, 1e-5), 0) == pytest.approx(np.array([[3, -2], [0, 0]]))


@pytest.mark.parametrize(
    "noise", [lambda x, t: [0.5, 2.0], lambda x, t: [0.5 + t, 2.0], lambda x, t: [1 + x[1] ** 2, 2 + t * x[0] ** 2]]
)
def test_a_step_is_heuns_with_the_slopes_taken_implicitly(noise):
    x, normals = np.random.default_rng(0).normal(size=(2, 2, 50))
    slopes, time, length = np.array([[0, 1], [-1, -30.0]]), 0.4, 0.1
    matrix, before = np.eye(2) - length / 2 * slopes, swing(x, time)
    sizes = np.reshape(noise(x + np.linalg.solve(matrix, before) * length / 2, time + length / 2), (2, -1))
    move = np.linalg.solve(matrix, length * before + length**0.5 * sizes * normals)
    correction = np.linalg.solve(matrix, swing(x + move, time + length) - before - slopes @ move) * length / 2
    found = walker_of(swing, noise, [0, 0], 1).step(x, time, length, slopes, normals)
    assert found == pytest.approx(x + move + correction)


def test_moments_ignore_paths_without_weight():
    x, found = np.random.default_rng(0).exponential(size=(3, 40)), np.empty((2, 2))
    x, weights = x[:2], x[2]
    mean, variances = np.average(x, axis=1, weights=weights), np.cov(x, aweights=weights, bias=True).diagonal()
    fill_moments(np.hstack([x, [[np.nan], [np.inf]]]), np.append(weights, 0), *found)
    assert found == pytest.approx(np.array([mean, np.sqrt(variances)]))


def test_a_path_that_is_not_finite_is_not_within_reach():
    is_within = np.empty(4, bool)
    mark_within(np.array([[1, 1, np.nan, -1], [5, 8, 5, 5]]), np.array([1.0, 5]), np.array([2.0, 2]), is_within)
    assert is_within.tolist() == [True, False, False, True]


def test_cells_are_by_the_farthest_variable_its_side_and_its_shell():
    z, cells = 3 * np.random.default_rng(0).normal(size=(3, 500)), np.empty(500, np.int64)
    middle, unit = np.array([1.0, -2, 3]), np.array([0.1, 1, 10])
    fill_cells(middle[:, None] + unit[:, None] * z, middle, unit, np.array([0, 0, 1, 2, 2, 3]), np.empty(500), cells)
    leading, shells = abs(z).argmax(axis=0), np.searchsorted([2, 3, 5], abs(z).max(axis=0))
    sides = 2 * leading + (z[leading, np.arange(500)] > 0)
    assert (cells == np.where(shells, 4 * sides + shells, 0)).all()


def test_resampling_keeps_each_paths_weight_on_average():
    random, wanted = np.random.default_rng(0), np.array([5, 40, 40, 40])
    cells = random.choice([0, 1, 3], 60)
    weights, totals = random.exponential(size=60) * 1e-3**cells, np.zeros(60)
    for offset in (np.arange(4000) + 0.5) / 4000:
        chosen, copies = resampled(cells, weights, wanted, 1e-9, offset)
        totals += np.bincount(chosen, copies, 60) / 4000
    shares = np.maximum(np.bincount(cells, weights) / wanted, 1e-9)
    assert (abs(totals - weights) < 1e-3 * shares[cells]).all()
    assert np.bincount(cells[chosen])[:2] == pytest.approx(wanted[:2], rel=0.5)
    assert copies.min() >= 1e-9 / 2


def test_the_bulk_of_an_ornstein_uhlenbeck_process():
    found = bulk(walker_of(lambda x: -x, 2**0.5, [3.0, -1], 1))
    assert found.mean[-1] == pytest.approx(np.array([3, -1]) / np.e, abs=1e-3)
    assert found.std[-1] == pytest.approx([1, 1], abs=0.06)
    assert found.kurtosis[-1] == pytest.approx([3, 3], abs=0.4)
    assert found.pair_std.max() < 1e-12
    assert not found.lost.any()


@pytest.mark.parametrize("with_axes", [False, True])
def test_split_paths_find_a_gaussian_tail_of_one_in_a_million(with_axes):
    tail = tails(walker_of(lambda x: -x, 2**0.5, [0.0], 1, 3.0), 1e-14, with_axes=with_axes)[-1]
    assert tail.weights.sum() == pytest.approx(1, abs=0.05)
    assert 1 / 3 < tail.weights[abs(tail.points[0]) > 5].sum() / (2 * ndtr(-5)) < 3
