"""The solution at one time, in the form that its method left it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from hgcore._checks import Array
from hgcore._errors import InputError
from hgcore.frames._affine import AffineFrame
from hgcore.hermite._basis import HermiteBasis
from hgcore.hermite._state import HermiteState
from hgcore.saved._parts import affine_frame_record, read_affine_frame, read_state, state_record
from hgcore.saved._record import Record

# A correlation matrix with an eigenvalue below this has no density in floating point.
_SINGULAR = 1e-14


class Snapshot(Protocol):
    @property
    def state(self) -> HermiteState:
        """In the frame of that time."""

    def marginal(self, variable: int, points: Array) -> Array:
        """The normalized density of one variable, at points of any shape."""

    def solution(self, points: Array) -> Array:
        """u, or the density, or for an ODE its root, at points whose last axis is the variables."""

    def record(self) -> dict[str, Any]:
        """Its `kind`, and the keys that docs/saved-results.md lists for that kind."""


def no_density(what: str) -> InputError:
    return InputError(f"{what} has no density at that time: all its weight lies on a point, a curve or a surface")


def vacuum(size: int) -> HermiteState:
    return HermiteState(HermiteBasis(size, 0), [1.0])


@dataclass(frozen=True, eq=False)
class AffineSnapshot:
    frame: AffineFrame
    state: HermiteState

    def marginal(self, variable: int, points: Array) -> Array:
        return self.frame.marginal(self.state, variable)(points)

    def solution(self, points: Array) -> Array:
        return self.frame.solution(self.state, points)

    def record(self) -> dict[str, Any]:
        return {"kind": "affine", "frame": affine_frame_record(self.frame), "state": state_record(self.state)}


def read_affine_snapshot(record: Record, size: int) -> AffineSnapshot:
    return AffineSnapshot(read_affine_frame(record.record("frame"), size), read_state(record.record("state"), size))


@dataclass(frozen=True, eq=False)
class GaussianSnapshot:
    """The vacuum of a frame that has moved with it. `is_root` is for an ODE, whose solution is the density's root."""

    mean: Array
    covariance: Array
    is_root: bool

    @cached_property
    def state(self) -> HermiteState:
        return vacuum(len(self.mean))

    def marginal(self, variable: int, points: Array) -> Array:
        if not (variance := self.covariance[variable, variable]) > 0:
            raise no_density("the variable")
        squares = np.square(np.clip((points - self.mean[variable]) / math.sqrt(variance), -40, 40))
        return np.asarray(np.exp(-squares / 2) / math.sqrt(2 * math.pi * variance))

    def solution(self, points: Array) -> Array:
        std = np.sqrt(np.maximum(np.diag(self.covariance), 0))
        if not std.all():
            raise no_density("the ensemble")
        values, axes = np.linalg.eigh(self.covariance / np.outer(std, std))
        if values[0] < _SINGULAR:
            raise no_density("the ensemble")
        z = (points - self.mean) / std @ axes / np.sqrt(values)
        logs = -((z * z).sum(axis=-1) + np.log(2 * math.pi * values).sum()) / 2 - np.log(std).sum()
        return np.asarray(np.exp(logs / 2 if self.is_root else logs))

    def record(self) -> dict[str, Any]:
        return {"kind": "gaussian", "mean": self.mean, "covariance": self.covariance, "is_root": self.is_root}


def read_gaussian_snapshot(record: Record, size: int) -> GaussianSnapshot:
    mean, covariance = record.array("mean", (size,)), record.array("covariance", (size, size))
    return GaussianSnapshot(mean, covariance, record.flag("is_root"))
