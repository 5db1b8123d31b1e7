"""Seeded random posteriors with independent answers: how many claims are right, and how many are wrong."""

import sys
from pathlib import Path

from measure import require

PROBLEMS, MAX_SECONDS = 1000, 30


def run() -> None:
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
    from support.random_posteriors import judge, random_case, table

    outcomes = []
    for seed in range(PROBLEMS):
        outcomes.append(judge(random_case(seed), MAX_SECONDS))
        if outcomes[-1].verdict != "right":
            print(outcomes[-1], flush=True)
    print(f"\nAt most {MAX_SECONDS} s each.\n\n{table(outcomes)}")
    require(all(outcome.verdict != "wrong" for outcome in outcomes), "a converged result and its reference")


if __name__ == "__main__":
    run()
