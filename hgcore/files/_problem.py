"""The problem file: TOML, with one loader per kind."""

import os
import re
import tomllib
from pathlib import Path
from typing import Any

from hgcore._atomic import PathLike
from hgcore._checks import brief, one_of, positive, whole
from hgcore._errors import InputError, TooLargeError
from hgcore.files._functions import read_operator
from hgcore.files._section import Section, at, checked_names
from hgcore.files._text import canonical_name, decode, read_bytes
from hgcore.problems._base import Problem
from hgcore.problems._result import Result

MAX_MEGABYTES = 8
_BARE_KEY = re.compile(
    r"(^[ \t]*|[{,][ \t]*|\b(?:parameters|definitions)\.)(\w++)(?=[ \t]*[=\]]|\.[a-z]+[ \t]*=)", re.MULTILINE
)
_SETTINGS = ("kind", "tolerance", "cutoff", "frame", "definitions")
_IN_TIME = ("variables", "times", "initial", "weights")
_KEYS = {
    "inverse": ("data", "parameters", "observations", "ode"),
    "spectrum": ("variables", "operator", "levels"),
    "pde": ("operator", "statistics", "source", *_IN_TIME),
    "ode": ("drift", *_IN_TIME),
    "fokker-planck": ("potential", "transport", *_IN_TIME),
    "sde": ("drift", "noise", *_IN_TIME),
}


def load_problem(path: PathLike) -> Problem[Any]:
    """Reads a problem file. An error names the file, the key or line, and the cause."""
    if not isinstance(path, str | os.PathLike) or not isinstance(os.fspath(path), str):
        raise InputError(f"the path of a problem file must be text or a Path, not {brief(path)}")
    with at(str(path)):
        try:
            table = _toml(decode(read_bytes(Path(path), MAX_MEGABYTES)))
        except RecursionError:
            raise TooLargeError("its brackets are nested too deeply") from None
        except InputError:
            raise
        except ValueError as fault:
            raise InputError(f"not valid TOML: {fault}") from None
        if "kind" not in table:
            Section(table, "", sorted({*_SETTINGS, *(key for keys in _KEYS.values() for key in keys)}))
        kind = one_of(Section(table, "", None)["kind"], "kind", _KEYS)
        root = Section(table, "", (*_SETTINGS, *_KEYS[kind]))
        tolerance = positive(root["tolerance"], "tolerance") if "tolerance" in root else None
        cutoff = whole(root["cutoff"], "cutoff") if "cutoff" in root else None
        problem = _build(kind, root, Path(path).parent)
        problem.tolerance, problem.cutoff = tolerance, cutoff
        problem.frame = one_of(table.get("frame", "auto"), "frame", problem.frames)
        return problem


def _toml(text: str) -> dict[str, Any]:
    """Strict TOML first; then with quotes around Greek keys, and plain spaces for pasted no-break ones."""

    def quoted(match: re.Match[str]) -> str:
        return match[0] if match[2].isascii() else f'{match[1]}"{match[2]}"'

    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        return tomllib.loads(_BARE_KEY.sub(quoted, canonical_name(text).replace("\u00a0", " ")))


def _build(kind: str, root: Section, folder: Path) -> Problem[Result]:
    # Each kind imports its own solver, which keeps the command's start short.
    if kind == "inverse":
        from hgcore.files._inverse import inverse_problem

        return inverse_problem(root, folder)
    names = checked_names(root["variables"], "variables")
    if kind == "spectrum":
        from hgcore.problems.spectrum._problem import SpectrumProblem

        return SpectrumProblem(read_operator(root, names), root.table.get("levels", 1), names)
    from hgcore.files._in_time import problem_in_time

    return problem_in_time(kind, root, names)
