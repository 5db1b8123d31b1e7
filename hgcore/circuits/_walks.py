"""The qubitized walk of a Hermitian block, and real-time evolution by generalized QSP on it.

A block U need not be its own inverse, so the reflection R times U is no walk. But R U and R U† in turn act as the
steps of one: each turns the plane of an eigenvalue x by arccos x.
"""

import math
from functools import cached_property

import numpy as np

from hgcore._checks import Array
from hgcore.circuits._block import Block, Builder, Gate, Step, body, undone
from hgcore.circuits._encoded import EncodedBlock
from hgcore.circuits._phases import WalkSignal, find_walk_angles
from hgcore.circuits._preparation import add_phase
from hgcore.circuits._projectors import Reflection, marking, spares_gates


class SelfInverse(Block):
    """V† X V, for a block V that is controlled by its qubit `clock`, and X on that qubit.

    What V undoes last without touching the clock would be redone at once, so both are left out. For a linear
    combination that is one of its two preparations.
    """

    block: Block
    clock: int

    @property
    def size(self) -> int:
        return self.block.size

    @property
    def part(self) -> str | None:  # type: ignore[override]
        inner = self.block
        while inner.part is None and inner.name != type(inner).__name__ and hasattr(inner, "block"):
            inner = inner.block
        return inner.part

    def inverse(self) -> Block:
        return self

    def build(self, c: Builder) -> None:
        qubits = c.take()
        outer, middle = self._split(body(self.block, c.sketch))

        def run(steps: list[Step]) -> None:
            c.steps += [_moved(step, qubits) for step in steps]

        if len(middle) == 1 and middle[0].times == 1 and self._opens(middle[0]):
            [step] = middle
            with c.within(lambda: run(outer)), c.borrow(step.borrowed):
                c.add(SelfInverse(step.block, step.qubits.index(self.clock)), *_moved(step, qubits).qubits)
        else:
            with c.within(lambda: run(outer + middle)):
                c.gate("x", qubits[self.clock])

    def _opens(self, step: Step) -> bool:
        return self.clock in step.qubits and not isinstance(step.block, Gate)

    def _split(self, steps: tuple[Step, ...]) -> tuple[list[Step], list[Step]]:
        """The first steps, which the last ones undo and which leave the clock alone; and those between."""
        count = 0
        for first, last in zip(steps[: len(steps) // 2], undone(steps), strict=False):
            if first[:4] != last[:4] or self.clock in first.qubits:
                break
            count += 1
        return list(steps[:count]), list(steps[count : len(steps) - count])


def _moved(step: Step, qubits: list[int]) -> Step:
    """The step on a builder whose own qubits are these. Work qubits keep their numbers."""
    return step._replace(qubits=tuple(qubits[k] if k >= 0 else k for k in step.qubits))


class Walk(EncodedBlock):
    """`length` steps of the walk. Applied k times it holds T_(k·length) of the block.

    An even length is pairs of R U and R U†. An odd one adds a clock qubit in |+>, which says whether U or U† is next,
    and costs one more query. The clock ends in |+> whenever the flags end in zero, so R leaves it out.
    """

    block: EncodedBlock
    length: int = 1

    @property
    def flags(self) -> int:
        return self.length % 2 + self.block.flags

    @property
    def queries(self) -> int:
        return self.length + self.length % 2

    @property
    def error(self) -> float:
        return chebyshev_error(self.block, self.length**2)

    def build(self, c: Builder) -> None:
        clock, qubits = c.take(self.length % 2), c.take()
        flags = qubits[: self.block.flags]
        reflection = Reflection(len(flags))

        def pairs(first: Block) -> None:
            # Without the reflections the two queries cancel, so they need no control.
            for _ in c.rounds(self.length // 2):
                for query in (first, first.inverse()):
                    with c.under(None):
                        c.add(query, *qubits)
                    c.add(reflection, *flags)

        if not clock:
            pairs(self.block)
            return
        with c.within(lambda: c.hadamards(clock)):
            if self.length == 1:
                c.add(SelfInverse(self.block.controlled(), 0), *clock, *qubits)
                c.add(reflection, *flags)
                return
            with c.within(lambda: c.add(self.block.controlled(), *clock, *qubits)):
                c.add(reflection.controlled(), *clock, *flags)
                pairs(self.block.inverse())
                c.flip(clock)
            c.add(reflection.controlled(), *clock, *flags)


def chebyshev_error(block: EncodedBlock, weight: float) -> float:
    """How far the block's error can move Σ c_k T_k of it, where `weight` is Σ |c_k| k².

    T_k moves by at most k² times the distance between two contractions. The exact operator may exceed the
    normalization by the error, and scaling it back costs as much again.
    """
    return 2 * weight * block.error / block.normalization


class WalkEvolution(EncodedBlock):
    """exp(i·phase) times the signal of a Hermitian block, with normalization 1.

    Generalized QSP (Motlagh and Wiebe) builds Σ f_k W^k, for k from -d to d, out of 2d controlled steps W and
    rotations of one qubit. Here that qubit chooses between W and W†, which differ only in the side of R and are two
    powers apart (Berry, Motlagh, Pantaleoni and Wiebe). A second qubit, in |+>, holds the parity of the power, so that
    both parities come from the same d queries. Giving it its step at the start, and taking that back, costs two more.
    """

    block: EncodedBlock
    signal: WalkSignal
    phase: float = 0.0

    part = "projector phases"

    @property
    def flags(self) -> int:
        return 2 + self.block.flags

    @property
    def queries(self) -> int:
        return self.signal.degree + 2

    @property
    def error(self) -> float:
        series = self.signal.series
        return chebyshev_error(self.block, float(np.abs(series) @ np.arange(len(series)) ** 2.0))

    def response(self, x: Array) -> Array:
        """The polynomial that it applies."""
        return np.asarray(np.exp(1j * self.phase) * self.signal(x))

    @cached_property
    def _angles(self) -> Array:
        return find_walk_angles(self.signal)

    def build(self, c: Builder) -> None:
        (direction, parity), qubits = c.take(2), c.take()
        flags, wide = qubits[: self.block.flags], spares_gates(self.block)
        degree = self.signal.degree

        def angle(power: int) -> float:
            return 1.0 if c.sketch else float(self._angles[degree + power])

        def even_turn(power: int) -> None:
            c.add(Gate("ry", -2 * angle(power)), direction)

        def odd_turn(power: int, differing: bool) -> None:
            """Changes both qubits, on the two states in which they are equal or on the two in which they differ."""
            half = -angle(power)
            with c.within(lambda: c.gate("cx", direction, parity)):
                c.add(Gate("ry", half), direction)
                with c.within(lambda: c.gate("cx", parity, direction)):
                    c.add(Gate("ry", -half if differing else half), direction)

        def reflect(marker: int, when: int) -> None:
            """-R if the direction is `when`. Coming after the query it makes a step W, and before it W†."""
            with c.within(lambda: c.flip([] if when else [direction])):
                c.add(Gate("z").controlled(), direction, marker)

        def turns(power: int, after_query: bool = True, before_query: bool = True) -> None:
            with c.borrow(1) as [marker], marking(c, flags, marker, wide):
                if after_query:
                    reflect(marker, 0)
                    odd_turn(power + 1, differing=True)
                even_turn(power)
                if before_query:
                    odd_turn(power - 1, differing=False)
                    reflect(marker, 1)
                    # With a factor i, which the overall phase holds, this makes -W and -W† into z and 1/z.
                    c.gate("z", direction)

        def start() -> None:
            c.hadamards([parity])
            c.add(self.block.controlled(), parity, *qubits)
            # On flags of zero U is W†, so this is 1/z, where z = -iW is the signal's variable.
            c.gate("s", parity)

        add_phase(c, self.phase + math.pi * (degree // 2 % 2))
        with c.within(start):
            c.flip([direction])
            turns(degree, after_query=False)
            for pair in c.rounds(degree // 2 - 1):
                for half, query in enumerate((self.block.inverse(), self.block)):
                    with c.under(None):
                        c.add(query, *qubits)
                    turns(degree - 4 * pair - 2 * half - 2)
            with c.under(None):
                c.add(self.block.inverse(), *qubits)
            turns(2 - degree)
            with c.under(None):
                c.add(self.block, *qubits)
            turns(-degree, before_query=False)
