"""exp(-t (K + iH)) for K ≥ 0, as a linear combination of the Hamiltonian simulations exp(-it (kK + H)).

The identity is that of An, Liu and Lin (2023), and the kernel that of Low and Somma (2025). A register holds the
number of a node k. One block of kK + H reads it, so one polynomial evolves all the nodes at once.
"""

import math
from functools import cached_property

import numpy as np

from hgcore._checks import Array
from hgcore._values import Value
from hgcore.circuits._angles import turn_by
from hgcore.circuits._block import Block, Builder
from hgcore.circuits._encoded import BlockProduct, EncodedBlock
from hgcore.circuits._preparation import add_phase, multiplex
from hgcore.circuits._select import Action, prepare_weights, select
from hgcore.circuits._walks import WalkEvolution

# The trapezoid rule's error is bounded on a strip of this half width. The kernel's poles are at ±i.
_STRIP = 0.9
# Shares of a kernel's error: its width and its two cut tails, and the spacing of its nodes.
_WIDTH_SHARE, _SPACING_SHARE = 0.75, 0.25


class Kernel(Value):
    """Nodes and weights for g(k) = exp(1 - ik - (k² + 1) / (2 reach)) / (π (1 + k²)), on |k| ≤ `reach`.

    The nodes are reach · cos θ at evenly spaced θ, so that a rotation for each of the `bits` gives k.
    """

    reach: float
    bits: int

    @staticmethod
    def within(error: float, spread: float) -> "Kernel":
        """For any K ≥ 0 whose norm, integrated over time, is at most `spread`."""

        def missed(reach: float) -> float:
            """The integral along Im k = -reach, which is what the pole leaves; and the tails, with the rule's ends."""
            below = math.sqrt(2 * reach / math.pi) / (reach**2 - 1)
            tails = 4 / (math.pi * (1 + reach**2))
            return math.exp(1 - reach / 2) * (below + tails)

        reach = 2.0
        while missed(reach) > _WIDTH_SHARE * error:
            reach += 0.25
        on_strip = 2 * math.exp(1 + _STRIP) / math.sqrt(1 - _STRIP**2)
        frequency = spread + math.log(on_strip / (_SPACING_SHARE * error)) / _STRIP
        return Kernel(reach, math.ceil(math.log2(reach * frequency / 2)))

    @property
    def nodes(self) -> Array:
        return np.asarray(self.reach * np.cos(np.pi * (np.arange(2**self.bits) + 0.5) / 2**self.bits))

    @property
    def sizes(self) -> Array:
        """The weights are these times exp(-ik)."""
        k = self.nodes
        spacings = np.sqrt((self.reach - k) * (self.reach + k)) * np.pi / 2**self.bits
        return np.asarray(spacings * np.exp(1 - (k**2 + 1) / (2 * self.reach)) / (np.pi * (1 + k**2)))

    @cached_property
    def total(self) -> float:
        """The 1-norm of the weights, which is below e."""
        return float(self.sizes.sum())


class NodeCosine(Block):
    """Holds cos θ of the node that the register names, with its last qubit as the flag."""

    bits: int

    part = "kernel"

    @property
    def size(self) -> int:
        return self.bits + 1

    def inverse(self) -> Block:
        return self

    def build(self, c: Builder) -> None:
        *register, flag = c.take()
        angles = [math.pi / 2 ** (place + 1) for place in range(self.bits)]

        def turn() -> None:
            turn_by(c, register, angles, flag)
            c.rotate("ry", angles[-1] / 2, flag)

        with c.within(turn):
            c.gate("z", flag)


class NodePhases(Block):
    """exp(-ik · slope) on each node k."""

    kernel: Kernel
    slope: float

    part = "kernel"

    @property
    def size(self) -> int:
        return self.kernel.bits

    def build(self, c: Builder) -> None:
        register, phases = c.take(), -self.slope * self.kernel.nodes
        for level in reversed(range(len(register))):
            multiplex(c, "rz", phases[1::2] - phases[::2], *register[: level + 1])
            phases = (phases[1::2] + phases[::2]) / 2
        add_phase(c, phases[0])


class NodeHamiltonian(EncodedBlock):
    """k · blocks[0] + blocks[1], where the second may be absent. The node's register lies after the flags."""

    blocks: tuple[EncodedBlock, ...]
    kernel: Kernel

    @property
    def _sizes(self) -> list[float]:
        first, *rest = (block.normalization for block in self.blocks)
        return [self.kernel.reach * first, *rest]

    @property
    def flags(self) -> int:
        return len(self.blocks) + max(block.flags for block in self.blocks)

    @property
    def size(self) -> int:
        return super().size + self.kernel.bits

    @property
    def normalization(self) -> float:
        return math.fsum(self._sizes)

    @property
    def error(self) -> float:
        first, *rest = (block.error for block in self.blocks)
        return self.kernel.reach * first + sum(rest)

    def build(self, c: Builder) -> None:
        *choice, cosine = c.take(len(self.blocks))
        flags, register, system = c.take(self.flags - len(self.blocks)), c.take(self.kernel.bits), c.take()
        table: dict[int, list[Action]] = {
            k: [(block, (*flags[: block.flags], *system))] for k, block in enumerate(self.blocks)
        }
        table[0].append((NodeCosine(self.kernel.bits), (*register, cosine)))
        with c.within(lambda: prepare_weights(c, self._sizes, choice)):
            select(c, choice, table)


class NodeEvolution(WalkEvolution):
    """The evolution by a `NodeHamiltonian`, whose register it passes on."""

    @property
    def size(self) -> int:
        return self.flags + self.block.size - self.block.flags


class NodeSteps(BlockProduct):
    """Several `NodeEvolution`s with one node."""

    @property
    def size(self) -> int:
        return self.flags + self.blocks[0].size - self.blocks[0].flags


class LinearEvolution(EncodedBlock):
    """`growth` times the product of exp(-duration · (K + iH)) over the steps, the first step first.

    All steps share one node, so the kernel's 1-norm is paid once. The blocks hold no constants: that of H is its
    step's phase, and `damping` is the sum of duration times that of K.
    """

    kernel: Kernel
    evolutions: tuple[NodeEvolution, ...]
    durations: tuple[float, ...]
    damping: float
    growth: float

    @cached_property
    def _steps(self) -> NodeSteps:
        return NodeSteps(self.encoding, self.evolutions)

    @property
    def flags(self) -> int:
        return self.kernel.bits + self._steps.flags

    @property
    def normalization(self) -> float:
        return self.growth * self.kernel.total

    @property
    def queries(self) -> int:
        return sum(step.queries for step in self.evolutions)

    @property
    def error(self) -> float:
        return self.normalization * self._steps.error

    def build(self, c: Builder) -> None:
        flags, register, system = c.take(self._steps.flags), c.take(self.kernel.bits), c.take()
        with c.within(lambda: prepare_weights(c, self.kernel.sizes.tolist(), register)):
            c.add(NodePhases(self.kernel, 1 + self.damping), *register)
            c.add(self._steps, *flags, *register, *system)
