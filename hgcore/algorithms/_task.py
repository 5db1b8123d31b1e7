"""A problem as circuits need it: in one frame, at one cutoff."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from hgcore._budget import SECONDS
from hgcore._checks import instance, whole
from hgcore._errors import InputError
from hgcore.algebra._polynomial import Polynomial
from hgcore.problems._base import STATED_FRAMES, FramedProblem, Problem
from hgcore.problems.dynamics._problem import DynamicsProblem

# As a frame's name: the one that the solver chooses with no cutoff, kept whatever the cutoff.
SOLVED_FRAME = "solved"
CUTOFF_NOTE = "The cutoff was chosen by the classical solver"


@dataclass(frozen=True)
class Task:
    """A problem in one frame and at one cutoff, which may be weighted."""

    problem: Problem[Any]
    operator: Polynomial
    cutoff: int
    weights: tuple[float, ...] | None = None

    @property
    def has_surrogate(self) -> bool:
        """Whether fitted polynomials stand for other functions, which a problem must say in its notes."""
        return any("polynomial" in note.lower().replace("polynomial frame", "") for note in self.problem.notes)

    def at_cutoff(self, cutoff: int) -> "Task":
        """In the same frame."""
        assert isinstance(self.problem, FramedProblem)
        notes = [note for note in self.problem.notes if not note.startswith(CUTOFF_NOTE)]
        return replace(self, problem=replace(self.problem, cutoff=cutoff, notes=notes), cutoff=cutoff)

    def classical_inputs(self, of_algorithm: Sequence[str]) -> tuple[list[str], list[str]]:
        """The names of the inputs that came from a classical solve, and a note that lists them."""
        found = {
            "frame": self.problem.frame not in STATED_FRAMES,
            "cutoff": any(note.startswith(CUTOFF_NOTE) for note in self.problem.notes),
            "surrogate": self.has_surrogate,
        }
        names = [*(name for name, is_classical in found.items() if is_classical), *of_algorithm]
        return names, [f"Inputs that came from a classical solve: {', '.join(names) or 'none'}."]

    def __str__(self) -> str:
        return f"cutoff {self.cutoff}, {self.problem.frame} frame, degree {self.operator.degree}"


def require_problem(problem: Problem[Any]) -> None:
    instance(problem, Problem, "problem", "a Problem, such as load_problem returns")  # type: ignore[type-abstract]


def task_of(problem: Problem[Any], frame: str | None, cutoff: int | None, seconds: float = SECONDS) -> Task:
    require_problem(problem)
    if frame == SOLVED_FRAME:
        task = task_of(problem, None, None, seconds)
        return task if cutoff is None else task.at_cutoff(whole(cutoff, "cutoff"))
    framed = problem.in_frame(frame, cutoff, max_seconds=seconds)
    if isinstance(framed, FramedProblem) and framed.moving is not None:
        if framed.frame != "moving" or (frame or problem.frame) == "moving":
            raise InputError("the generator changes with time, so the evolution is no single circuit")
        framed = problem.in_frame("affine", cutoff, max_seconds=seconds)
    assert framed.cutoff is not None
    weights = vars(problem)["_weights"] if isinstance(problem, DynamicsProblem) else None
    return Task(framed, framed.operator(), framed.cutoff, weights)
