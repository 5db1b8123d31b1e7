"""Which algorithm a problem calls for, worked out from its hooks."""

from dataclasses import dataclass
from typing import Any, Literal

from hgcore._budget import SECONDS
from hgcore._checks import instance
from hgcore._errors import InputError
from hgcore.algebra._modes import asymmetry, mode_terms
from hgcore.algebra._polynomial import Polynomial
from hgcore.problems._base import FramedProblem, Problem
from hgcore.problems.dynamics._problem import DynamicsProblem

NO_ALGORITHM = (
    "its generator is neither skew (unitary) nor Hermitian (reversible) in this frame, so it can be "
    "block-encoded but not evolved by QSVT"
)
# The asymmetry, relative to the largest coefficient, that rounding may leave.
_ROUNDING = 1e-11


@dataclass(frozen=True)
class Task:
    """A problem in one frame and at one cutoff, which may be weighted."""

    problem: Problem[Any]
    operator: Polynomial
    cutoff: int
    weights: tuple[float, ...] | None = None

    @property
    def kind(self) -> Literal["ground", "unitary", "decay", "general"]:
        if not len(self.problem.times):
            return "ground"
        terms = mode_terms(self.operator, self.problem.modes)
        if asymmetry({key: 1j * value for key, value in terms.items()}) < _ROUNDING:
            return "unitary"
        return "decay" if asymmetry(terms) < _ROUNDING else "general"

    def __str__(self) -> str:
        return f"cutoff {self.cutoff}, {self.problem.frame} frame, degree {self.operator.degree}"


def task_of(problem: Problem[Any], frame: str | None, cutoff: int | None, seconds: float = SECONDS) -> Task:
    instance(problem, Problem, "problem", "a Problem, such as load_problem returns")  # type: ignore[type-abstract]
    framed = problem.in_frame(frame, cutoff, max_seconds=seconds)
    if isinstance(framed, FramedProblem) and framed.moving is not None:
        if framed.frame != "moving" or (frame or problem.frame) == "moving":
            raise InputError("the generator changes with time, so the evolution is no single circuit")
        framed = problem.in_frame("affine", cutoff, max_seconds=seconds)
    assert framed.cutoff is not None
    weights = vars(problem)["_weights"] if isinstance(problem, DynamicsProblem) else None
    return Task(framed, framed.operator(), framed.cutoff, weights)
