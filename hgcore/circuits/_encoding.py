"""The abstract encoding, and the hooks by which it gives its own gates."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.sparse import csc_array

from hgcore._checks import Array, brief, count_text, one_of, real
from hgcore._errors import InputError, TooLargeError
from hgcore._values import Value
from hgcore.algebra._polynomial import Polynomial, as_one_form
from hgcore.algebra._sites import has_sums, listed, shortened
from hgcore.algebra._vectors import Vector
from hgcore.circuits._block import Block
from hgcore.circuits._gate_list import GateList
from hgcore.hermite._basis import HermiteBasis


class Options(Value):
    """What a circuit should spare.

    Attributes:
        minimize: "qubits" or "t".
        precision: The error allowed in the block, as a share of its normalization.
    """

    minimize: str = "qubits"
    precision: float = 0.0

    def __post_init__(self) -> None:
        one_of(self.minimize, "minimize", ("qubits", "t"))
        if not 0 <= real(self.precision, "precision") < 1:
            raise InputError(f"precision must be at least 0 and below 1, not {self.precision:g}")


@dataclass(frozen=True)
class Primitive:
    """Gates on some flags, and then on an encoding's qubits.

    With the flags starting and found in |0>, they take V ψ to V L ψ / `normalization`, and their inverse takes it to
    V L† ψ / `normalization`. What they do to other states does not matter. An approximate one states its `error`,
    a bound on ‖normalization · block - L‖.
    """

    block: Block
    normalization: float = 1.0
    error: float = 0.0

    @staticmethod
    def from_gates(qubits: int, gates: Sequence[tuple[Any, ...]], normalization: float = 1.0) -> "Primitive":
        """Each gate is a `Gate`'s kind, its qubits, and its angle if it has one: `("cx", 0, 1)`, `("ry", 1, 0.3)`."""
        return Primitive(GateList.of(qubits, gates), normalization)


class Strings(NamedTuple):
    """Encoded states as sums of bit strings: for each string its `bits`, the state it is part of, and its amplitude."""

    bits: Array
    columns: Array
    amplitudes: Array


class Encoding(ABC):
    """An isometry V from the span of a Hermite basis into the states of some qubits.

    `basis`, `num_qubits` and `isometry` suffice for the dense backend and for `verify`. With `annihilation_gates` as
    well, every algorithm runs on every backend. The other hooks only make that cheaper: where one returns None,
    hgcore builds the circuit from the annihilators or from the isometry.
    """

    basis: HermiteBasis
    # Whether its hooks take a lattice sum as it is. Otherwise they are given the sum term by term.
    sums_over_sites: ClassVar[bool] = False

    @property
    @abstractmethod
    def num_qubits(self) -> int:
        """How many qubits hold a state."""

    @abstractmethod
    def isometry(self) -> csc_array:
        """The sparse (2^num_qubits, dimension) matrix whose columns are the encoded basis states."""

    def annihilation_gates(self, mode: int) -> Primitive | None:
        """For the Galerkin matrix of a(mode)."""
        return None

    def operator_gates(self, operator: Polynomial, options: Options) -> Primitive | None:
        """For the Galerkin matrix of a whole operator."""
        return None

    def padded_gates(self, operator: Polynomial, padding: int) -> Primitive | None:
        """The same, with the factors in their given order at a cutoff that is `padding` higher."""
        return None

    def stack_gates(self, rows: Sequence[Polynomial], options: Options) -> "tuple[Primitive, Encoding] | None":
        """For Σ_j |j> D_j, and the encoding of the D_j ψ. The row's number and any added qubits are the last flags."""
        return None

    def fock_gates(self, bosons: tuple[int, ...]) -> Primitive | None:
        """From all zeros to the state with a boson in each listed mode, with certainty."""
        return None

    def counter_gates(self, width: int) -> Block | None:
        """Writes the number of bosons on `width` further qubits, which come first."""
        return None

    def unit_gates(self, modes: tuple[int, ...], source: tuple[int, ...], target: tuple[int, ...]) -> Primitive | None:
        """For |target><source| on the occupations of these modes, with normalization 1."""
        return None

    def rotation_gates(
        self, preparation: Block, narrow: "Encoding", directions: tuple[Vector, ...]
    ) -> Primitive | None:
        """Runs a preparation on `narrow`, which `on_basis` gave, and turns its mode k into direction k."""
        return None

    def on_basis(self, basis: HermiteBasis) -> "Encoding | None":
        """The same kind of encoding for another basis."""
        return None

    def discretization_error(self, operator: Polynomial) -> float | None:
        """None if blocks are exact and keep states encoded; else a bound on ‖V† B V - the Galerkin matrix‖."""
        return None

    def reference_basis(self) -> HermiteBasis:
        """A basis whose Galerkin matrices have the low levels of the blocks. It differs if they do not project."""
        return self.basis

    @property
    def vacuum_is_zero(self) -> bool:
        """Whether the vacuum is the string of all zeros, so that it needs no preparation."""
        return bool(abs(csc_array(self.isometry())[0, 0] - 1) < 1e-15)

    def strings(self, modes: Array, limit: float) -> Strings:
        """The states with bosons in these modes alone, for circuits too wide for `isometry`; at most `limit`."""
        small, whole = sub_basis(self.basis, modes), csc_array(self.isometry())
        occupations = np.zeros((small.dimension, self.basis.modes), int)
        occupations[:, modes] = small.occupations
        entries = whole[:, self.basis.index(occupations)].tocoo()
        require_strings(entries.nnz, limit)
        bits = entries.row.astype(np.int64)[:, None] >> np.arange(self.num_qubits)[::-1] & 1
        return Strings(bits.astype(bool), entries.col, entries.data)


def sub_basis(basis: HermiteBasis, modes: Array) -> HermiteBasis:
    """Of the states that have bosons in the listed modes alone, which are renumbered from 0."""
    return HermiteBasis(len(modes), basis.cutoff, basis.weights and [basis.weights[j] for j in modes])


def require_strings(count: float, limit: float) -> None:
    if count > limit:
        raise TooLargeError(f"the encoded states have {count_text(count)} bit strings, which are too many to list")


def as_taken_by(encoding: Encoding, operator: Polynomial) -> Polynomial:
    """The operator in the form that the encoding's hooks are given."""
    if encoding.sums_over_sites or not has_sums(operator.terms):
        return operator
    return as_one_form(Polynomial(listed(shortened(operator.terms))))


def offers(encoding: Encoding, hook: str) -> bool:
    return getattr(type(encoding), hook) is not getattr(Encoding, hook)


def projects(encoding: Encoding) -> bool:
    """Whether its blocks are the Galerkin matrices, and keep a state below the cutoff."""
    return encoding.discretization_error(Polynomial()) is None


def require_encoding(encoding: object) -> Encoding:
    if not isinstance(encoding, Encoding):
        raise InputError(f"circuits need an Encoding, such as SymmetricEncoding(basis), not {brief(encoding)}")
    if not isinstance(getattr(encoding, "basis", None), HermiteBasis):
        raise InputError(f"{type(encoding).__name__} must have a HermiteBasis as its `basis`")
    return encoding
