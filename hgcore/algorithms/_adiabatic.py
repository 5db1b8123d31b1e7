"""The adiabatic path V_τ = ‖x‖² + τF from the vacuum to the posterior (the paper's section 4.6)."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import betainc

from hgcore._checks import Array, fraction, positive, whole
from hgcore._display import Table, Tabular
from hgcore._errors import ConvergenceError, InputError
from hgcore._progress import progress
from hgcore.algebra._modes import mode_terms
from hgcore.algebra._polynomial import Polynomial, as_polynomial, require_modes, vectors_of
from hgcore.algebra._subspace import span
from hgcore.algebra._vectors import unit_vector
from hgcore.algebra._witten import posterior_hamiltonian
from hgcore.algorithms._evolution import evolution_block
from hgcore.algorithms._precision import Wish, precision_details
from hgcore.algorithms._qsvt import hermitian
from hgcore.backends._base import BlockEncoding
from hgcore.backends._registry import BackendLike, load_backend
from hgcore.circuits._encoding import Encoding, require_encoding
from hgcore.circuits._states import from_zeros
from hgcore.hermite._basis import HermiteBasis, require_basis, require_states
from hgcore.hermite._state import HermiteState
from hgcore.solvers._eigen import Eigenstates, lowest
from hgcore.solvers._krylov import propagate
from hgcore.solvers._matrices import GalerkinMatrix

_MAX_STEPS = 3000  # each is a matrix to build and propagate, and a circuit of its own
_MAX_PHASE = 100 * _MAX_STEPS  # bounds the work of propagating when the caller gives a few long steps
_GAP_POINTS = 21  # values of τ at which the gap is found, at an eigensolve each
_FIRST_TIME = 4  # in units of 1 / (least gap)
# After a path that ends too far from the ground state, the next is longer and has shorter steps.
_TIME_GROWTH = 1.4
_DENSITY_GROWTH = 1.1
# How `prepare_adiabatic` shares its error. The evolutions' cost grows only as the logarithm of theirs.
_PATH_SHARE = 0.9
_EVOLUTION_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class AdiabaticPath(Tabular):
    """A classical simulation of the path.

    Attributes:
        tau: Even points from 0 to 1.
        gaps: The gap of the Galerkin matrix at each.
        state: The final state; in the active modes, if those are fewer than the basis has.
        fidelity: Its squared overlap with the final ground state.
    """

    time: float
    steps: int
    tau: Array
    gaps: Array
    state: HermiteState
    fidelity: float

    def _table(self) -> Table:
        rows = [[f"{tau:.2f}", f"{gap:.6g}"] for tau, gap in zip(self.tau, self.gaps, strict=True)]
        note = f"time {self.time:.4g} in {self.steps} steps; infidelity {1 - self.fidelity:.1e} (from matrices)"
        return Table("Adiabatic path", ["tau", "gap"], rows, [note])


def _schedule(steps: int) -> Array:
    """τ at the middle of each step. Flat ends make the error fall fast with the time."""
    return np.asarray(betainc(3, 3, (np.arange(steps) + 0.5) / steps))


class _Path:
    """H_τ is quadratic in τ, so three Hamiltonians give them all."""

    def __init__(self, misfit: Polynomial, basis: HermiteBasis) -> None:
        require_modes(misfit, basis.modes)
        subspace = span(vectors_of(misfit) or [unit_vector(0)])
        if subspace.modes < basis.modes and not basis.weights:
            misfit = subspace.reduce(misfit)
            basis = HermiteBasis(subspace.modes, basis.cutoff)
        if not basis.cutoff:
            raise InputError("the adiabatic path needs a cutoff of at least 1")
        require_states(basis, 1000)
        self.basis = basis
        self._terms = [mode_terms(posterior_hamiltonian(k * misfit), basis.modes, basis.cutoff) for k in (-1, 0, 1)]

    def matrix(self, tau: float, factor: complex = 1) -> GalerkinMatrix:
        """factor · H_τ, by Lagrange interpolation between τ = -1, 0 and 1."""
        weights = tau * (tau - 1) / 2, 1 - tau**2, tau * (tau + 1) / 2
        keys = dict.fromkeys(key for terms in self._terms for key in terms)
        pairs = list(zip(weights, self._terms, strict=True))
        mixed = {key: factor * sum(weight * terms.get(key, 0) for weight, terms in pairs) for key in keys}
        return GalerkinMatrix(mixed, self.basis)

    def levels(self, tau: float) -> Eigenstates:
        return lowest(self.matrix(tau), 2, 1e-9)

    def follow(self, time: float, steps: int) -> Array:
        state: Array = np.eye(1, self.basis.dimension)[0]
        with progress("adiabatic path", steps) as advance:
            for tau in _schedule(steps):
                [state] = propagate(self.matrix(tau, -1j), state, [time / steps], 1e-12)
                advance()
        return state


def simulate_adiabatic(
    misfit: Polynomial,
    basis: HermiteBasis,
    error: float = 1e-3,
    *,
    time: float | None = None,
    steps: int | None = None,
) -> AdiabaticPath:
    """Follows H_τ from the vacuum with matrices, in the steps that `prepare_adiabatic` takes.

    Args:
        misfit: F, a real polynomial in q; see `InverseProblem.misfit`.
        error: The distance from the ground state to reach, by lengthening the path. Unused with `time`.
        time: The total time.
        steps: How many constant pieces it has. By default, about two per unit of gap times time.
    """
    if time is None:
        error = fraction(error, "error")
    path = _Path(hermitian(misfit, "the adiabatic path"), require_basis(basis))
    tau = np.linspace(0, 1, _GAP_POINTS)
    levels = [path.levels(x) for x in tau]
    gaps = np.array([found.values[1] - found.values[0] for found in levels])
    least_gap = max(float(gaps.min()), 1e-12)  # a closed gap is refused below, not divided by
    duration = _FIRST_TIME / least_gap if time is None else positive(time, "time")
    density = 2 * gaps.max()  # steps per unit of time
    while True:
        count = math.ceil(duration * density) if steps is None else whole(steps, "steps", 1)
        if count > _MAX_STEPS or duration * density > _MAX_PHASE:
            raise ConvergenceError(f"the gap falls to {gaps.min():.2g} on the path, too small for {_MAX_STEPS} steps")
        state = path.follow(duration, count)
        fidelity = min(1.0, float(abs(np.vdot(levels[-1].vectors[:, 0], state))) ** 2)
        squared_distance = 2 * (1 - math.sqrt(fidelity))
        if time is not None or squared_distance <= error**2:
            return AdiabaticPath(duration, count, tau, gaps, HermiteState(path.basis, state), float(fidelity))
        duration *= _TIME_GROWTH
        density *= _DENSITY_GROWTH


def prepare_adiabatic(
    misfit: Polynomial,
    encoding: Encoding,
    error: float = 1e-3,
    backend: BackendLike = "dense",
    *,
    time: float | None = None,
    steps: int | None = None,
    minimize: str = "qubits",
    precision: float | None = None,
) -> BlockEncoding:
    """A circuit from the all-zero state along the adiabatic path, as a product of real-time evolutions.

    Unless both `time` and `steps` are given they come from `simulate_adiabatic`, and `details` says so.
    If they are, `error` bounds only the error of the evolutions. `minimize` and `precision` are as for `evolve`.
    """
    realize = load_backend(backend)
    registers = require_encoding(encoding)
    potential = hermitian(as_polynomial(misfit), "the adiabatic path")
    wish = Wish(minimize, precision)
    origin = "given"
    error = fraction(error, "error")
    if time is None or steps is None:
        path = simulate_adiabatic(potential, registers.reference_basis(), _PATH_SHARE * error, time=time, steps=steps)
        time, steps = path.time, path.steps
        origin = "from a classical simulation"
    time = positive(time, "time")
    steps = whole(steps, "steps", 1)
    step_error = _EVOLUTION_SHARE * error / steps
    circuits, blocks = [], []
    total_queries = 0
    for tau in _schedule(steps).tolist():
        hamiltonian = posterior_hamiltonian(tau * potential)
        circuit, block, queries = evolution_block(
            hamiltonian, registers, time / steps, step_error, amplify=True, wish=wish
        )
        circuits.append(circuit)
        blocks.append(block)
        total_queries += queries
    result = realize(from_zeros(*circuits))
    result.details = {"time": time, "steps": steps, "queries": total_queries, "schedule": origin}
    result.details |= precision_details(*blocks)
    return result
