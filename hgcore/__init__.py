"""Hermite-Galerkin solutions of PDEs and inverse problems, and their verified quantum circuits.

Implements A. Barthe, "Bosonic Encodings for Hermite-Galerkin Discretizations of High-Dimensional PDEs
and Bayesian Inverse Problems" (2026). Names load on first use, so importing hgcore is immediate.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from hgcore._errors import (
        BackendError,
        ConvergenceError,
        HGError,
        InputError,
        MissingExtraError,
        TooLargeError,
    )
    from hgcore._plots import plot
    from hgcore.algebra._one_body import hopping, one_body
    from hgcore.algebra._polynomial import Polynomial, a, adag, number, p, q
    from hgcore.algebra._vectors import Vector
    from hgcore.algebra._witten import posterior_hamiltonian
    from hgcore.algorithms._adiabatic import AdiabaticPath, prepare_adiabatic, simulate_adiabatic
    from hgcore.algorithms._evolution import evolve, evolve_imaginary
    from hgcore.algorithms._ground import prepare_ground_state
    from hgcore.algorithms._qsvt import qsvt
    from hgcore.algorithms._readout import Estimate, Readout, hadamard_test
    from hgcore.algorithms._states import prepare_state
    from hgcore.backends._base import BlockEncoding
    from hgcore.backends._encode import block_encode
    from hgcore.backends._registry import available_backends
    from hgcore.backends._verify import Verification, verify
    from hgcore.circuits._resources import Resources
    from hgcore.encodings._encoding import Encoding
    from hgcore.encodings._symmetric import SymmetricEncoding
    from hgcore.files._problem import load_problem
    from hgcore.files._results import load_result
    from hgcore.hermite._basis import HermiteBasis
    from hgcore.hermite._functions import hermite_functions
    from hgcore.hermite._galerkin import galerkin, galerkin_operator
    from hgcore.hermite._state import HermiteState, Marginal
    from hgcore.models._gaussian import Gaussian
    from hgcore.problems._base import Problem
    from hgcore.problems._many import solve_many
    from hgcore.problems._result import Result
    from hgcore.problems.dynamics._flows import FokkerPlanckProblem, ODEProblem, SDEProblem
    from hgcore.problems.dynamics._pde import PDEProblem
    from hgcore.problems.dynamics._trajectory import Trajectory
    from hgcore.problems.inverse._posterior import Posterior
    from hgcore.problems.inverse._problem import InverseProblem, StationaryProblem
    from hgcore.problems.spectrum._problem import SpectrumProblem
    from hgcore.problems.spectrum._spectrum import Spectrum
    from hgcore.solvers._eigen import Eigenstates, eigenstates

_HOMES = {
    "_errors": "BackendError ConvergenceError HGError InputError MissingExtraError TooLargeError",
    "_plots": "plot",
    "algebra._one_body": "hopping one_body",
    "algebra._polynomial": "Polynomial a adag number p q",
    "algebra._vectors": "Vector",
    "algebra._witten": "posterior_hamiltonian",
    "algorithms._adiabatic": "AdiabaticPath prepare_adiabatic simulate_adiabatic",
    "algorithms._evolution": "evolve evolve_imaginary",
    "algorithms._ground": "prepare_ground_state",
    "algorithms._qsvt": "qsvt",
    "algorithms._readout": "Estimate Readout hadamard_test",
    "algorithms._states": "prepare_state",
    "backends._base": "BlockEncoding",
    "backends._encode": "block_encode",
    "backends._registry": "available_backends",
    "backends._verify": "Verification verify",
    "circuits._resources": "Resources",
    "encodings._encoding": "Encoding",
    "encodings._symmetric": "SymmetricEncoding",
    "files._problem": "load_problem",
    "hermite._basis": "HermiteBasis",
    "hermite._functions": "hermite_functions",
    "hermite._galerkin": "galerkin galerkin_operator",
    "hermite._state": "HermiteState Marginal",
    "problems._base": "Problem",
    "problems._result": "Result",
    "models._gaussian": "Gaussian",
    "problems._many": "solve_many",
    "problems.spectrum._problem": "SpectrumProblem",
    "problems.spectrum._spectrum": "Spectrum",
    "files._results": "load_result",
    "problems.dynamics._flows": "FokkerPlanckProblem ODEProblem SDEProblem",
    "problems.dynamics._pde": "PDEProblem",
    "problems.dynamics._trajectory": "Trajectory",
    "problems.inverse._posterior": "Posterior",
    "problems.inverse._problem": "InverseProblem StationaryProblem",
    "solvers._eigen": "Eigenstates eigenstates",
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names.split()}

__all__ = [
    "AdiabaticPath",
    "BackendError",
    "BlockEncoding",
    "ConvergenceError",
    "Eigenstates",
    "Encoding",
    "Estimate",
    "FokkerPlanckProblem",
    "Gaussian",
    "HGError",
    "HermiteBasis",
    "HermiteState",
    "InputError",
    "InverseProblem",
    "Marginal",
    "MissingExtraError",
    "ODEProblem",
    "PDEProblem",
    "Polynomial",
    "Posterior",
    "Problem",
    "Readout",
    "Resources",
    "Result",
    "SDEProblem",
    "Spectrum",
    "SpectrumProblem",
    "StationaryProblem",
    "SymmetricEncoding",
    "TooLargeError",
    "Trajectory",
    "Vector",
    "Verification",
    "a",
    "adag",
    "available_backends",
    "block_encode",
    "eigenstates",
    "evolve",
    "evolve_imaginary",
    "galerkin",
    "galerkin_operator",
    "hadamard_test",
    "hermite_functions",
    "hopping",
    "load_problem",
    "load_result",
    "number",
    "one_body",
    "p",
    "plot",
    "posterior_hamiltonian",
    "prepare_adiabatic",
    "prepare_ground_state",
    "prepare_state",
    "q",
    "qsvt",
    "simulate_adiabatic",
    "solve_many",
    "verify",
]


def __getattr__(name: str) -> Any:
    if name == "theory":
        return importlib.import_module("hgcore.theory")
    if name not in _HOME_OF:
        raise AttributeError(f"module 'hgcore' has no attribute {name!r}")
    globals()[name] = value = getattr(importlib.import_module(f"hgcore.{_HOME_OF[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "theory"]
