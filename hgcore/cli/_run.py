"""`hgcore run`."""

from argparse import Namespace

from hgcore.algorithms._run import run as run_problem
from hgcore.cli._common import show
from hgcore.cli._parser import DONE
from hgcore.files._problem import load_problem


def run(options: Namespace) -> int:
    report = run_problem(
        load_problem(options.file),
        cutoff=options.cutoff,
        frame=options.frame,
        backend=options.backend,
        encoding=options.encoding,
        shots=options.shots,
        seed=options.seed,
        error=options.error,
        minimize=options.minimize,
        precision=options.precision,
    )
    show(options, report.to_dict(), report)
    return DONE
