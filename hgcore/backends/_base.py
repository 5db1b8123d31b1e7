"""The abstract block encoding."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse

from hgcore._checks import Array, plain_scalar, require_memory
from hgcore._errors import ConvergenceError, InputError
from hgcore.algebra._coefficients import finite_coefficient
from hgcore.algebra._polynomial import Polynomial
from hgcore.backends._recording import recorded
from hgcore.circuits._encoded import BlockProduct, EncodedBlock
from hgcore.circuits._encoding import Encoding
from hgcore.circuits._operators import operator_block
from hgcore.circuits._qasm import to_qasm
from hgcore.circuits._resources import Resources, count_resources
from hgcore.circuits._roles import Roles, wire_roles
from hgcore.circuits._sums import BlockAdjoint, BlockSum
from hgcore.hermite._basis import HermiteBasis
from hgcore.hermite._state import HermiteState, coefficients_in

_ZERO_NORM = 1e-14  # a smaller amplitude of success is rounding error
_BYTES_PER_AMPLITUDE = 80  # five complex copies of a state vector, between hgcore and the simulator


@dataclass(frozen=True, eq=False)
class Outcome:
    """What is left when a block has run and its flags are found in |0>.

    Attributes:
        amplitudes: Hermite coefficients, not normalized: one row for each value of the output qubits,
            or for each factor in a stack of squares.
        leakage: The norm that lies outside the encoded subspace.
        source: "gates" or "matrices".
    """

    basis: HermiteBasis
    amplitudes: Array
    leakage: float
    source: str

    @property
    def probability(self) -> float:
        """The chance of finding the flags in |0>."""
        return float(np.linalg.norm(self.amplitudes) ** 2 + self.leakage**2)

    @property
    def state(self) -> HermiteState:
        """The normalized state after success."""
        norm = np.linalg.norm(self.amplitudes[0])
        if norm < _ZERO_NORM:
            raise ConvergenceError("the circuit never succeeds on this state")
        return HermiteState(self.basis, self.amplitudes[0] / norm)


class BlockEncoding(ABC):
    """A circuit on some backend: an operator's block encoding, or an algorithm made of them.

    It acts on `num_qubits` wires: ancillas first, the encoding's registers last, the first wire most
    significant. With the ancillas starting in and projected on zero, `normalization * block @ V` equals
    `V @ L`, phase included. A state preparation is a block meant for the all-zero input.

    Attributes:
        circuit: The backend-independent description.
        source: Where this backend's numbers come from: "gates" or "matrices".
        details: What the algorithm chose or assumed, such as its degree and the origin of its bounds.
    """

    source: ClassVar[str] = "gates"

    def __init__(self, circuit: EncodedBlock) -> None:
        if not isinstance(circuit, EncodedBlock):
            raise InputError(f"a block encoding is made of an EncodedBlock, not of {type(circuit).__name__}")
        self.circuit = circuit
        self.details: dict[str, Any] = {}

    @property
    def encoding(self) -> Encoding:
        return self.circuit.encoding

    @property
    def normalization(self) -> float:
        return self.circuit.normalization

    @property
    def num_qubits(self) -> int:
        return self.circuit.num_qubits

    @property
    def work_qubits(self) -> int:
        """How many of the first ancillas always return to zero."""
        return self.circuit.work_qubits

    def resources(self, synthesis_error: float = 1e-3, convention: str = "default") -> Resources:
        """The logical cost of the gate-level circuit, by counting.

        Args:
            convention: How gates become T gates: "default", "measured", "mixed-fallback" or
                "measured+mixed-fallback". See `Resources`.
        """
        return count_resources(self.circuit, synthesis_error, convention)

    def to_qasm(self) -> str:
        """The gate-level circuit in OpenQASM 2.0, global phase included. It is not run: see `verify`."""
        return to_qasm(self.circuit)

    def on(self, wires: Iterable[Any]) -> Any:
        """The backend's native operation on these wires. Inside a QNode, one that PennyLane cannot run is an error."""
        listed = self._checked(wires)
        return recorded(lambda: self.operation(listed), type(self).__name__)

    def roles(self, wires: Iterable[Any] | None = None) -> Roles:
        """The wires given to `on`, or their positions, split into `work`, `flags`, `outputs` and `registers`."""
        listed = range(self.num_qubits) if wires is None else self._checked(wires)
        return wire_roles(self.circuit, listed, self.work_qubits)

    def _checked(self, wires: Iterable[Any]) -> list[Any]:
        if not isinstance(wires, Iterable) or getattr(wires, "ndim", 1) != 1:
            raise InputError(f"give the {self.num_qubits} wires as one sequence")
        # The elements of a JAX or autograd array are arrays themselves.
        listed = list(wires.tolist() if hasattr(wires, "tolist") else wires)
        if not all(isinstance(wire, Hashable) for wire in listed):
            raise InputError("each wire must be a label, such as a number, a name or a qubit")
        if len(listed) != self.num_qubits or len(set(listed)) != len(listed):
            raise InputError(
                f"this block takes {self.num_qubits} distinct wires ({self.num_qubits - self.encoding.num_qubits} "
                f"ancillas, then {self.encoding.num_qubits} for the registers), not {len(set(listed))}"
            )
        return listed

    @abstractmethod
    def operation(self, wires: list[Any]) -> Any:
        """`on`, for wires that have been checked."""

    @abstractmethod
    def simulate(self, state: Array, *, adjoint: bool = False, controlled: bool = False) -> Array:
        """The state vector after the native operation, in the framework's own simulator.

        `adjoint` and `controlled` use the framework's own modifiers; the control is an added first wire.
        """

    def standard_gates(
        self, *, adjoint: bool = False, controlled: bool = False
    ) -> Iterator[tuple[Array, tuple[int, ...]]]:
        """The framework's own decomposition: small matrices with their wires' positions.

        Optional. It lets circuits too wide for a state vector be verified on sparse states.
        """
        raise NotImplementedError

    def apply(self, state: HermiteState | Any = None) -> Outcome:
        """Runs the block on an encoded Hermite state, by default the vacuum."""
        coefficients = self.coefficients(state)
        require_state_vector(self.num_qubits)
        isometry = input_isometry(self.circuit)
        start = np.zeros(2**self.num_qubits, complex)
        start[: isometry.shape[0]] = isometry @ coefficients
        norm = np.linalg.norm(start)
        outputs = output_isometry(self.circuit)
        basis = self.circuit.output_encoding.basis
        kept = norm * np.ravel(self.simulate(start / norm))[: outputs.shape[0]]
        amplitudes = outputs.conj().T @ kept
        leakage = float(np.linalg.norm(kept - outputs @ amplitudes))
        return Outcome(basis, amplitudes.reshape(-1, basis.dimension), leakage, self.source)

    def coefficients(self, state: HermiteState | Any = None) -> Array:
        """The checked coefficients of what `apply` was given."""
        return coefficients_in(self.encoding.basis, state)

    def _square(self, other: object) -> EncodedBlock:
        """The circuit of a block that can be combined with this one."""
        if not isinstance(other, BlockEncoding) or type(other) is not type(self) or other.encoding != self.encoding:
            raise InputError("blocks can be combined only if they have the same encoding and the same backend")
        if other.circuit.outputs or other.circuit.kept_flags:
            raise InputError("a stack of squares, or a block with output qubits, cannot be combined or inverted")
        return other.circuit

    def adjoint(self) -> Self:
        """A block encoding of L†."""
        return type(self)(BlockAdjoint(self.encoding, self._square(self)))

    def __matmul__(self, other: "BlockEncoding") -> Self:
        """Of the product of the two truncated matrices, which is not the Galerkin matrix of the product."""
        return type(self)(BlockProduct(self.encoding, (self._square(other), self._square(self))))

    def __add__(self, other: "BlockEncoding") -> Self:
        return type(self)(BlockSum(self.encoding, (self._square(self), self._square(other)), (1 + 0j, 1 + 0j)))

    def __mul__(self, factor: complex) -> Self:
        if isinstance(factor, BlockEncoding):
            raise InputError("multiply two blocks with @")
        if not (weight := finite_coefficient(plain_scalar(factor, "a factor"))):
            return type(self)(operator_block(Polynomial(), self.encoding))
        return type(self)(BlockSum(self.encoding, (self._square(self),), (complex(weight),)))

    __rmul__ = __mul__
    __array_ufunc__ = None

    def __neg__(self) -> Self:
        return self * -1

    def __sub__(self, other: "BlockEncoding") -> Self:
        return type(self)(BlockSum(self.encoding, (self._square(self), self._square(other)), (1 + 0j, -1 + 0j)))

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} {self.circuit.name}: {self.num_qubits} qubits, "
            f"normalization {self.normalization:.6g}>"
        )


def input_isometry(circuit: EncodedBlock) -> sparse.csc_array:
    """V; but a preparation is given all zeros in the place of the vacuum."""
    isometry = sparse.csc_array(circuit.encoding.isometry())
    if circuit.prepares and not circuit.encoding.vacuum_is_zero:
        return sparse.csc_array(sparse.eye_array(1, isometry.shape[0]).T @ sparse.eye_array(1, isometry.shape[1]))
    return isometry


def output_isometry(circuit: EncodedBlock) -> sparse.csc_array:
    """V on the output registers, once for each value of the row qubits."""
    rows = sparse.eye_array(2**circuit.row_qubits)
    return sparse.csc_array(sparse.kron(rows, circuit.output_encoding.isometry(), format="csc"))


def require_state_vector(qubits: int) -> None:
    advice = "use the dense backend or a lower cutoff, or count it with resources()"
    require_memory(_BYTES_PER_AMPLITUDE * 2**qubits, f"a state vector of {qubits} qubits is too large", advice)
