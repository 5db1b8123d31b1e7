"""The paper's encoding: m permutation-symmetric registers, each empty or holding one mode's label."""

from functools import cached_property

import numpy as np
from scipy.sparse import csc_array

from hgcore._checks import Array, count_text, require_memory
from hgcore._errors import InputError, TooLargeError
from hgcore._values import Value
from hgcore.circuits._encoding import Encoding
from hgcore.hermite._basis import HermiteBasis, indexing, require_basis

_INDEX_QUBITS = 62  # the isometry's rows are numbered by signed 64-bit integers


class SymmetricEncoding(Encoding, Value):
    """V_m of Proposition 1: |α> is the even superposition of all orderings of its bosons' labels.

    There are `cutoff` registers of ⌈log2(modes + 1)⌉ qubits, most significant first. Label 0 is empty and
    label j + 1 is mode j, so the vacuum is all zeros.
    """

    basis: HermiteBasis

    def __post_init__(self) -> None:
        if require_basis(self.basis).weights:
            raise InputError("the symmetric registers hold a total-degree basis, not a weighted one")

    @property
    def register_qubits(self) -> int:
        return self.basis.modes.bit_length()

    @property
    def num_qubits(self) -> int:
        return self.basis.cutoff * self.register_qubits

    def isometry(self) -> csc_array:
        if self.num_qubits > _INDEX_QUBITS:
            raise TooLargeError(f"the isometry onto {self.num_qubits} qubits is too large to write down")
        labels, columns, amplitudes = self._strings
        shifts = self.register_qubits * np.arange(self.basis.cutoff)[::-1]
        rows = labels @ (1 << shifts)
        return csc_array((amplitudes, (rows, columns)), shape=(2**self.num_qubits, self.basis.dimension))

    @cached_property
    def _strings(self) -> tuple[Array, Array, Array]:
        return label_strings(self.basis)


def label_strings(basis: HermiteBasis) -> tuple[Array, Array, Array]:
    """Every string of labels, the basis state it belongs to, and its amplitude in that state."""
    modes, cutoff = basis.modes, basis.cutoff
    count = (modes + 1) ** cutoff
    what = f"cutoff {cutoff} on {modes} modes has {count_text(count)} strings of labels"
    # The labels, their sorted copy and two temporaries, at 8 bytes an entry.
    require_memory(count * 32 * (cutoff + 1), what, "use a lower cutoff or fewer modes")
    labels = np.arange(count)[:, None] // (modes + 1) ** np.arange(cutoff) % (modes + 1)
    columns = np.zeros(count, np.int64)
    previous = 0
    for place, label in enumerate(np.sort(labels).T):
        partial_sums = indexing(basis).table[cutoff - place]
        columns += partial_sums[label] - partial_sums[previous]
        previous = label
    orderings = np.bincount(columns)[columns]
    return labels, columns, orderings**-0.5


def require_symmetric(encoding: object) -> SymmetricEncoding:
    if not isinstance(encoding, SymmetricEncoding):
        raise InputError(f"circuits are built on a SymmetricEncoding(basis), not on {type(encoding).__name__}")
    return encoding
