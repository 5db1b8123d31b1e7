"""A small hierarchical description of circuits: blocks made of blocks, down to standard gates.

Inside a block its own qubits are 0, 1, ...; work qubits, which start and end in |0>, are -1, -2, ...
On wires, the work qubits come first.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, lru_cache
from typing import ClassVar, NamedTuple

from hgcore._checks import Array
from hgcore._collection import collection_paused
from hgcore._deadline import checkpoint
from hgcore._gates import ARITY, INVERSES, PHASES, ROTATIONS, gate_matrix
from hgcore._values import Value

Qubits = Sequence[int]
NEGLIGIBLE = 1e-14  # an angle below this is rounding error, and gets no gate


class Block(Value):
    """A unitary, as a value. A backend needs only `name`, `label`, `num_qubits` and `steps`.

    A kind of block defines `size` and `build`, and the rest follows from them.

    Attributes:
        part: The heading in `Resources.parts` for its gates, unless a block inside it has its own.
    """

    part: ClassVar[str | None] = None

    @property
    def size(self) -> int:
        """How many qubits it acts on, without the work qubits that `num_qubits` includes."""
        raise NotImplementedError

    def build(self, c: "Builder") -> None:
        """Adds its steps to the builder. To read them, use `steps`."""
        raise NotImplementedError

    def controlled(self) -> "Block":
        """This block when a control qubit is 1. The control's wire comes first after the work qubits."""
        return self._controlled

    @cached_property
    def _controlled(self) -> "Block":
        # Kept, like the inverse, so that a block that is used many times is hashed once.
        return Controlled(self)

    @property
    def name(self) -> str:
        """One of `block_names()`. Inverse and controlled forms share the name of their block."""
        return type(self).__name__

    @property
    def label(self) -> str:
        """A short text for diagrams."""
        return self.name

    @cached_property
    def work_qubits(self) -> int:
        """How many of the first wires must start in |0>, and end there."""
        with collection_paused():
            return _work_qubits(self)

    @property
    def num_qubits(self) -> int:
        return self.size + self.work_qubits

    def inverse(self) -> "Block":
        return self._inverse

    @cached_property
    def _inverse(self) -> "Block":
        return Inverse(self)

    def steps(self) -> tuple[tuple["Block", tuple[int, ...]], ...]:
        """The blocks that make this one, in order, each with its positions among this block's wires."""
        return _placed(self)

    def gates(self) -> Iterator[tuple["Gate", tuple[int, ...]]]:
        """`steps`, followed all the way down."""
        for block, wires in self.steps():
            if isinstance(block, Gate):
                yield block, wires
            else:
                yield from ((gate, tuple([wires[k] for k in inner])) for gate, inner in block.gates())


class Step(NamedTuple):
    """A block on its parent's qubits, while the parent holds `borrowed` work qubits, repeated `times`.

    In a sketch, it stands for the `rounds` of so many nested loops.
    It is the first to touch the work qubits in `fresh`, so they are in |0> before it, and the last to touch those in
    `cleared`, so they are in |0> after it.
    """

    block: Block
    qubits: tuple[int, ...]
    borrowed: int
    times: int
    rounds: int
    fresh: tuple[int, ...] = ()
    cleared: tuple[int, ...] = ()


def undone(steps: Sequence[Step]) -> list[Step]:
    return [
        Step(block.inverse(), qubits, borrowed, times, rounds, cleared, fresh)
        for block, qubits, borrowed, times, rounds, fresh, cleared in reversed(steps)
    ]


def first_touches(
    steps: Sequence[Step], order: range, qubits: Iterable[int], rounds: int = 0
) -> Iterator[tuple[int, tuple[int, ...]]]:
    """The number of each step that is the first in this order to touch some of the qubits, and those qubits.

    It stops at a loop deeper than `rounds`, since a sketch does not show what a loop touches.
    """
    waiting = set(qubits)
    for number in order:
        if not waiting or steps[number].rounds > rounds:
            return
        if touched := waiting.intersection(steps[number].qubits):
            waiting -= touched
            yield number, tuple(sorted(touched))


@lru_cache(maxsize=1 << 14)
def body(block: Block, sketch: bool) -> tuple[Step, ...]:
    """The steps that the block builds; see `Builder` for a `sketch`."""
    if isinstance(block, Gate):
        return ()
    checkpoint()
    builder = Builder(block.size, sketch)
    block.build(builder)
    return tuple(builder.steps)


@lru_cache(maxsize=1 << 17)
def children(block: Block) -> dict[Block, list[int]]:
    """For each block among the steps, how often it runs and the most work qubits that are held meanwhile.

    That is all that counting needs. It is far smaller than the steps, so it is kept for many more blocks.
    """
    found: dict[Block, list[int]] = {}
    for step in body(block, True):
        entry = found.setdefault(step.block, [0, 0])
        entry[0] += step.times
        if step.borrowed > entry[1]:
            entry[1] = step.borrowed
    return found


@lru_cache(maxsize=1 << 17)
def _work_qubits(block: Block) -> int:
    if isinstance(block, Inverse):
        return _work_qubits(block.block)
    return max((borrowed + _work_qubits(child) for child, (_, borrowed) in children(block).items()), default=0)


@lru_cache(maxsize=1 << 12)
def _placed(block: Block) -> tuple[tuple[Block, tuple[int, ...]], ...]:
    offset = block.work_qubits
    placed = []
    for child, qubits, borrowed, *_ in body(block, False):
        child_work = range(-borrowed - child.work_qubits, -borrowed)
        placed.append((child, tuple([offset + k for k in (*child_work, *qubits)])))
    return tuple(placed)


class Builder:
    """Collects a block's steps.

    While `control` is set, each step is controlled by that qubit. A `sketch` is built for counting:
    a repeated step appears once with its multiplicity, and angles that take long to find are left out.
    """

    def __init__(self, size: int, sketch: bool) -> None:
        self.steps: list[Step] = []
        self.sketch = sketch
        self.control: int | None = None
        self._size = size
        self._taken = 0
        self._borrowed = 0
        self._times = 1
        self._rounds = 0

    def take(self, count: int | None = None) -> list[int]:
        """The block's next qubits, or all that remain."""
        start = self._taken
        self._taken = self._size if count is None else start + count
        return list(range(start, self._taken))

    def registers(self, width: int) -> list[list[int]]:
        """The remaining qubits in registers, last first: registers that an ancilla adds come last."""
        rest = self.take()
        return [rest[start : start + width] for start in range(0, len(rest), width)][::-1]

    def add(self, block: Block, *qubits: int) -> None:
        if self.control is not None:
            block = block.controlled()
            qubits = (self.control, *qubits)
        if len(qubits) != block.size:
            raise AssertionError(f"{block.label} takes {block.size} qubits, not {len(qubits)}")
        if self._times:
            self.steps.append(Step(block, qubits, self._borrowed, self._times, self._rounds))

    def gate(self, kind: str, *qubits: int) -> None:
        self.add(plain_gate(kind), *qubits)

    def controlled_x(self, controls: Qubits, target: int) -> None:
        """X, CNOT or Toffoli, for no, one or two controls."""
        self.gate("c" * len(controls) + "x", *controls, target)

    def flip(self, qubits: Iterable[int]) -> None:
        for qubit in qubits:
            self.gate("x", qubit)

    def each(self, block: Block, places: Iterable[Qubits]) -> None:
        for qubits in places:
            self.add(block, *qubits)

    def hadamards(self, qubits: Iterable[int]) -> None:
        for qubit in qubits:
            self.gate("h", qubit)

    def rotate(self, kind: str, angle: float, qubit: int) -> None:
        """A rotation, as a Clifford or T gate where it is one."""
        if kind == "phase":
            angle = math.remainder(angle, 2 * math.pi)
            for name, exact in (*PHASES.items(), ("z", -math.pi)):
                if abs(angle - exact) < NEGLIGIBLE:
                    self.gate(name, qubit)
                    return
        if abs(angle) > NEGLIGIBLE:
            self.add(_rotation(kind, float(angle)), qubit)

    @contextmanager
    def borrow(self, count: int) -> Iterator[list[int]]:
        """Work qubits in |0>, which the body must leave there."""
        self._borrowed += count
        work = range(-self._borrowed, count - self._borrowed)
        start = len(self.steps)
        yield list(work)
        self._borrowed -= count
        steps, held = self.steps, range(start, len(self.steps))
        for k, qubits in first_touches(steps, held, work, self._rounds):
            steps[k] = steps[k]._replace(fresh=steps[k].fresh + qubits)
        for k, qubits in first_touches(steps, held[::-1], work, self._rounds):
            steps[k] = steps[k]._replace(cleared=steps[k].cleared + qubits)

    @contextmanager
    def under(self, control: int | None) -> Iterator[None]:
        """Replaces the control. Steps may go without one only if they cancel when it is off."""
        saved = self.control
        self.control = control
        yield
        self.control = saved

    @contextmanager
    def within(self, compute: Callable[[], object]) -> Iterator[None]:
        """Computes, runs the body, uncomputes. Only the body needs the control."""
        start = len(self.steps)
        with self.under(None):
            compute()
        computed = self.steps[start:]
        yield
        self.steps += undone(computed)

    def rounds(self, count: int) -> Iterator[int]:
        """`range(count)`, for rounds that differ at most in their angles."""
        if self.sketch:
            saved = self._times
            self._times *= count
            self._rounds += 1
            yield 0
            self._rounds -= 1
            self._times = saved
        else:
            yield from range(count)


class Gate(Block):
    """A standard gate: x, z, h, s, sdg, t, tdg, ry, rz, phase, cx, ccx or cswap. Controls come first."""

    kind: str
    angle: float = 0.0

    @cached_property
    def size(self) -> int:
        return ARITY[self.kind]

    def matrix(self) -> Array:
        return gate_matrix(self.kind, self.angle)

    def inverse(self) -> Block:
        if self.kind in ROTATIONS:
            return _rotation(self.kind, -self.angle)
        return plain_gate(INVERSES.get(self.kind, self.kind))

    def controlled(self) -> Block:
        if self.kind in ("x", "cx"):
            return plain_gate("c" + self.kind)
        if self.kind == "ccx":
            return MatchFlip((1, 1, 1))
        return super().controlled()

    def build(self, c: Builder) -> None:
        """The controlled form; the gate alone is a leaf."""
        control = c.control
        assert control is not None
        qubits = c.take()
        target = qubits[-1]
        if self.kind == "cswap":
            with c.within(lambda: c.gate("cx", target, qubits[1])):
                c.gate("ccx", *qubits)
        elif self.kind == "z":
            with c.within(lambda: c.gate("h", target)):
                c.gate("x", target)
        elif self.kind == "h":
            with c.within(lambda: _to_x_basis(c, target)):
                c.gate("x", target)
        elif self.kind in ("ry", "rz"):
            with c.under(None):
                c.add(Gate(self.kind, self.angle / 2), target)
                with c.within(lambda: c.gate("cx", control, target)):
                    c.add(Gate(self.kind, -self.angle / 2), target)
        else:
            half = PHASES.get(self.kind, self.angle) / 2
            with c.under(None):
                c.rotate("phase", half, control)
                c.rotate("phase", half, target)
                with c.within(lambda: c.gate("cx", control, target)):
                    c.rotate("phase", -half, target)


def _to_x_basis(c: Builder, qubit: int) -> None:
    """Ry(π/4) up to a phase that the uncomputation cancels: it turns X into H with one T gate."""
    for kind in ("sdg", "h", "t", "h", "s"):
        c.gate(kind, qubit)


@lru_cache
def plain_gate(kind: str) -> Gate:
    return Gate(kind)


@lru_cache
def _rotation(kind: str, angle: float) -> Gate:
    """A sketch gives all its rotations one angle."""
    return Gate(kind, angle)


class _Wrapper(Block):
    block: Block

    @cached_property
    def _hash(self) -> int:
        # Far quicker than a value's general hash, and most blocks are wrapped.
        return hash((type(self).__name__, self.block))

    @property
    def name(self) -> str:
        return "ControlledGate" if isinstance(self.block, Gate) else self.block.name


class Inverse(_Wrapper):
    @cached_property
    def size(self) -> int:
        return self.block.size

    @property
    def label(self) -> str:
        return self.block.label + "†"

    def inverse(self) -> Block:
        return self.block

    def controlled(self) -> Block:
        return self.block.controlled().inverse()

    def build(self, c: Builder) -> None:
        c.steps += undone(body(self.block, c.sketch))


class Controlled(_Wrapper):
    """The block, when a first qubit is 1."""

    @cached_property
    def size(self) -> int:
        return self.block.size + 1

    @property
    def label(self) -> str:
        return "C-" + (self.block.kind if isinstance(self.block, Gate) else self.block.label)

    def build(self, c: Builder) -> None:
        outer = c.control
        [own] = c.take(1)
        if outer is None:
            with c.under(own):
                self.block.build(c)
            return
        with c.borrow(1) as [both], c.within(lambda: c.gate("ccx", outer, own, both)), c.under(both):
            c.add(self.block, *c.take())


def conjoin(c: Builder, bits: Qubits, target: int, spare: int | None = None) -> None:
    """Writes the AND of the bits on a zero target with len(bits) - 1 Toffolis, scrambling them."""
    pair = _fold(c, bits, spare) if spare is not None else bits
    c.controlled_x(pair, target)


def _fold(c: Builder, bits: Qubits, spare: int) -> Qubits:
    """At most two qubits whose AND is that of all the bits. The caller uncomputes.

    Where two bits are known to be 1, they can serve as the zeros for the rest (Khattar and Gidney), so
    one spare qubit is enough for any width.
    """
    pending = []
    while len(bits) > 3:
        c.gate("ccx", bits[0], bits[1], spare)
        c.flip(bits[:2])
        pending.append((spare, bits[0]))
        spare = bits[1]
        bits = bits[2:]
    if len(bits) == 3:
        c.gate("ccx", bits[0], bits[1], spare)
        bits = spare, bits[2]
    for known, result in reversed(pending):
        c.gate("ccx", *bits, result)
        bits = known, result
    return bits


class MatchFlip(Block):
    """Flips the last qubit when the others spell the pattern: 2n - 3 Toffolis and one work qubit."""

    pattern: tuple[int, ...]

    @property
    def size(self) -> int:
        return len(self.pattern) + 1

    def inverse(self) -> Block:
        return self

    def controlled(self) -> Block:
        return MatchFlip((1, *self.pattern))

    def build(self, c: Builder) -> None:
        *bits, target = c.take()
        zeros = [bit for bit, value in zip(bits, self.pattern, strict=True) if not value]
        with c.within(lambda: c.flip(zeros)):
            if len(bits) <= 2:
                c.controlled_x(bits, target)
                return
            pair: list[int] = []
            with c.borrow(1) as [spare], c.within(lambda: pair.extend(_fold(c, bits, spare))):
                c.gate("ccx", *pair, target)


def binary(value: int, width: int) -> tuple[int, ...]:
    """The value's digits, most significant first."""
    return tuple([(value >> shift) & 1 for shift in reversed(range(width))])


def flip_if(c: Builder, qubits: Qubits, value: int, target: int) -> None:
    """Flips the target when the qubits hold `value`."""
    c.add(MatchFlip(binary(value, len(qubits))), *qubits, target)


def flip_bits(c: Builder, qubits: Qubits, value: int) -> None:
    """XORs `value` into the qubits."""
    c.flip(qubit for qubit, bit in zip(qubits, binary(value, len(qubits)), strict=True) if bit)


def joined(registers: Iterable[Qubits]) -> list[int]:
    """The inverse of `Builder.registers`."""
    return [qubit for register in reversed(list(registers)) for qubit in register]
