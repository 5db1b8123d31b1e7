import logging
import math
import time

import pytest

import hgcore as hg
from hgcore._budget import Budget
from hgcore._deadline import checkpoint
from hgcore.solvers._refinement import Level, Method, Proposal, Settings, refine


@pytest.fixture
def clock(monkeypatch):
    """Time passes only when a test says so."""
    now = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    return now


class Halving(Method):
    """Two frames whose own error is 2^-cutoff. The check finds that the first one misses half of the answer."""

    def __init__(self, clock=None, operations=0):
        self.clock, self.operations = clock, operations

    def propose(self):
        for frame in ("blind", "sound"):
            for cutoff in range(1, 13):
                yield Proposal(frame=frame, resolution=cutoff, series=frame, memory=1e6 * 2**cutoff)

    def refine(self, proposal):
        self.frame = proposal.frame
        checkpoint(self.operations)
        for _ in range(10 * 2**proposal.resolution if self.clock else 0):
            checkpoint()
            self.clock[0] += 0.1
        return Level(signs={"change": 2.0**-proposal.resolution})

    def check(self, level):
        return {"missing weight": 0.5 if self.frame == "blind" else 0.0}


def settings(tolerance=1e-3, cutoff=None, seconds=math.inf, gigabytes=100):
    return Settings(tolerance, cutoff, "auto", Budget(seconds, gigabytes))


def test_a_level_counts_only_once_the_check_agrees(caplog):
    with caplog.at_level(logging.INFO, "hgcore"):
        refined = refine(Halving(), settings())
    assert refined.history == [(m, 2.0**-m) for m in range(1, 11)]
    assert refined.level.signs == {"change": 2.0**-10, "missing weight": 0.0}
    assert "blind frame, cutoff 10: missing weight 5.0e-01" in caplog.messages
    assert caplog.messages[-1].endswith("the tolerance was met")


def test_a_given_cutoff_is_checked_and_ignores_the_budget(clock):
    refined = refine(Halving(clock), settings(cutoff=5, seconds=1))
    assert (refined.level.error, refined.reason) == (0.5, "the cutoff was given")


def test_the_budget_interrupts_a_long_step(clock):
    refined = refine(Halving(clock), settings(seconds=20))
    assert 20 < clock[0] < 20.2
    assert refined.history[-1][0] == 3
    assert "time budget of 20 s" in refined.reason


def test_work_that_cannot_be_interrupted_is_not_begun_without_the_time_for_it(clock):
    assert len(refine(Halving(operations=1e13), settings(seconds=20)).history) == 1


def test_the_memory_budget_is_named():
    assert "memory budget of 0.1 GB" in refine(Halving(), settings(gigabytes=0.1)).reason


def test_relaxation_rates_come_out_of_the_same_budget(clock):
    problem = hg.FokkerPlanckProblem(
        lambda x: x @ x, hg.Gaussian([1, 0], std=0.6), [0.4], transport=lambda x: [x[1], -x[0]]
    )
    assert "no relaxation rates: the time budget" in " ".join(problem.solve(max_seconds=1e-9).notes)
