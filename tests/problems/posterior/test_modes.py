import numpy as np
import pytest
from scipy import stats

import hgcore as hg


def test_a_light_distant_mode_is_found():
    def potential(x):
        return -np.logaddexp(np.log(0.99) - x[0] ** 2 / 2, np.log(0.01) - (x[0] - 200) ** 2 / 2)

    posterior, std = hg.StationaryProblem(potential, 1).solve(1e-4), np.sqrt(1 + 0.99 * 0.01 * 200**2)
    assert posterior.converged
    assert np.allclose([posterior.mean[0], posterior.std[0]], [2, std], atol=1e-4 * std, rtol=0)


@pytest.mark.parametrize("rows", [10, 5000], ids=["cheap", "costly"])
def test_a_mirrored_mode_has_its_weight(rows):
    times, prior = np.linspace(0, 1, rows), stats.norm(1, 2)
    noise = hg.Gaussian(std=0.01 * rows**0.5)
    posterior = hg.InverseProblem(lambda u: u[0] ** 2 * times, 4 * times, [prior], noise).solve(1e-4)
    grid = np.linspace(-3, 3, 60_001)
    weights = prior.pdf(grid) * np.exp(-((grid**2 - 4) ** 2) * np.mean(times**2) / 2e-4)
    assert posterior.converged
    assert posterior.mean[0] == pytest.approx(np.average(grid, weights=weights), abs=1e-4)


def test_a_search_that_was_cut_short_does_not_converge():
    posterior = hg.StationaryProblem(lambda x: x[0] ** 4 + np.cosh(x[1] - x[0]), 2).solve(max_seconds=1e-4)
    assert not posterior.converged
    assert np.isfinite(posterior.mean).all()


def test_a_barrier_is_not_counted_as_a_mode():
    assert "there are 2 modes" in " ".join(hg.StationaryProblem(lambda x: 3 * (x[0] ** 2 - 1) ** 2, 1).solve().notes)


def test_descents_that_stall_on_kinks_get_no_frames_of_their_own():
    mixing = np.array([[1.0, 0.4, -0.7], [-0.5, 1.2, 0.3], [0.2, -0.6, 0.9]])
    inverse = np.linalg.inv(mixing)

    def potential(u):
        return sum(abs(sum(weight * x for weight, x in zip(row, u, strict=True))) for row in inverse)

    result = hg.StationaryProblem(potential, ["a", "b", "c"], start=[1.0, -2.0, 0.5]).solve(1e-2)
    assert result.converged
    assert result.std == pytest.approx(np.sqrt(2 * (mixing**2).sum(axis=1)), rel=1e-2)
    assert not any("modes" in note for note in result.notes)
