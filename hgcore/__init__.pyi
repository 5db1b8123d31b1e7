# The public names. lazy_loader reads these imports at run time; type checkers and the manual read `__all__` too.

from . import theory
from ._errors import (
    BackendError,
    ConvergenceError,
    HGError,
    InputError,
    MissingExtraError,
    TooLargeError,
)
from ._plots import plot
from .algebra._conversion import as_operator
from .algebra._lattice import lattice_sum
from .algebra._one_body import hopping, one_body
from .algebra._polynomial import Polynomial, a, adag, number, p, q
from .algebra._vectors import Vector
from .algebra._witten import posterior_hamiltonian
from .algorithms._adiabatic import AdiabaticPath, prepare_adiabatic, simulate_adiabatic
from .algorithms._estimate import estimate
from .algorithms._evolution import evolve, evolve_imaginary
from .algorithms._ground import prepare_ground_state
from .algorithms._lindblad import Lindblad
from .algorithms._linear import evolve_linear
from .algorithms._qsvt import qsvt
from .algorithms._readout import Estimate, Readout, hadamard_test
from .algorithms._run import run
from .algorithms._states import prepare_state
from .algorithms._walk import estimate_phase, walk
from .backends._base import BlockEncoding
from .backends._encode import block_encode
from .backends._registry import available_backends
from .backends._verify import Verification, verify
from .circuits._encoding import Encoding
from .circuits._resources import Resources
from .encodings.grid._encoding import GridEncoding
from .encodings.occupation._encoding import OccupationEncoding
from .encodings.sorted._encoding import SortedEncoding
from .encodings.symmetric._encoding import SymmetricEncoding
from .files._problem import load_problem
from .files._results import load_result
from .hermite._basis import HermiteBasis
from .hermite._functions import hermite_functions
from .hermite._galerkin import galerkin, galerkin_operator
from .hermite._state import HermiteState, Marginal
from .models._gaussian import Gaussian
from .problems._base import Problem
from .problems._many import solve_many
from .problems._result import Result
from .problems.dynamics._flows import FokkerPlanckProblem, ODEProblem, SDEProblem
from .problems.dynamics._pde import PDEProblem
from .problems.dynamics._trajectory import Trajectory
from .problems.dynamics.stationary._problem import StationarySDEProblem
from .problems.posterior._posterior import Posterior
from .problems.posterior._problem import InverseProblem, StationaryProblem
from .problems.spectrum._problem import SpectrumProblem
from .problems.spectrum._spectrum import Spectrum
from .solvers._eigen import Eigenstates, eigenstates

__version__: str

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
    "GridEncoding",
    "HGError",
    "HermiteBasis",
    "HermiteState",
    "InputError",
    "InverseProblem",
    "Lindblad",
    "Marginal",
    "MissingExtraError",
    "ODEProblem",
    "OccupationEncoding",
    "PDEProblem",
    "Polynomial",
    "Posterior",
    "Problem",
    "Readout",
    "Resources",
    "Result",
    "SDEProblem",
    "SortedEncoding",
    "Spectrum",
    "SpectrumProblem",
    "StationaryProblem",
    "StationarySDEProblem",
    "SymmetricEncoding",
    "TooLargeError",
    "Trajectory",
    "Vector",
    "Verification",
    "a",
    "adag",
    "as_operator",
    "available_backends",
    "block_encode",
    "eigenstates",
    "estimate",
    "estimate_phase",
    "evolve",
    "evolve_imaginary",
    "evolve_linear",
    "galerkin",
    "galerkin_operator",
    "hadamard_test",
    "hermite_functions",
    "hopping",
    "lattice_sum",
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
    "run",
    "simulate_adiabatic",
    "solve_many",
    "theory",
    "verify",
    "walk",
]
