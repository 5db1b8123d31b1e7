"""Relaxation rates: the decay rates of the slowest modes of a Fokker-Planck equation."""

import math
from collections.abc import Sequence

import numpy as np

from hgcore._budget import rising_cutoffs
from hgcore._checks import Array
from hgcore._deadline import checkpoint
from hgcore._errors import InputError
from hgcore.algebra._polynomial import Polynomial, p, q, total
from hgcore.algebra._real import RealPolynomial
from hgcore.frames._wells import rescaled
from hgcore.hermite._basis import HermiteBasis
from hgcore.hermite._galerkin import galerkin
from hgcore.problems.spectrum._problem import SpectrumProblem

_DENSE_STATES = 1000
_TOLERANCE = 1e-8
_SECONDS = 10
_LAST_CUTOFF = 200
# From here on, steps of 2 would pass the dense limit before two cutoffs could be compared.
_MANY_MODES = 8


def transport_operator(field: Sequence[RealPolynomial]) -> Polynomial:
    """K_G = G·∇ + (∇·G)/2, which is skew."""
    positions = [q(j) for j in range(len(field))]
    parts = (component.operator(positions) for component in field)
    return total(0.5j * (part * p(j) + p(j) * part) for j, part in enumerate(parts))


def require_invariance(potential: RealPolynomial, field: Sequence[RealPolynomial], names: Sequence[str]) -> None:
    parts = [x for j, g in enumerate(field) for x in (g.derivative(j), -g * potential.derivative(j))]
    sizes = RealPolynomial.sum(
        RealPolynomial({key: abs(value) for key, value in part.terms.items()}) for part in parts
    ).terms
    residual = RealPolynomial(
        {key: x for key, x in RealPolynomial.sum(parts).terms.items() if abs(x) > 1e-11 * sizes[key]}
    )
    if residual.terms:
        raise InputError(
            f"the transport does not preserve exp(-V): the residual div(G) - G·grad(V) is {residual.text(names)}, "
            "not 0; state a general drift as an sde"
        )


def relaxation_rates(
    potential: RealPolynomial, field: Sequence[RealPolynomial], size: int, count: int
) -> tuple[Array, float]:
    """The real parts of the lowest nonzero eigenvalues of H_V - K_G, and their relative error estimate."""
    slopes = [potential.derivative(j) for j in range(size)]
    well = RealPolynomial.sum(slope * slope / 4 - slope.derivative(j) / 2 for j, slope in enumerate(slopes))
    hamiltonian = total(p(j) ** 2 for j in range(size)) + well.operator([q(j) for j in range(size)])
    problem = SpectrumProblem(hamiltonian, count + 1, size)
    if not any(component.terms for component in field):
        spectrum = problem.solve(_TOLERANCE, max_seconds=_SECONDS)
        return spectrum.eigenvalues[1:] - spectrum.eigenvalues[0], spectrum.error_estimate
    frame = problem.solve(1e-2, max_seconds=_SECONDS)
    generator = rescaled(hamiltonian - transport_operator(field), frame.center, frame.scale)
    rates, error = np.zeros(0), math.inf
    step = 2 if size < _MANY_MODES else 1
    for cutoff in rising_cutoffs(size, step, _LAST_CUTOFF, step):
        basis = HermiteBasis(size, cutoff)
        if basis.dimension > _DENSE_STATES or error < _TOLERANCE:
            break
        checkpoint(20 * basis.dimension**3)
        values = np.linalg.eigvals(galerkin(generator, basis).toarray())
        before, rates = rates, np.sort(values.real)[1 : count + 1]
        if len(before) == count:
            error = float((np.abs(rates - before) / np.maximum(1, rates)).max())
    return rates, error
