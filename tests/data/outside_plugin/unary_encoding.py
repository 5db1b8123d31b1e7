"""A complete hgcore encoding that uses only the public interface: a qubit for each basis state."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csc_array

import hgcore as hg
from hgcore.circuits import Primitive


@dataclass
class Unary(hg.Encoding):
    basis: hg.HermiteBasis

    @property
    def num_qubits(self):
        return self.basis.dimension

    def isometry(self):
        count = self.num_qubits
        return csc_array((np.ones(count), (2 ** np.arange(count)[::-1], np.arange(count))), shape=(2**count, count))

    def annihilation_gates(self, mode):
        rows, gates, top = self.basis.occupations, [("x", 0)], self.basis.cutoff or 1
        filled = np.flatnonzero(rows[:, mode]).tolist()
        for k in filled:
            angle = math.asin(math.sqrt(rows[k, mode] / top))
            gates += [("ry", 0, -angle), ("cx", k + 1, 0), ("ry", 0, angle), ("cx", k + 1, 0)]
        for k in filled:
            lower = self.basis.index(rows[k] - np.eye(self.basis.modes, dtype=int)[mode])
            gates += [("cx", k + 1, lower + 1), ("cx", lower + 1, k + 1), ("cx", k + 1, lower + 1)]
        return Primitive.from_gates(1 + self.num_qubits, gates, math.sqrt(top))
