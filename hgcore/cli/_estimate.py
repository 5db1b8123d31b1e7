"""`hgcore estimate`."""

from argparse import Namespace

from hgcore.algorithms._estimate import estimate as estimate_problem
from hgcore.cli._common import show
from hgcore.cli._parser import DONE
from hgcore.files._problem import load_problem


def estimate(options: Namespace) -> int:
    report = estimate_problem(
        load_problem(options.file),
        cutoff=options.cutoff,
        frame=options.frame,
        encoding=options.encoding,
        modes=options.modes,
        error=options.error,
        synthesis_error=options.synthesis_error,
        minimize=options.minimize,
        convention=options.convention,
    )
    show(options, report.to_dict(), report)
    return DONE
