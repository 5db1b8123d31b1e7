"""An amplitude in a frame whose axes are not those of the variables."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hgcore._checks import Array
from hgcore.frames._affine import AffineFrame
from hgcore.hermite._basis import HermiteBasis
from hgcore.hermite._state import HermiteState
from hgcore.problems.dynamics.moving._ladders import Ladders
from hgcore.saved._parts import read_state, state_record
from hgcore.saved._record import Record


@dataclass(frozen=True, eq=False)
class TiltedSnapshot:
    """x = center + matrix · z with a lower triangular matrix, and the density of z is |ψ|²."""

    center: Array
    matrix: Array
    state: HermiteState

    def marginal(self, variable: int, points: Array) -> Array:
        """A rotation keeps the cutoff, so the state is turned until the variable lies along its first mode."""
        basis, row = self.state.basis, self.matrix[variable]
        ladders = Ladders(basis.modes, max(basis.cutoff, 1))
        coefficients = np.zeros(ladders.dimension)
        coefficients[HermiteBasis(basis.modes, ladders.cutoff).index(basis.occupations)] = self.state.coefficients.real
        axes, length = np.linalg.qr(row[:, None], mode="complete")
        turned = ladders.substituted(coefficients * ladders.root_factorials, axes.T) / ladders.root_factorials
        density = HermiteState(ladders.basis, turned).marginal(0)
        return np.asarray(density(((points - self.center[variable]) / length[0, 0])[..., None]) / abs(length[0, 0]))

    def solution(self, points: Array) -> Array:
        return AffineFrame("amplitude", self.center, self.matrix).solution(self.state, points)

    def record(self) -> dict[str, Any]:
        return {"kind": "tilted", "center": self.center, "matrix": self.matrix, "state": state_record(self.state)}


def read_tilted_snapshot(record: Record, size: int) -> TiltedSnapshot:
    center, matrix = record.array("center", (size,)), record.array("matrix", (size, size))
    if not np.isfinite(matrix).all() or np.triu(matrix, 1).any() or (matrix.diagonal() <= 0).any():
        raise record.fault("matrix", "must be lower triangular, with a positive diagonal")
    return TiltedSnapshot(center, matrix, read_state(record.record("state"), size))
