"""The abstract encoding."""

from abc import ABC, abstractmethod

from scipy.sparse import csc_array

from hgcore.hermite._basis import HermiteBasis


class Encoding(ABC):
    """An isometry from the span of a Hermite basis into the states of some qubits."""

    basis: HermiteBasis

    @property
    @abstractmethod
    def num_qubits(self) -> int:
        """How many qubits hold a state."""

    @abstractmethod
    def isometry(self) -> csc_array:
        """The sparse (2^num_qubits, dimension) matrix whose columns are the encoded basis states."""
