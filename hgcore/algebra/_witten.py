"""The ground-state transform: the Hamiltonian whose ground state is exp(-V/2)."""

from collections.abc import Sequence

from hgcore.algebra._polynomial import Polynomial, SumOfSquares, as_polynomial, number, p, q, total, vectors_of
from hgcore.algebra._real import RealPolynomial
from hgcore.algebra._subspace import span
from hgcore.algebra._vectors import Vector, unit_vector


def posterior_hamiltonian(misfit: Polynomial | float) -> Polynomial:
    """H = 2n + W for the potential V = ‖x‖² + F, where W = x·∇F + |∇F|²/4 - ΔF/2.

    The misfit F is a real polynomial in q. W stays a short sum of products of F's own linear forms, so
    N may be 2^40. H remembers that it is a sum of squares, which `prepare_ground_state` can exploit.
    """
    potential = as_polynomial(misfit)
    gradient = potential.gradient()
    radial = total(part * q(vector) for vector, part in gradient.parts.items())
    hamiltonian = 2 * number() + radial + gradient @ gradient / 4 - potential.laplacian() / 2
    directions = span(vectors_of(potential) or [unit_vector(0)]).directions
    if directions is not None and all(e.conjugate() == e for e in directions):
        return SumOfSquares(hamiltonian, (q(e) + 1j * p(e) + gradient[e] / 2 for e in directions))
    return hamiltonian


class WittenPotential:
    """W in H_V = -Δ + |∇V|²/4 - ΔV/2 = 2n + W, for V at any scale of its variables."""

    def __init__(self, potential: RealPolynomial, modes: int) -> None:
        slopes = [potential.derivative(j) for j in range(modes)]
        self._moved = RealPolynomial.sum(
            x for j, slope in enumerate(slopes) for x in (slope * slope / 4, -slope.derivative(j) / 2)
        )
        self._oscillator = RealPolynomial.sum(1 - RealPolynomial.variable(j) ** 2 for j in range(modes))

    def scaled(self, scale: float) -> RealPolynomial:
        return self._moved.scaled(scale) * scale**2 + self._oscillator


def witten_hamiltonian(potential: RealPolynomial, directions: Sequence[Vector]) -> Polynomial:
    """H_V in monomials of the coordinates along real orthonormal directions; other modes see 2n."""
    coordinates = [q(direction) for direction in directions]
    hamiltonian = 2 * number() + WittenPotential(potential, len(directions)).scaled(1.0).operator(coordinates)
    squares = (
        1j * p(direction) + (potential.derivative(j) / 2).operator(coordinates)
        for j, direction in enumerate(directions)
    )
    return SumOfSquares(hamiltonian, squares)
