"""Seeded random posteriors with independent answers, and the judge of a solver's claims about them."""

import itertools
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from support import random_posteriors_densities as densities
from support import random_posteriors_fits as fits
from support.posteriors import worst_error
from support.random_posteriors_reference import Truth

KINDS = {
    "ridge": densities.ridge,
    "twisted": densities.twisted,
    "curve": fits.curve,
    "unknown noise": fits.unknown_noise,
    "bounds": densities.bounded,
    "heavy tails": densities.heavy_tails,
    "outliers": fits.outliers,
    "funnel": densities.funnel,
    "hierarchy": fits.hierarchy,
    "change point": fits.change_point,
    "laplace": densities.laplace,
    "sign flip": densities.sign_flip,
    "mixture": densities.mixture,
    "label swap": fits.label_swap,
    "glm": fits.glm,
    "black box": densities.black_box,
}
TOLERANCES = (1e-2, 1e-3, 1e-4)


@dataclass(frozen=True)
class Case:
    seed: int
    kind: str
    label: str
    tolerance: float
    truth: Truth
    build: Callable

    @cached_property
    def problem(self):
        return self.build()


class Outcome(NamedTuple):
    seed: int
    kind: str
    verdict: str  # right, wrong, unconverged or raised
    seconds: float
    detail: str

    def __str__(self):
        return f"{self.verdict.upper()} {self.seed} {self.kind}, {self.seconds:.1f} s: {self.detail}"


def kind_of(seed):
    return list(KINDS)[seed % len(KINDS)]


def random_case(seed):
    """The seed's problem. A draw is replaced if its reference is not good to a twentieth of the tolerance."""
    kind, tolerance = kind_of(seed), TOLERANCES[seed % len(TOLERANCES)]
    for attempt in itertools.count():
        label, build, truth = KINDS[kind](np.random.default_rng([seed, attempt]), tolerance / 20)
        if truth.error < tolerance / 20:
            return Case(seed, kind, label, tolerance, truth, build)
    raise AssertionError


def judge(case, max_seconds):
    """Solve it. A claim is wrong if a moment misses the tolerance, or the log evidence twice that (at least 1e-3)."""
    began, truth, title = time.perf_counter(), case.truth, f"{case.label}; to {case.tolerance:g}"
    try:
        result = case.problem.solve(case.tolerance, max_seconds=max_seconds)
    except Exception as error:  # a sweep must outlive any one failure, and counts it
        return Outcome(case.seed, case.kind, "raised", time.perf_counter() - began, f"{title}; {error!r}")
    seconds, moments = time.perf_counter() - began, worst_error(result, truth.mean, truth.std)
    evidence = np.inf if result.log_evidence is None else abs(result.log_evidence - truth.log_evidence)
    if not result.converged:
        verdict = "unconverged"
    elif moments <= case.tolerance and evidence <= max(1e-3, 2 * case.tolerance):
        verdict = "right"
    else:
        verdict = "wrong"
    detail = (
        f"{title}; moments off by {moments:.1e} (claimed {result.error_estimate:.1e}), log evidence by {evidence:.1e}"
    )
    return Outcome(case.seed, case.kind, verdict, seconds, detail)


def table(outcomes):
    lines = ["| Kind | Problems | Right | Wrong | Unconverged | Raised | Median s | Longest s |", "|---" * 8 + "|"]
    groups = {kind: [outcome for outcome in outcomes if outcome.kind == kind] for kind in KINDS} | {"all": outcomes}
    for kind, group in groups.items():
        if group:
            verdicts, seconds = [outcome.verdict for outcome in group], [outcome.seconds for outcome in group]
            counts = " | ".join(str(verdicts.count(name)) for name in ("right", "wrong", "unconverged", "raised"))
            lines.append(f"| {kind} | {len(group)} | {counts} | {np.median(seconds):.2f} | {max(seconds):.1f} |")
    return "\n".join(lines)
