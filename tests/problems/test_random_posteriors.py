"""No claim about a random posterior is wrong. benchmarks/reliability.py runs all thousand."""

import numpy as np
import pytest
from scipy import stats

import hgcore as hg
from support.random_posteriors import KINDS, judge, random_case
from support.random_posteriors_reference import integrate, linear_gaussian, log_normal

HARD = {
    "a frame that strays": 494,
    "tails at an angle": 805,
    "a long banana": 929,
    "a thin ring": 880,
    "straight walls at an angle": 762,
    "a descent that ends on a kink": 1210,
}


def assert_honest(seeds, seconds):
    outcomes = [judge(random_case(seed), seconds) for seed in seeds]
    assert not [str(outcome) for outcome in outcomes if outcome.verdict in ("wrong", "raised")]
    # The time allowed is short, and a busy machine must not fail the test.
    unconverged = [str(outcome) for outcome in outcomes if outcome.verdict == "unconverged"]
    assert len(unconverged) <= 0.2 * len(outcomes), unconverged


def test_every_kind_of_random_problem_is_right():
    assert_honest(range(len(KINDS) + 9), 3)


@pytest.mark.parametrize(
    "seed", [196, 239, 357, 453], ids=["a pole at a bound", "a kink", "rays of a Student t", "rounding far out"]
)
def test_hard_problems_get_no_false_claim(seed):
    outcome = judge(random_case(seed), 2)
    assert outcome.verdict in ("right", "unconverged"), str(outcome)


@pytest.mark.parametrize("seed", HARD.values(), ids=HARD)
def test_hard_problems_reach_the_tolerance(seed):
    outcome = judge(random_case(seed), 60)
    assert outcome.verdict == "right", str(outcome)


def test_a_result_in_a_turned_frame_opens_as_it_was_saved(tmp_path):
    case = random_case(805)
    result = case.problem.solve(case.tolerance)
    result.save(tmp_path / "result.json")
    opened, points = hg.load_result(tmp_path / "result.json"), result.sample(20, seed=0)
    assert '"turn":{' in (tmp_path / "result.json").read_text().replace(" ", "")
    assert np.allclose(opened.density(0, points[:, 0]), result.density(0, points[:, 0]))
    assert np.allclose(opened.sample(20, seed=0), points)


@pytest.mark.slow
@pytest.mark.parametrize("first", range(25, 175, 50))
def test_150_more_random_problems_are_right(first):
    assert_honest(range(first, first + 50), 4)


@pytest.mark.slow
def test_the_far_arms_of_a_banana_with_straight_walls_count():
    outcome = judge(random_case(577), 12)
    assert outcome.verdict in ("right", "unconverged"), str(outcome)


def test_the_reference_bounds_its_own_error():
    def banana(a, b):
        return log_normal(a, 0, 1) + log_normal(b, a**2 / 2, 0.2), [a, b], [0, 0]

    truth = integrate(banana, [stats.norm(0, 1.3), stats.norm(0, 5)], 1e-5)
    found = [*truth.mean, *truth.std, truth.log_evidence]
    assert np.abs(np.subtract(found, [0, 0.5, 1, np.sqrt(0.54), 0])).max() <= truth.error < 1e-5
    assert integrate(lambda x: (log_normal(x, 0, 3), [x], [0]), [stats.norm()], 1e-5).error > 1e-2


@pytest.mark.parametrize("size", [1, 2])
def test_the_reference_eliminates_as_a_kalman_update_does(size):
    random = np.random.default_rng(0)
    design, y = random.normal(size=(5, size)), random.normal(size=5)
    means, stds = random.uniform(0.5, 2, (2, size))
    covariance = design * stds**2 @ design.T + 0.09 * np.eye(5)
    gain = np.linalg.solve(covariance, design * stds**2).T
    logs, mean, variance = linear_gaussian(list(design.T), y, 0.3, means, stds)
    assert logs == pytest.approx(stats.multivariate_normal(design @ means, covariance).logpdf(y))
    assert mean == pytest.approx(means + gain @ (y - design @ means))
    assert variance == pytest.approx(stds**2 * (1 - np.diag(gain @ design)))
