"""Many independent problems, mapped over a cluster."""

from collections.abc import Iterable
from inspect import signature
from typing import Any, TypeVar

from hgcore._checks import brief, listed
from hgcore._errors import WrongTypeError
from hgcore._progress import progress
from hgcore.problems._base import Problem
from hgcore.problems._result import Result
from hgcore.solvers._matrices import using_cluster

Answer = TypeVar("Answer", bound=Result)


def _solve(problem: Problem[Answer], options: dict[str, Any]) -> Answer:
    return problem.solve(**options)


def solve_many(
    problems: Iterable[Problem[Answer]],
    *,
    cutoffs: Iterable[int] | None = None,
    client: Any = None,
    **options: Any,
) -> list[Answer]:
    """Solves each problem, or each at each of the `cutoffs`, and returns the results in that order.

    With a `dask.distributed.Client`, each solve is one task on a worker. `options` go to `Problem.solve`.
    """
    given = listed(problems, "problems", "a list of problems")
    for problem in given:
        if not isinstance(problem, Problem):
            raise WrongTypeError(f"solve_many takes a list of problems, and {brief(problem)} is not one")
        try:
            signature(problem.solve).bind_partial(**options)
        except TypeError as fault:
            raise WrongTypeError(f"the options of solve_many go to solve, which {fault}") from None
    settings = [options] if cutoffs is None else [options | {"cutoff": cutoff} for cutoff in listed(cutoffs, "cutoffs")]
    jobs = [(problem, chosen) for problem in given for chosen in settings]
    with using_cluster(client):
        tasks = [client.submit(_solve, *job, pure=False) for job in jobs] if client is not None else []
    results = []
    with progress("problems", len(jobs)) as advance:
        for k, job in enumerate(jobs):
            results.append(tasks[k].result() if tasks else _solve(*job))
            advance()
    return results
