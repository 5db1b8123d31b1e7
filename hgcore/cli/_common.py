"""What the subcommands on a problem file share."""

import json
import os
from argparse import Namespace
from pathlib import Path
from typing import Any

from hgcore._budget import SECONDS, Budget
from hgcore._errors import InputError
from hgcore.encodings._symmetric import SymmetricEncoding
from hgcore.files._problem import load_problem
from hgcore.hermite._basis import HermiteBasis
from hgcore.problems._base import Discretization


def show(options: Namespace, data: dict[str, Any], *parts: object) -> None:
    print(json.dumps(data, allow_nan=False) if options.json else "\n\n".join(map(str, parts)))


def require_writable(options: Namespace, *paths: str | None) -> None:
    """Before any long work, so that none is lost to a mistyped path."""
    taken = {Path(options.file).resolve()}
    for path in filter(None, paths):
        target = Path(path).resolve()
        if target in taken:
            raise InputError(f"cannot write {path}: this command already reads or writes that file")
        if target.is_dir() or not target.parent.is_dir() or not os.access(target.parent, os.W_OK):
            raise InputError(f"cannot write {path}: it must name a file in a folder that exists and is writable")
        taken.add(target)


def discretized(options: Namespace, seconds: float = SECONDS) -> tuple[Discretization, int, str]:
    """The file's operator, its cutoff, and a line that says where the two came from."""
    problem = load_problem(options.file)
    settings = problem._settings(cutoff=options.cutoff, frame=options.frame, budget=Budget(seconds))
    if settings.cutoff is not None:
        found, cutoff, origin = problem._discretize(settings), settings.cutoff, ""
    else:
        result, build = problem._solve(settings)
        # A Gaussian is exact at cutoff 0, where there would be no register to look at.
        found, cutoff = build(), max(result.cutoff, 2)
        origin = " (chosen by the classical solver" + ", which did not converge" * (not result.converged) + ")"
    return found, cutoff, f"cutoff {cutoff}{origin}, {found.frame} frame, degree {found.operator.degree}"


def registers(modes: int, cutoff: int) -> SymmetricEncoding:
    return SymmetricEncoding(HermiteBasis(modes, cutoff))
