"""The paper's register-space formulas: V_m, B_j and the empty-slot count; and V for its rivals."""

import math
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.special import gammaln

from hgcore import HermiteBasis, TooLargeError

_REGISTER_ENTRIES = 300_000  # up to this size the register-space sums, the more independent check, are quick
MAX_ENTRIES = 40_000_000  # 640 MB of complex numbers


def require_entries(count: int, basis: HermiteBasis) -> None:
    if count > MAX_ENTRIES:
        raise TooLargeError(
            f"the dense backend holds at most {MAX_ENTRIES:,} matrix entries, too few for cutoff {basis.cutoff} "
            f"on {basis.modes} modes; use a lower cutoff, or count the circuit with resources()"
        )


def _strings(basis: HermiteBasis) -> np.ndarray:
    count = (basis.modes + 1) ** basis.cutoff
    require_entries(count * (basis.cutoff + basis.modes), basis)
    return np.indices((basis.modes + 1,) * basis.cutoff).reshape(basis.cutoff, count).T


def isometry(basis: HermiteBasis, radix: int) -> sparse.csc_array:
    """V_m, for registers of `radix` levels: 1/√|P_α| on each ordering of the multiset of labels."""
    strings = _strings(basis)
    counts = np.stack([(strings == label).sum(axis=1) for label in range(basis.modes + 1)], axis=1)
    orderings = np.exp(math.lgamma(basis.cutoff + 1) - gammaln(counts + 1).sum(axis=1)).round()
    rows = strings @ radix ** np.arange(basis.cutoff)[::-1]
    shape = radix**basis.cutoff, basis.dimension
    return sparse.csc_array((orderings**-0.5, (rows, basis.index(counts[:, 1:]))), shape=shape)


def _one_string_each(strings: list[int], qubits: int) -> sparse.csc_array:
    columns = np.arange(len(strings))
    return sparse.csc_array((np.ones(len(strings)), (strings, columns)), shape=(2**qubits, len(strings)))


def occupation_isometry(basis: HermiteBasis) -> sparse.csc_array:
    """The occupations as digits, mode 0 the most significant."""
    width = basis.cutoff.bit_length()
    rows = basis.occupations.tolist()
    strings = [sum(count << width * place for place, count in enumerate(reversed(row))) for row in rows]
    return _one_string_each(strings, width * basis.modes)


def sorted_isometry(basis: HermiteBasis) -> sparse.csc_array:
    """The bosons' labels in rising order, as digits. The empty registers are the leading zeros."""
    width = basis.modes.bit_length()
    lists = (np.repeat(np.arange(1, basis.modes + 1), row).tolist() for row in basis.occupations)
    strings = [sum(label << width * place for place, label in enumerate(reversed(labels))) for labels in lists]
    return _one_string_each(strings, width * int(basis.occupations.sum(axis=1).max()))


@lru_cache(maxsize=8)
def annihilators(basis: HermiteBasis) -> list[sparse.csr_array]:
    """V_m† A_j V_m for each mode, with A_j = B_j (N_∅ + 1)^(-1/2).

    B_j is summed over the registers while they are small enough to list. Beyond that, and on a weighted basis, it is
    taken from the paper's closed form for its action on the encoded states.
    """
    require_entries(basis.dimension * basis.modes, basis)
    levels = basis.modes + 1
    cutoff = basis.cutoff
    if basis.weights or not cutoff or basis.modes * levels**cutoff > _REGISTER_ENTRIES:
        return [_from_action(basis, mode) for mode in range(basis.modes)]

    def over_registers(row: int, column: int) -> sparse.csr_array:
        one = sparse.coo_array(([1.0], ([row], [column])), shape=(levels, levels))
        placed = (
            sparse.kron(sparse.kron(sparse.eye_array(levels**r), one), sparse.eye_array(levels ** (cutoff - 1 - r)))
            for r in range(cutoff)
        )
        return sparse.csr_array(sum(placed))

    encode = isometry(basis, levels)
    corrected = sparse.diags_array((over_registers(0, 0).diagonal() + 1) ** -0.5) @ encode
    return [sparse.csr_array(encode.T @ (over_registers(0, label) @ corrected)) for label in range(1, levels)]


def _from_action(basis: HermiteBasis, mode: int) -> sparse.csr_array:
    columns = np.flatnonzero(basis.occupations[:, mode])
    lowered = basis.occupations[columns]
    lowered[:, mode] -= 1
    values = np.sqrt(basis.occupations[columns, mode])
    return sparse.csr_array((values, (basis.index(lowered), columns)), shape=(basis.dimension,) * 2)
