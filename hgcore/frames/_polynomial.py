"""Frames of constant Jacobian, which keep a polynomial potential polynomial."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hgcore._checks import Array
from hgcore.algebra._real import RealPolynomial
from hgcore.hermite._state import HermiteState, averages
from hgcore.models._gaussian import lower_factor


@dataclass(frozen=True, eq=False)
class PolynomialFrame:
    """y[order[k]] = center[k] + linear[k] · z + bends[k](z_0 ... z_{k-1}), with `linear` lower triangular.

    The vacuum has density exp(-‖z‖²), so z has variance 1/2 where the frame fits.
    """

    name: str
    order: Array
    center: Array
    linear: Array
    bends: tuple[RealPolynomial, ...] = ()

    @staticmethod
    def of_gaussian(name: str, mean: Array, root: Array, order: Sequence[int] | None = None) -> "PolynomialFrame":
        listed = np.arange(len(mean)) if order is None else np.array(order)
        return PolynomialFrame(name, listed, mean[listed], math.sqrt(2) * lower_factor(root[listed]))

    @property
    def log_jacobian(self) -> float:
        return float(np.log(np.diag(self.linear)).sum())

    def __call__(self, z: Array) -> Array:
        points = self.center[:, None] + self.linear @ z
        for k, bend in enumerate(self.bends):
            points[k] += bend(z)
        return np.asarray(points[np.argsort(self.order)])

    def inverse(self, y: Array) -> Array:
        z = np.zeros(y.shape)
        for k, row in enumerate(y[self.order] - self.center[:, None]):
            z[k] = (row - self.linear[k, :k] @ z[:k] - (self.bends[k](z) if self.bends else 0)) / self.linear[k, k]
            z[k] = np.clip(z[k], -1e30, 1e30)
        return z

    def images(self, centered: bool = False) -> list[RealPolynomial]:
        """Each y as a polynomial in z."""
        rows = [
            RealPolynomial.affine(0 if centered else c, row) for c, row in zip(self.center, self.linear, strict=True)
        ]
        return [rows[k] + (self.bends[k] if self.bends else 0) for k in np.argsort(self.order)]

    def moments(self, state: HermiteState) -> tuple[Array, Array]:
        """The mean and covariance of y in a state, exactly."""
        average = averages(state)
        shift, spread = average.position_moments
        mean, covariance = self.linear @ shift, self.linear @ spread @ self.linear.T
        if bent := [k for k, bend in enumerate(self.bends) if bend.terms]:
            lifts = np.array([average.of_function(self.bends[k]) for k in bent])
            cross = [
                [average.of_function(self.bends[k] * RealPolynomial.variable(j)) for j in range(len(shift))]
                for k in bent
            ]
            own = [[average.of_function(self.bends[k] * self.bends[j]) for j in bent] for k in bent]
            mixed = (np.array(cross) - np.outer(lifts, shift)) @ self.linear.T
            mean[bent] += lifts
            covariance[bent] += mixed
            covariance[:, bent] += mixed.T
            covariance[np.ix_(bent, bent)] += np.array(own) - np.outer(lifts, lifts)
        back = np.argsort(self.order)
        return (self.center + mean)[back], covariance[np.ix_(back, back)]

    def scaled(self, scale: float) -> "PolynomialFrame":
        return replace(self, linear=scale * self.linear, bends=tuple(bend.scaled(scale) for bend in self.bends))
