"""The kinds of problem file that have a drift, a potential or a differential operator."""

import math
from typing import Any

import numpy as np

from hgcore._errors import InputError
from hgcore.files._functions import IMAGINARY, read_function, read_operator
from hgcore.files._section import Section, at
from hgcore.hermite._basis import HermiteBasis
from hgcore.hermite._state import HermiteState
from hgcore.models._gaussian import Gaussian, sized
from hgcore.problems._base import Problem
from hgcore.problems._result import Result

_GAUSSIAN = ("mean", "std", "covariance", "precision")


def _gaussian(section: Section, size: int) -> Gaussian:
    values = {key: section.numbers(key) for key in section.table}
    with at("initial"):
        return sized(Gaussian(**values), size, "it")


def _initial_function(root: Section, names: list[str]) -> Any:
    section = root.section("initial", (*_GAUSSIAN, "function", "coefficients"))
    if "function" not in section and "coefficients" not in section:
        return _gaussian(section, len(names))
    if len(section.table) > 1:
        raise InputError("initial takes one of a Gaussian, a function and coefficients")
    if "function" in section:
        return read_function(root, "function", names, constants=IMAGINARY, section=section)
    values = np.atleast_1d(section.numbers("coefficients"))
    if values.ndim != 1 or not values.any():
        raise InputError("initial.coefficients must be a list of numbers, not all zero")
    cutoff = next(m for m in range(len(values)) if math.comb(len(names) + m, m) >= len(values))
    basis = HermiteBasis(len(names), cutoff)
    return HermiteState(basis, np.pad(values, (0, basis.dimension - len(values))))


def _noise(root: Section, names: list[str]) -> Any:
    given = root["noise"]
    if isinstance(given, str):
        function = read_function(root, "noise", names)
        return lambda x, t: function(x, t) * len(names)
    if isinstance(given, list) and any(isinstance(entry, str) for entry in given):
        return read_function(root, "noise", names, len(names))
    return root.numbers("noise")


def _stationary(kind: str, root: Section, names: list[str]) -> Problem[Result]:
    from hgcore.problems.dynamics.stationary import _problem

    if unused := [key for key in ("initial", "weights") if key in root]:
        raise InputError(f"{unused[0]} needs times; without them the stationary density is solved for")
    size = len(names)
    if kind == "sde":
        return _problem.stationary_sde(read_function(root, "drift", names, size), _noise(root, names), names)
    transport = read_function(root, "transport", names, size) if "transport" in root else None
    return _problem.stationary_fokker_planck(read_function(root, "potential", names), transport, names)


def problem_in_time(kind: str, root: Section, names: list[str]) -> Problem[Result]:
    if kind in ("fokker-planck", "sde") and "times" not in root:
        return _stationary(kind, root, names)
    from hgcore.problems.dynamics import _flows, _pde

    times, size = root.numbers("times"), len(names)
    options: dict[str, Any] = {"names": names, "weights": root.numbers("weights") if "weights" in root else None}
    if kind == "pde":
        options["source"] = read_function(root, "source", names, constants=IMAGINARY) if "source" in root else None
        start, operator = _initial_function(root, names), read_operator(root, names, has_time=True)
        return _pde.PDEProblem(operator, start, times, statistics=root.text("statistics"), **options)
    start = _gaussian(root.section("initial", _GAUSSIAN), size)
    if kind == "fokker-planck":
        options["transport"] = read_function(root, "transport", names, size) if "transport" in root else None
        return _flows.FokkerPlanckProblem(read_function(root, "potential", names), start, times, **options)
    drift = read_function(root, "drift", names, size)
    if kind == "ode":
        return _flows.ODEProblem(drift, start, times, **options)
    return _flows.SDEProblem(drift, _noise(root, names), start, times, **options)
