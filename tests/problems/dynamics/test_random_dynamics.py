"""No claim about a random problem in time is wrong. benchmarks/reliability.py runs all three hundred."""

from dataclasses import replace

import numpy as np
import pytest

from support.random_dynamics import KINDS, judge, random_case
from support.random_dynamics_reference import Model, reference

# The first of each kind, but for those in two variables whose reference alone takes a second.
COSTLY = ("non-gradient wells", "ring", "inertial wells", "planar packet", "four wells")
QUICK = [seed for seed, kind in enumerate(KINDS) if kind not in COSTLY]
OTHERS = [seed for seed in range(len(QUICK) + 60) if seed not in QUICK]


def assert_honest(seeds, seconds):
    outcomes = [judge(random_case(seed), seconds) for seed in seeds]
    assert not [str(outcome) for outcome in outcomes if outcome.verdict in ("wrong", "raised")]
    # The time allowed is short, and a busy machine must not fail the test.
    unconverged = [str(outcome) for outcome in outcomes if outcome.verdict == "unconverged"]
    assert len(unconverged) <= 0.25 * len(outcomes), unconverged


def test_random_problems_in_time_are_right():
    assert_honest(QUICK, 6)


@pytest.mark.slow
@pytest.mark.parametrize("first", [0, 20, 40])
def test_60_more_random_problems_in_time_are_right(first):
    assert_honest(OTHERS[first : first + 20], 8)


def test_the_judge_sees_a_wrong_moment_and_a_wrong_solution():
    case = random_case(list(KINDS).index("split heat"))
    truth, miss = case.truth, 3 * case.tolerance
    for spoiled in (
        truth._replace(mean=truth.mean + miss * truth.std),
        truth._replace(values=truth.values * (1 + miss)),
    ):
        assert judge(replace(case, truth=spoiled), 30).verdict == "wrong"


@pytest.mark.parametrize("std", [0.0, 0.4])
@pytest.mark.parametrize("size", [1, 2])
def test_the_grid_follows_a_driven_ornstein_uhlenbeck_process(size, std):
    def drift(x, t):
        return [np.cos(t) - part for part in x]

    start = {"mean": [1.0] * size, "std": [std] * size, "noise": [0.8] * size}
    model = Model("", "sde", [1.0], [(-2.5, 4)] * size, 0.2, drift=drift, is_driven=True, **start)
    truth, variance = reference(model, 1e-5), 0.32 + (std**2 - 0.32) * np.exp(-2)
    assert truth.error < 1e-5
    assert truth.mean == pytest.approx((np.cos(1) + np.sin(1) + np.exp(-1)) / 2, abs=1e-5)
    assert truth.std == pytest.approx(np.sqrt(variance), abs=1e-5)
    assert reference(replace(model, box=[(-0.8, 2.6)] * size), 1e-5).error > 1e-5


def test_a_series_that_swings_is_not_believed_where_it_turns():
    outcome = judge(random_case(182), 30)
    assert outcome.verdict in ("right", "unconverged"), str(outcome)
