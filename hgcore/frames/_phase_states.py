"""What a state in a turned or boosted frame says of the variables themselves."""

import math

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array

from hgcore._checks import Array, require_memory
from hgcore._errors import TooLargeError
from hgcore.algebra._factors import HALF_ROOT
from hgcore.algebra._modes import ModeTerms
from hgcore.frames._phase import PhaseFrame, commutators
from hgcore.hermite._assembly import Assembler
from hgcore.hermite._averages import normalized
from hgcore.hermite._basis import HermiteBasis, mode_codes, require_states
from hgcore.hermite._state import HermiteState, Marginal

# The weight that a converted state may have at the top of its basis: its values are good to about the root of this.
_TAIL = 1e-16
# The most multiplications in a conversion, which is about a minute's work.
_MOST_WORK = 2e10
# The error allowed in a reduced matrix that comes from moments.
_MOMENT_ERROR = 1e-8
_ADVICE = "use frame_states or density, or solve with frame='none'"


def in_variables(frame: PhaseFrame, state: HermiteState) -> HermiteState:
    """The same state as a function of z, where x = center + scale · z, on a basis that is grown to hold it."""
    modes, boost = state.basis.modes, frame.momentum * frame.scale
    generators: list[ModeTerms] = []
    spread = 0.0
    if frame.turn is not None:
        values, axes = np.linalg.eigh(frame.turn @ frame.turn.T)
        rotation = (axes / np.sqrt(values)) @ axes.T @ frame.turn
        generators += [_rotation(rotation[:modes, :modes] + 1j * rotation[modes:, :modes])]
        generators += [_squeeze(-commutators(modes) @ (axes * np.log(values) / 2) @ axes.T)]
        # A squeezed vacuum's weight falls by tanh r with each boson, and e^(2r) is the largest of the values.
        decay = max(float((values[-1] - 1) / (values[-1] + 1)), _TAIL)
        spread = math.log(_TAIL) / math.log(min(decay, 1 - 1e-9))
    if boost.any():
        kicks = {(j,): complex(-HALF_ROOT * k) for j, k in enumerate(boost) if k}
        generators.append({key: x for mode, x in kicks.items() for key in ((mode, ()), ((), mode))})
    bosons = float(boost @ boost) / 2
    cutoff = state.basis.cutoff + 2 + math.ceil(min(spread + bosons + 8 * math.sqrt(bosons), 1e9))
    while True:
        moved = _evolved(state, generators, cutoff)
        if moved.number_distribution()[-2:].sum() < _TAIL:
            break
        cutoff += 2 + cutoff // (2 if modes < 3 else 4)
    largest = moved.coefficients[np.abs(moved.coefficients).argmax()]
    coefficients = moved.coefficients * (abs(largest) / largest)
    return HermiteState(moved.basis, coefficients.real if np.abs(coefficients.imag).max() < 1e-12 else coefficients)


def _rotation(unitary: Array) -> ModeTerms:
    """G, where U = exp(-iG) has U† a U = unitary @ a."""
    diagonal, axes = scipy.linalg.schur(unitary, output="complex")
    matrix = -(axes * np.angle(np.diag(diagonal))) @ axes.conj().T
    return {((j,), (k,)): complex(x) for (j, k), x in np.ndenumerate(matrix) if x}


def _squeeze(hessian: Array) -> ModeTerms:
    """r·K r / 2, for a K that only makes and destroys pairs."""
    modes = len(hessian) // 2
    pairs = hessian[:modes, :modes] + 1j * hessian[:modes, modes:]
    terms: ModeTerms = {}
    for j, k in zip(*np.triu_indices(modes), strict=True):
        value = complex(pairs[j, k]) / (2 if j == k else 1)
        terms[(int(j), int(k)), ()], terms[(), (int(j), int(k))] = value, value.conjugate()
    return terms


def _evolved(state: HermiteState, generators: list[ModeTerms], cutoff: int) -> HermiteState:
    """After exp(-iG) of each generator in turn, on a basis of total degree."""
    from scipy.sparse.linalg import expm_multiply

    modes = state.basis.modes
    entries = math.comb(modes + cutoff, modes) * max(map(len, generators))
    if 10 * entries * cutoff > _MOST_WORK:
        raise TooLargeError(f"in the variables themselves, the state needs a cutoff of {cutoff:,} or more; {_ADVICE}")
    basis = HermiteBasis(modes, cutoff)
    require_states(basis, 100 + 60 * max(map(len, generators)), _ADVICE)
    vector = np.zeros(basis.dimension, complex)
    vector[basis.index(state.basis.occupations)] = state.coefficients
    for terms in filter(None, generators):
        vector = expm_multiply(-1j * Assembler(terms, basis).rows(0, basis.dimension), vector)
    return HermiteState(basis, vector)


def variable_marginal(frame: PhaseFrame, state: HermiteState, variable: int) -> tuple[Marginal, float]:
    """The density of u, and the width in x = center + width · u. A boost changes only the phase."""
    modes, width = state.basis.modes, float(frame.scale[variable])
    if frame.turn is None:
        return state.marginal(variable), width
    row = frame.turn[variable]
    length = float(np.linalg.norm(row))
    # The variable is the position of one mode, whose annihilator is direction · a.
    direction = (row[:modes] - 1j * row[modes:]) / length
    weights = state.number_distribution()
    with np.errstate(over="ignore", invalid="ignore"):
        loss = np.finfo(float).eps * weights @ 3.0 ** np.arange(len(weights))
    if loss < _MOMENT_ERROR:
        matrix = _reduced_by_moments(state, direction)
        return Marginal(HermiteBasis(1, len(matrix) - 1), matrix), width * length
    unitary = np.vstack([direction, scipy.linalg.null_space(direction[None]).conj().T])
    return _evolved(state, [_rotation(unitary)], state.basis.cutoff).marginal(0), width * length


def _reduced_by_moments(state: HermiteState, direction: Array) -> Array:
    """Γ[m, n] = Σ_k (-1)^k <b†^(n+k) b^(m+k)> / (k! √(m! n!)), with b = direction · a.

    It needs only the states below those of the basis, so it serves a selected one. The sum cancels at high degrees.
    """
    held = np.flatnonzero(state.coefficients)
    rows, values = state.basis.occupations[held], normalized(state.coefficients)[held]
    codes = mode_codes(len(direction))
    keys = rows.astype(np.int64) @ codes
    lowered = [(keys, values)]
    while rows.any():
        sources, modes = np.nonzero(rows)
        require_memory(100 * len(sources), "the density needs too many states", "ask for a larger tolerance")
        parts = values[sources] * direction[modes] * np.sqrt(rows[sources, modes].astype(float) / len(lowered))
        keys, first, places = np.unique(keys[sources] - codes[modes], return_index=True, return_inverse=True)
        values = np.bincount(places, parts.real) + 1j * np.bincount(places, parts.imag)
        rows = rows[sources[first]]
        rows[np.arange(len(rows)), modes[first]] -= 1
        lowered.append((keys, values))
    columns = np.unique(np.concatenate([keys for keys, _ in lowered]), return_inverse=True)[1]
    starts = np.cumsum([0, *(len(keys) for keys, _ in lowered)])
    vectors = csr_array((np.concatenate([values for _, values in lowered]), columns, starts))
    moments, size = (vectors @ vectors.conj().T).toarray(), len(lowered)
    matrix = np.zeros((size, size), complex)
    for k in range(size):
        roots = np.sqrt([float(math.comb(m + k, k)) for m in range(size - k)])
        matrix[: size - k, : size - k] += (-1) ** k * np.outer(roots, roots) * moments[k:, k:]
    return matrix
