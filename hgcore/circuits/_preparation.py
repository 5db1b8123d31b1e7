"""State preparation: dense, sparse and uniform states, and the label state of a vector."""

import math
from functools import cached_property
from itertools import count, pairwise

import numpy as np

from hgcore._checks import Array
from hgcore.algebra._vectors import CircuitVector, ExplicitVector, ProductVector, UniformVector, Vector
from hgcore.circuits._arithmetic import Increment, Transposition
from hgcore.circuits._block import NEGLIGIBLE, Block, Builder, Gate, Qubits, flip_bits

_FEW_LABELS = 64  # up to this many labels are worth confining to their affine span, at CNOTs for each
_PACKED_LABELS = 4  # labels below this many times their number gain little from being confined
_DENSE_SLACK = 8  # rotations for up to this many amplitudes per entry are preferred to moving the entries


class OverallPhase(Block):
    """exp(i·angle) from ordinary gates: frameworks and OpenQASM drop a bare global phase."""

    angle: float

    @property
    def size(self) -> int:
        return 0

    def build(self, c: Builder) -> None:
        control = c.control
        if control is not None:
            with c.under(None):
                c.rotate("phase", self.angle, control)
            return
        with c.borrow(1) as [qubit]:
            for _ in range(2):
                c.rotate("phase", self.angle, qubit)
                c.gate("x", qubit)


def add_phase(c: Builder, angle: float) -> None:
    if abs(angle) > NEGLIGIBLE:
        c.add(OverallPhase(float(angle)))


class MultiplexedRotation(Block):
    """Rotates the last qubit by `angles[address]`, in Gray-code order with no Toffoli."""

    kind: str
    angles: Array

    @property
    def size(self) -> int:
        return len(self.angles).bit_length()

    def build(self, c: Builder) -> None:
        _gray_code_turns(c, self.kind, self.angles, c.take())


def _gray_code_turns(c: Builder, kind: str, angles: Array, qubits: Qubits) -> None:
    *address, target = qubits
    table = angles
    # A Walsh transform, which drops each address qubit that the angles do not depend on.
    for axis in reversed(range(len(address))):
        pairs = table.reshape(2**axis, 2, -1)
        low, high = pairs[:, 0], pairs[:, 1]
        if (low == high).all():
            table = low
            del address[axis]
        else:
            table = np.concatenate([low + high, low - high], axis=1) / 2
    steps = np.arange(table.size)
    gray_code = steps ^ (steps >> 1)
    turns = table.ravel()[gray_code]
    if c.sketch:
        for _ in c.rounds(int(np.count_nonzero(np.abs(turns) > NEGLIGIBLE))):
            c.rotate(kind, 1.0, target)
        if address:
            with c.under(None):
                for _ in c.rounds(len(turns)):
                    c.gate("cx", address[0], target)
        return
    for k, turn in enumerate(turns.tolist(), start=1):
        c.rotate(kind, turn, target)
        if address:
            # The Gray code changes at the lowest set bit of k; the last step closes the cycle.
            changed = min((k & -k).bit_length(), len(address))
            with c.under(None):
                c.gate("cx", address[-changed], target)


def multiplex(c: Builder, kind: str, angles: Array, *qubits: int) -> None:
    if np.abs(angles).max() <= NEGLIGIBLE:
        return
    if c.sketch and angles.size <= _FEW_LABELS:
        # Counting these few gates is quicker than hashing a block of them.
        _gray_code_turns(c, kind, np.ravel(angles).astype(float), qubits)
    else:
        c.add(MultiplexedRotation(kind, np.ravel(angles).astype(float)), *qubits)


def prepare_dense(c: Builder, amplitudes: Array, address: Qubits, qubits: Qubits) -> None:
    """Prepares row `address` of the amplitudes, normalized. Complex amplitudes take no address."""
    values = np.abs(amplitudes) if np.iscomplexobj(amplitudes) else amplitudes
    for level, qubit in enumerate(qubits):
        halves = values.reshape(-1, 2, 2 ** (len(qubits) - level - 1))
        if level == len(qubits) - 1:
            low, high = halves[..., 0].T  # with their signs
        else:
            low, high = np.linalg.norm(halves, axis=2).T
        # Adding zero turns -0.0, which arctan2 would take for a half turn, into 0.0.
        multiplex(c, "ry", 2 * np.arctan2(high + 0.0, low + 0.0), *address, *qubits[:level], qubit)
    if np.iscomplexobj(amplitudes) or not qubits:
        phases = np.angle(amplitudes).ravel()
        for level in reversed(range(len(qubits))):
            multiplex(c, "rz", phases[1::2] - phases[::2], *qubits[: level + 1])
            phases = (phases[1::2] + phases[::2]) / 2
        add_phase(c, phases[0])


class CoefficientState(Block):
    """PREPARE of a sum: the roots of the weights, one row for each value of the leading address."""

    weights: Array

    part = "coefficients"

    @property
    def size(self) -> int:
        return self.weights.size.bit_length() - 1

    def build(self, c: Builder) -> None:
        address = c.take(len(self.weights).bit_length() - 1)
        prepare_dense(c, np.sqrt(self.weights), address, c.take())


class SparseState(Block):
    """Σ values[k] |labels[k]>.

    CNOTs confine the labels to as few qubits as their affine span needs, so two entries cost no
    Toffoli at any width. If that is still too many, entries are moved one by one.
    """

    width: int
    labels: tuple[int, ...]
    values: Array

    @property
    def size(self) -> int:
        return self.width

    def build(self, c: Builder) -> None:
        qubits = c.take()
        if len(self.labels) > _FEW_LABELS and max(self.labels) < _PACKED_LABELS * len(self.labels):
            self._place(c, list(self.labels), qubits[-max(self.labels).bit_length() :])
            return
        offset = self.labels[0]
        differences = [label ^ offset for label in self.labels]
        rows = _echelon_form(differences)
        # A point of the span is known by its digits at the pivots.
        points = [sum([(label >> pivot & 1) << k for k, pivot in enumerate(rows)]) for label in differences]

        def spread() -> None:
            for pivot, row in rows.items():
                for place in reversed(range(row.bit_length())):
                    if place != pivot and row >> place & 1:
                        c.gate("cx", qubits[-1 - pivot], qubits[-1 - place])

        with c.within(spread):
            self._place(c, points, [qubits[-1 - pivot] for pivot in reversed(rows)])
        flip_bits(c, qubits, offset)

    def _place(self, c: Builder, points: list[int], qubits: Qubits) -> None:
        """Prepares the values densely on the last qubits, then moves those whose points do not fit there."""
        all_fit = 2 ** len(qubits) <= _DENSE_SLACK * len(points)
        width = len(qubits) if all_fit else (len(points) - 1).bit_length()
        taken = set(points)
        free = (slot for slot in count() if slot not in taken)
        slots = [point if point < 2**width else next(free) for point in points]
        amplitudes = np.zeros(2**width, self.values.dtype)
        amplitudes[slots] = self.values
        prepare_dense(c, amplitudes, [], qubits[len(qubits) - width :])
        for slot, point in zip(slots, points, strict=True):
            if slot != point:
                c.add(Transposition(len(qubits), slot, point), *qubits)


def _digit(value: int, place: int) -> int:
    return (value >> place) & 1


def _echelon_form(vectors: list[int]) -> dict[int, int]:
    """A basis of their span over GF(2), by pivot: each row alone has the digit 1 at its pivot."""
    rows: dict[int, int] = {}
    for vector in vectors:
        rest = vector
        for pivot, row in rows.items():
            if rest >> pivot & 1:
                rest ^= row
        if rest:
            new_pivot = rest.bit_length() - 1
            for pivot, row in rows.items():
                if _digit(row, new_pivot):
                    rows[pivot] = row ^ rest
            rows[new_pivot] = rest
    return rows


def prepare_uniform(c: Builder, size: int, qubits: Qubits) -> None:
    """The even superposition of 0 ... size - 1, one binary digit of `size` at a time (Shukla and Vedula)."""
    bits = qubits[::-1]
    digits = [k for k in range(size.bit_length()) if _digit(size, k)]
    c.flip(bits[k] for k in digits[1:])
    c.hadamards(bits[: digits[0]])

    def if_zero(control: int, gates: list[tuple[Gate, int]]) -> None:
        with c.within(lambda: c.gate("x", control)):
            for gate, qubit in gates:
                c.add(gate.controlled(), control, qubit)

    for low, high in pairwise(digits):
        remaining = size - size % 2**low
        turn = Gate("ry", -2 * math.acos(math.sqrt(2**low / remaining)))
        if low == digits[0]:
            c.add(turn, bits[high])
        else:
            if_zero(bits[low], [(turn, bits[high])])
        if_zero(bits[high], [(Gate("h"), qubit) for qubit in bits[low:high]])


class VectorState(Block):
    """Takes the empty label to Σ v_j |j + 1>, for a unit vector v."""

    vector: Vector
    width: int

    part = "vectors"

    @property
    def size(self) -> int:
        return self.width

    @cached_property
    def _is_listed(self) -> bool:
        """Whether the labels j + 1 are prepared directly. Otherwise the modes j are, and then incremented."""
        return isinstance(self.vector, ExplicitVector) and len(self.vector.modes) <= _FEW_LABELS

    def build(self, c: Builder) -> None:
        vector = self.vector
        register = c.take()
        low = register[len(register) - (vector.length - 1).bit_length() :]
        if isinstance(vector, ExplicitVector):
            labels = vector.modes + 1 if self._is_listed else vector.modes
            c.add(SparseState(self.width, tuple(labels.tolist()), vector.values), *register)
        elif isinstance(vector, UniformVector):
            prepare_uniform(c, vector.count, low)
        elif isinstance(vector, ProductVector):
            for pair, qubit in zip(vector.factors, low, strict=True):
                if abs(pair[0] - abs(pair[1])) < NEGLIGIBLE and not pair[1].imag:
                    if pair[1].real < 0:
                        c.gate("x", qubit)
                    c.gate("h", qubit)
                else:
                    c.rotate("ry", 2 * math.atan2(abs(pair[1]), abs(pair[0])), qubit)
                    c.rotate("phase", float(np.angle(pair[1])), qubit)
        else:
            assert isinstance(vector, CircuitVector)
            for kind, qubits, angle in vector.gates:
                c.add(Gate(kind, angle), *(low[k] for k in qubits))
        if not self._is_listed:
            c.add(Increment(self.width), *register)
