import numpy as np
import pytest

import hgcore as hg
from hgcore._budget import Budget
from hgcore.problems.dynamics._engine import Schedule
from hgcore.problems.dynamics._linear import LinearEngine
from hgcore.problems.dynamics._route import in_turn, trajectory
from hgcore.solvers._refinement import Settings
from support.dynamics import flow_of

FLOW, SCHEDULE = flow_of(lambda x: -x, 1.0, hg.Gaussian(1.0, std=0.5)), Schedule.of(np.array([0.1, 1, 10]))


class GoodAtFirst(LinearEngine):
    def check_path(self, path):
        return {"age": 1.0 * (self.schedule.times > 2)}


class SpoiltByALateTime(LinearEngine):
    def check_path(self, path):
        return {"span": np.full(len(self.schedule.times), 1.0 * (self.schedule.end > 2))}


def solved(*kinds):
    return trajectory(in_turn(kinds, FLOW, SCHEDULE, Settings(1e-3, None, "auto", Budget(60))), SCHEDULE, ["x"], 1e-3)


def test_the_next_engine_takes_the_times_that_are_left():
    result = solved(GoodAtFirst, LinearEngine)
    assert result.converged
    assert result.mean[:, 0] == pytest.approx(np.exp(-result.times))
    assert len(result.states) == 3


@pytest.mark.parametrize("kind", [GoodAtFirst, SpoiltByALateTime])
def test_a_hopeless_late_time_does_not_spoil_the_early_ones(kind):
    result = solved(kind)
    assert (result.errors < 1e-3).tolist() == [True, True, False]
    assert 1 <= result.valid_until <= 2
