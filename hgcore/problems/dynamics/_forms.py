"""A problem in time as a circuit needs it: a polynomial generator on one Hermite basis."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from hgcore._checks import Array
from hgcore.algebra._polynomial import Polynomial, p, q, total
from hgcore.algebra._real import RealPolynomial
from hgcore.frames._affine import AffineFrame
from hgcore.hermite._basis import HermiteBasis
from hgcore.hermite._state import HermiteState
from hgcore.problems.dynamics._snapshots import Snapshot

# What the state is.
READINGS = {
    "amplitude": "amplitude, whose squared modulus is the density",
    "plain": "solution itself",
    "weighted": "density divided by the root of a Gaussian (the ground-state transform)",
    "reversible": "density times exp(V/2)",
}


class Form(ABC):
    """dψ/dt = generator(t) ψ, for the state ψ in a frame that may move.

    Attributes:
        frame: Its name.
        reading: That of an `AffineFrame`; or "reversible", for the density times exp(V/2).
        is_steady: Whether the generator and the frame are the same at all times.
        notes: They state any approximation in the generator, with its error.
    """

    frame: str
    reading: str
    is_steady: bool
    notes: tuple[str, ...] = ()

    @abstractmethod
    def generator(self, time: float) -> Polynomial: ...

    @abstractmethod
    def start(self, basis: HermiteBasis) -> tuple[Array, float]:
        """The initial coefficients, and the share of the initial norm that they are known to miss."""

    @abstractmethod
    def coordinates(self, time: float) -> list[Polynomial]:
        """Each variable, as an operator on the state."""

    @abstractmethod
    def moments(self, time: float, state: HermiteState) -> tuple[float, Array, Array]:
        """The mass, and the mean and covariance of the variables."""

    def factors(self) -> tuple[Polynomial, ...]:
        """The D_j, if the generator is known to be -Σ D_j† D_j."""
        return ()

    def snapshot(self, time: float, state: HermiteState) -> Snapshot:
        """The solution in x. A form that only circuits use has none."""
        raise NotImplementedError


def surrogate_note(error: float) -> tuple[str, ...]:
    if not error:
        return ()
    return (f"Polynomials stand for the other functions, with an error of {error:.0e} of their spread in the frame.",)


def flow_generator(
    chart: AffineFrame, drift: Sequence[RealPolynomial], squares: Sequence[RealPolynomial]
) -> Polynomial:
    """The generator on the state, from the drift of x and its squared noise, both as polynomials in z.

    For an amplitude it is Koopman and von Neumann's -i(f·p + p·f)/2, and there is no noise.
    """
    size, inverse = chart.size, np.tril(np.linalg.inv(chart.matrix))
    positions, slopes = [q(j) for j in range(size)], [chart.derivative(j) for j in range(size)]
    velocity = [
        RealPolynomial.sum(drift[j] * float(row[j]) for j in np.flatnonzero(row).tolist()).operator(positions)
        for row in inverse
    ]
    if chart.reading == "amplitude":
        return total(-0.5j * (part * p(j) + p(j) * part) for j, part in enumerate(velocity))
    terms = [-slope * part for slope, part in zip(slopes, velocity, strict=True)]
    for i, j in np.argwhere(np.abs(inverse) @ np.abs(inverse).T).tolist() if squares else ():
        shares = inverse[i] * inverse[j] / 2
        diffusion = RealPolynomial.sum(squares[k] * float(shares[k]) for k in np.flatnonzero(shares).tolist())
        terms.append(slopes[i] * slopes[j] * diffusion.operator(positions))
    return total(terms)
