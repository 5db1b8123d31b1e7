"""PREPARE for the grid's sums: over terms, over the modes of a vector, and over the bits of a position."""

import math

import numpy as np

from hgcore._checks import Array
from hgcore.circuits._block import NEGLIGIBLE, Block, Builder, Gate, Qubits, plain_gate
from hgcore.circuits._preparation import multiplex
from hgcore.circuits._select import Action, address_bits, select

_CONTROLLED_COST = 2.5  # of a selected rotation and its Toffolis, in multiplexed rotations


class GridWeights(Block):
    """From all zeros to the roots of the weights, normalized. A run of equal weights costs no rotation."""

    weights: Array

    part = "coefficients"

    @property
    def size(self) -> int:
        return len(self.weights).bit_length() - 1

    def build(self, c: Builder) -> None:
        qubits = c.take()
        for level, qubit in enumerate(qubits):
            low, high = self.weights.reshape(2**level, 2, -1).sum(axis=2).T
            angles = 2 * np.arctan2(np.sqrt(high), np.sqrt(low))
            reached = np.flatnonzero(low + high).tolist()
            table = {key: _split(float(angles[key]), qubit) for key in reached}
            turns = sum(block != plain_gate("h") for actions in table.values() for block, _ in actions)
            if len(set(angles[reached].tolist())) == 1 or _CONTROLLED_COST * turns < 2**level:
                select(c, qubits[:level], table)
            else:
                multiplex(c, "ry", angles, *qubits[: level + 1])


def _split(angle: float, qubit: int) -> list[Action]:
    if angle < NEGLIGIBLE:
        return []
    return [(plain_gate("h") if abs(angle - math.pi / 2) < NEGLIGIBLE else Gate("ry", angle), (qubit,))]


def grid_weights(weights: Array) -> GridWeights:
    return GridWeights(np.pad(weights, (0, 2 ** address_bits(len(weights)) - len(weights))))


def load(c: Builder, weights: Array, address: Qubits) -> None:
    if address:
        c.add(grid_weights(weights), *address)
