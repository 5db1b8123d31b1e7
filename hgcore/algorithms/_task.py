"""A problem as circuits need it: in one frame, at one cutoff."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from hgcore._budget import SECONDS
from hgcore._checks import instance, whole
from hgcore._errors import InputError
from hgcore.algebra._polynomial import Polynomial
from hgcore.problems._base import CHOSEN, STATED_FRAMES, FramedProblem, Problem
from hgcore.problems.dynamics._problem import DynamicsProblem

# As a frame's name: the one that the solver chooses with no cutoff, kept whatever the cutoff.
SOLVED_FRAME = "solved"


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

    @property
    def moves(self) -> bool:
        """Whether the generator changes with time. `operator` is then that of time 0."""
        return isinstance(self.problem, FramedProblem) and self.problem.moving is not None

    def at(self, time: float | None) -> Problem[Any]:
        """With the generator, the coordinates and the moments of that time."""
        return self.problem.at(time or 0.0) if isinstance(self.problem, FramedProblem) else self.problem

    def at_cutoff(self, cutoff: int) -> "Task":
        """In the same frame."""
        assert isinstance(self.problem, FramedProblem)
        notes = [note for note in self.problem.notes if not note.startswith(CHOSEN)]
        return replace(self, problem=replace(self.problem, cutoff=cutoff, notes=notes), cutoff=cutoff)

    def classical_inputs(self, of_algorithm: Sequence[str]) -> tuple[list[str], list[str]]:
        """The names of the inputs that came from a classical solve, and a note that lists them."""
        found = {
            "frame": self.problem.frame not in STATED_FRAMES,
            "cutoff": any(note.startswith(CHOSEN) for note in self.problem.notes),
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
    if isinstance(problem, DynamicsProblem):
        return _task(problem.for_circuits(frame, cutoff, seconds))
    return _task(problem.in_frame(frame, cutoff, max_seconds=seconds))


def operator_task(problem: Problem[Any], frame: str | None, cutoff: int | None) -> Task:
    """For the one operator that a problem's hooks give, whatever an evolution by it would cost."""
    if frame == SOLVED_FRAME:
        task = operator_task(problem, None, None)
        return task if cutoff is None else task.at_cutoff(whole(cutoff, "cutoff"))
    task = _task(problem.in_frame(frame, cutoff))
    if not task.moves:
        return task
    if task.problem.frame != "moving" or (frame or problem.frame) == "moving":
        raise InputError("the generator changes with time, so it is no single block; run and estimate evolve by it")
    return operator_task(problem, "affine", cutoff)


def _task(framed: Problem[Any]) -> Task:
    assert framed.cutoff is not None
    first = framed.at(0.0) if isinstance(framed, FramedProblem) else framed
    return Task(framed, first.operator(), framed.cutoff, framed.cutoff_weights)
