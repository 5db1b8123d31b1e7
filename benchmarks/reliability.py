"""Seeded random problems with independent answers: how many claims are right, and how many are wrong."""

import importlib
import sys
from pathlib import Path
from typing import Any

from measure import require

POSTERIORS, DYNAMICS, MAX_SECONDS = 1000, 300, 30


def sweep(family: str, count: int) -> list[Any]:
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
    problems, outcomes = importlib.import_module(f"support.{family}"), []
    for seed in range(count):
        outcomes.append(problems.judge(problems.random_case(seed), MAX_SECONDS))
        if outcomes[-1].verdict != "right":
            print(outcomes[-1], flush=True)
    print(f"\nAt most {MAX_SECONDS} s each.\n\n{problems.table(outcomes)}")
    require(all(outcome.verdict != "wrong" for outcome in outcomes), "a converged result and its reference")
    return outcomes


def run() -> None:
    sweep("random_posteriors", POSTERIORS)


def run_dynamics() -> None:
    outcomes = sweep("random_dynamics", DYNAMICS)
    print(f"\n{sum(outcome.verdict == 'right' for outcome in outcomes) / len(outcomes):.1%} converged.")


if __name__ == "__main__":
    run()
