"""Polynomial surrogates for models that are not polynomial."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.hermite import herm2poly

from hgcore._checks import Array
from hgcore._errors import ConvergenceError
from hgcore.algebra._real import RealPolynomial
from hgcore.frames._polynomial import PolynomialFrame
from hgcore.hermite._basis import HermiteBasis
from hgcore.hermite._functions import hermite_functions
from hgcore.models._gaussian import upper_factor
from hgcore.problems.inverse._importance import Sample
from hgcore.problems.inverse._target import Target, scalars_from, tabulated

_TRUSTED_RADIUS = 9.0
_FIT_POINTS = 6000


@dataclass(frozen=True, eq=False)
class Surrogate:
    """V(z) from outputs projected on Hermite polynomials, and how far that moves the moments."""

    potential: RealPolynomial
    degree: int
    error: float


def _degrees(target: Target) -> range:
    top = {1: 14, 2: 9, 3: 6, 4: 4, 5: 3, 6: 3}.get(target.size, 2)
    return range(1, top + 1) if target.has_prior else range(2, 2 * top + 1, 2)


def _hermite_polynomials(basis: HermiteBasis) -> tuple[list[int], Array]:
    """h_α / h_0 in monomials."""
    norms = [math.sqrt(2**n * math.factorial(n)) for n in range(basis.cutoff + 1)]

    def single(mode: int, n: int) -> RealPolynomial:
        variable = RealPolynomial.variable(mode)
        return RealPolynomial.sum(variable**k * (x / norms[n]) for k, x in enumerate(herm2poly([0] * n + [1]).tolist()))

    rows = basis.occupations.tolist()
    return tabulated(
        [math.prod((single(j, n) for j, n in enumerate(row) if n), start=RealPolynomial.of(1)) for row in rows]
    )


def fit_surrogate(target: Target, frame: PolynomialFrame, sample: Sample, wanted: float) -> Surrogate:
    """The lowest degree whose effect on the moments is below `wanted`, or else the best.

    The projection is weighted by the root of the true density, so that it holds in the tails too.
    """
    z = frame.inverse(sample.points)
    near = (z**2).sum(axis=0) < _TRUSTED_RADIUS**2 + target.size
    weights = np.sqrt(sample.weights(np.where(near, sample.log_true / 2, -math.inf)))
    used = np.flatnonzero(weights > 1e-12)
    used = used[:: 1 + len(used) // min(_FIT_POINTS, 2 * 10**7 // target.model.outputs)]
    outputs = (target.outputs(sample.points[:, used]) * weights[used]).T
    inside = Sample(sample.points, np.where(near, sample.log_true, -math.inf), sample.log_drawn)
    mean, factor = inside.moments()
    fits: list[Surrogate] = []
    for degree in _degrees(target):
        basis = HermiteBasis(target.size, degree)
        if len(used) < 3 * basis.dimension:
            break
        functions = hermite_functions(degree, z[:, used])
        design = (functions / functions[0])[basis.occupations, np.arange(target.size)].prod(axis=1) * weights[used]
        keys, monomials = _hermite_polynomials(basis)
        table = np.linalg.lstsq(design.T, outputs, rcond=1e-13)[0].T @ monomials
        if len(table) > len(keys):
            table = upper_factor(table)
        potential = target.assembled(scalars_from(keys, table), frame.images())
        log_density = np.where(near, -potential(z * near), -math.inf)
        error = inside.compare(log_density, mean, factor @ factor.T, target.reduction.is_mixed)[1]
        fits.append(Surrogate(potential, degree, error))
        if error <= wanted:
            break
    if not fits:
        raise ConvergenceError("the density has too little weight in this frame to fit a surrogate")
    # A higher degree stiffens the Hamiltonian, so it must earn its place.
    return fits[-1] if fits[-1].error <= wanted else min(fits, key=lambda fit: fit.error * 1.3**fit.degree)
