"""Many independent problems, mapped over a cluster."""

from collections.abc import Iterable
from typing import Any, TypeVar

from hgcore._errors import InputError
from hgcore._progress import progress
from hgcore.problems._base import Problem, Result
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
    settings = [options] if cutoffs is None else [options | {"cutoff": cutoff} for cutoff in cutoffs]
    jobs = [(problem, chosen) for problem in problems for chosen in settings]
    if not all(isinstance(problem, Problem) for problem, _ in jobs):
        raise InputError("solve_many takes a list of problems")
    with using_cluster(client):
        tasks = [client.submit(_solve, *job, pure=False) for job in jobs] if client is not None else []
    results = []
    with progress("problems", len(jobs)) as advance:
        for k, job in enumerate(jobs):
            results.append(tasks[k].result() if tasks else _solve(*job))
            advance()
    return results
