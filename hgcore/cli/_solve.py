"""`hgcore solve`."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from hgcore._budget import SECONDS
from hgcore._checks import optional, whole
from hgcore._errors import InputError
from hgcore.cli._common import require_writable, show
from hgcore.cli._parser import DONE, NOT_CONVERGED
from hgcore.files._problem import load_problem
from hgcore.problems.posterior._problem import InverseProblem


@contextmanager
def _client(options: Namespace) -> Iterator[Any]:
    if options.scheduler is None and options.workers is None:
        yield None
        return
    distributed = optional("distributed", "dask")
    with ExitStack() as stack:
        address = options.scheduler
        if address is None:
            count = whole(options.workers, "--workers", 1)
            # The scheduler serves HTTP even without a dashboard; port 0 keeps two commands from clashing.
            quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
            local = distributed.LocalCluster(
                n_workers=count, threads_per_worker=1, host="127.0.0.1", scheduler_kwargs=quiet
            )
            address = stack.enter_context(local)
        try:
            client = distributed.Client(address, timeout=10)
        except (OSError, ValueError) as fault:
            raise InputError(f"cannot reach a Dask scheduler at {options.scheduler}: {fault}") from None
        yield stack.enter_context(client)


def solve(options: Namespace) -> int:
    pictures = {"auto": options.plot, "convergence": options.convergence_plot, "fit": options.fit_plot}
    require_writable(options, options.output, *pictures.values())
    if any(pictures.values()):
        from hgcore._plots import picture_format, plot

        for path in filter(None, pictures.values()):
            picture_format(path)
    problem = load_problem(options.file)
    if options.fit_plot and not isinstance(problem, InverseProblem):
        raise InputError("--fit-plot draws data beside their model, so it needs a problem of kind inverse")
    with _client(options) as client:
        result = problem.solve(
            options.tolerance,
            cutoff=options.cutoff,
            frame=options.frame,
            max_seconds=SECONDS if options.max_seconds is None else options.max_seconds,
            max_memory=options.max_memory,
            client=client,
        )
    has_tolerance = options.tolerance is not None or problem.tolerance is not None
    has_cutoff = options.cutoff is not None or problem.cutoff is not None
    unjudged = has_cutoff and not has_tolerance
    if unjudged and not result.converged:
        result.notes.append("no tolerance was asked for; this is the answer at the cutoff given")
    if options.output:
        result.save(options.output)
    show(options, result.to_dict(), result)
    for kind, path in pictures.items():
        if path:
            plot(result, path, kind=kind)
    return DONE if result.converged or unjudged else NOT_CONVERGED
