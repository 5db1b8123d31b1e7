"""The problem file: TOML, with one loader per kind."""

import math
import os
import re
import tomllib
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import numpy as np

from hgcore._atomic import PathLike
from hgcore._checks import brief, nearest, one_of, positive, whole
from hgcore._errors import InputError, TooLargeError
from hgcore.algebra._polynomial import Polynomial, as_polynomial, p, q
from hgcore.files._definitions import Definitions, Scope
from hgcore.files._expression import CONSTANTS, Expression
from hgcore.files._section import Section, at, checked_names
from hgcore.files._text import canonical_name, decode, read_bytes
from hgcore.models._gaussian import Gaussian, sized
from hgcore.problems._base import Problem
from hgcore.problems._result import Result

MAX_MEGABYTES = 8
_BARE_KEY = re.compile(
    r"(^[ \t]*|[{,][ \t]*|\b(?:parameters|definitions)\.)(\w++)(?=[ \t]*[=\]]|\.[a-z]+[ \t]*=)", re.MULTILINE
)
_SETTINGS = ("kind", "tolerance", "cutoff", "frame", "definitions")
_IN_TIME = ("variables", "times", "initial", "weights")
_GAUSSIAN = ("mean", "std", "covariance", "precision")
_IMAGINARY = {"i": np.complex128(1j), "I": np.complex128(1j)}
_KEYS = {
    "inverse": ("data", "parameters", "observations", "ode"),
    "spectrum": ("variables", "operator", "levels"),
    "pde": ("operator", "statistics", *_IN_TIME),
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

        return SpectrumProblem(_operator(root, names), root.table.get("levels", 1), names)
    if kind == "fokker-planck" and "times" not in root:
        return _stationary(root, names)
    from hgcore.problems.dynamics import _flows, _pde

    times = root.numbers("times")
    options: dict[str, Any] = {
        "names": names,
        "weights": root.numbers("weights") if "weights" in root else None,
    }
    if kind == "pde":
        start = _initial_function(root, names)
        return _pde.PDEProblem(_operator(root, names), start, times, statistics=root.text("statistics"), **options)
    start = _gaussian(root.section("initial", _GAUSSIAN), len(names))
    if kind == "fokker-planck":
        transport = _function(root, "transport", names, len(names)) if "transport" in root else None
        return _flows.FokkerPlanckProblem(
            _function(root, "potential", names), start, times, transport=transport, **options
        )
    drift = _function(root, "drift", names, len(names))
    if kind == "ode":
        return _flows.ODEProblem(drift, start, times, **options)
    return _flows.SDEProblem(drift, root.numbers("noise"), start, times, **options)


def _stationary(root: Section, names: list[str]) -> Problem[Result]:
    from hgcore.models._recording import polynomial_field
    from hgcore.problems._rates import require_invariance
    from hgcore.problems.posterior._problem import StationaryProblem

    if unused := [key for key in ("initial", "weights") if key in root]:
        raise InputError(f"{unused[0]} needs times; without them the stationary density is solved for")
    potential, size = _function(root, "potential", names), len(names)
    if "transport" in root:
        field = polynomial_field(_function(root, "transport", names, size), size, "the transport", size)
        require_invariance(polynomial_field(potential, size, "a potential with a transport", 1)[0], field, names)
    return StationaryProblem(potential, names)


def _operator(root: Section, names: list[str]) -> Polynomial:
    known: dict[str, Any] = {}
    for j, name in enumerate(names):
        known |= {f"p_{name}": p(j), f"d_{name}": 1j * p(j)}
    if clash := known.keys() & names:
        raise InputError(f"variables: {brief(min(clash))} is also the momentum or derivative of another variable")
    expression, definitions = root.expression("operator"), Definitions(root, [*names, *known])
    values = CONSTANTS | _IMAGINARY | known | {name: q(j) for j, name in enumerate(names)}
    with at("operator"):
        _require_known([expression], definitions, values)
        return as_polynomial(Scope(definitions, values.__getitem__)(expression))


def _require_known(expressions: list[Expression], definitions: Definitions, known: Collection[str]) -> None:
    if unknown := [name for name in definitions.free_names(expressions) if name not in known]:
        raise InputError(f"unknown name {brief(unknown[0])}{nearest(unknown[0], [*known, *definitions.expressions])}")


def _function(
    root: Section,
    key: str,
    names: list[str],
    count: int | None = None,
    constants: dict[str, Any] = CONSTANTS,
    section: Section | None = None,
) -> Callable[[Any], Any]:
    """Of the key in the `section`, which by default is the root."""
    section, definitions = section or root, Definitions(root, names)
    expressions = [section.expression(key)] if count is None else section.expressions(key, count)
    with at(place := section.prefix + key):
        _require_known(expressions, definitions, {*names, *constants})

    def function(x: Any) -> list[Any]:
        with at(place):
            scope = Scope(definitions, (constants | {name: x[j] for j, name in enumerate(names)}).__getitem__)
            return [scope(expression) for expression in expressions]

    return function


def _gaussian(section: Section, size: int) -> Gaussian:
    values = {key: section.numbers(key) for key in section.table}
    with at("initial"):
        return sized(Gaussian(**values), size, "it")


def _initial_function(root: Section, names: list[str]) -> Any:
    from hgcore.hermite._basis import HermiteBasis
    from hgcore.hermite._state import HermiteState

    section = root.section("initial", (*_GAUSSIAN, "function", "coefficients"))
    if "function" not in section and "coefficients" not in section:
        return _gaussian(section, len(names))
    if len(section.table) > 1:
        raise InputError("initial takes one of a Gaussian, a function and coefficients")
    if "function" in section:
        return _function(root, "function", names, constants=CONSTANTS | _IMAGINARY, section=section)
    values = np.atleast_1d(section.numbers("coefficients"))
    if values.ndim != 1 or not values.any():
        raise InputError("initial.coefficients must be a list of numbers, not all zero")
    cutoff = next(m for m in range(len(values)) if math.comb(len(names) + m, m) >= len(values))
    basis = HermiteBasis(len(names), cutoff)
    return HermiteState(basis, np.pad(values, (0, basis.dimension - len(values))))
