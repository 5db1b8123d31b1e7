import numpy as np
import pytest

import hgcore as hg

FULL = np.array([[4.0, 1.0], [1.0, 2.0]])


@pytest.mark.parametrize(
    ("spread", "covariance"),
    [
        ({"std": 2}, 4 * np.eye(2)),
        ({"covariance": 4}, 4 * np.eye(2)),
        ({"precision": 0.25}, 4 * np.eye(2)),
        ({"std": [1, 3]}, np.diag([1, 9])),
        ({"covariance": [1, 9]}, np.diag([1, 9])),
        ({"precision": np.diag([1, 1 / 9])}, np.diag([1, 9])),
        ({"std": FULL}, FULL @ FULL),
        ({"covariance": FULL}, FULL),
        ({"precision": FULL}, np.linalg.inv(FULL)),
    ],
)
def test_every_way_of_giving_the_spread_works_as_prior_and_as_noise(spread, covariance):
    gaussian = hg.Gaussian([0, 0], **spread)
    assert np.allclose(gaussian.covariance, covariance)
    assert np.allclose(hg.InverseProblem(lambda u: u, [1, 2], gaussian, gaussian).solve().covariance, covariance / 2)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({}, "exactly one"),
        ({"std": 1, "covariance": 1}, "exactly one"),
        ({"std": -1}, "positive"),
        ({"covariance": 0}, "positive"),
        ({"std": np.nan}, "NaN"),
        ({"covariance": [[1, 0.5], [0.2, 1]]}, "symmetric"),
        ({"covariance": [[1, 2], [2, 1]]}, "positive definite"),
        ({"covariance": [[1, 2, 3], [2, 1, 3]]}, "sizes disagree"),
        ({"std": [[1, 1], [1, 1]]}, "invertible"),
        ({"mean": [0, 0, 0], "std": [1, 1]}, "sizes disagree"),
    ],
)
def test_bad_spreads_are_named(arguments, cause):
    with pytest.raises(hg.InputError, match=cause):
        hg.Gaussian(**arguments)


@pytest.mark.parametrize(("prior", "noise"), [(0, 1), (1, 0)])
def test_only_a_start_may_be_a_point(prior, noise):
    with pytest.raises(hg.InputError, match="positive"):
        hg.InverseProblem(lambda u: u, [1.0], hg.Gaussian(std=prior), hg.Gaussian(std=noise))
