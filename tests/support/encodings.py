"""Encodings as an outsider would write them: a qubit for each basis state, so that the vacuum is not all zeros."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csc_array

import hgcore as hg
from hgcore.circuits import Primitive


@dataclass
class OneHotMatrices(hg.Encoding):
    basis: hg.HermiteBasis

    @property
    def num_qubits(self):
        return self.basis.dimension

    def isometry(self):
        count = self.basis.dimension
        return csc_array((np.ones(count), (2 ** np.arange(count)[::-1], np.arange(count))), shape=(2**count, count))


class OneHot(OneHotMatrices):
    def annihilation_gates(self, mode):
        """A flag is raised, and lowered again as far as each state may pass; then the 1 moves down."""
        rows, gates, top = self.basis.occupations, [("x", 0)], self.basis.cutoff or 1
        movable = np.flatnonzero(rows[:, mode]).tolist()
        for k in movable:
            angle = math.asin(math.sqrt(rows[k, mode] / top))
            gates += [("ry", 0, -angle), ("cx", k + 1, 0), ("ry", 0, angle), ("cx", k + 1, 0)]
        for k in movable:
            lower = self.basis.index(rows[k] - np.eye(self.basis.modes, dtype=int)[mode])
            gates += [("cx", k + 1, lower + 1), ("cx", lower + 1, k + 1), ("cx", k + 1, lower + 1)]
        return Primitive.from_gates(1 + self.num_qubits, gates, math.sqrt(top))
