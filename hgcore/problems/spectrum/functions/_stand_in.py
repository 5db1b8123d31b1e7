"""A polynomial that stands for an operator in a circuit, and the shift in the levels that this costs."""

import math
from typing import NamedTuple

import numpy as np

from hgcore._checks import Array
from hgcore._errors import ConvergenceError, InputError, TooLargeError
from hgcore.algebra._polynomial import Polynomial, p, product, q, total
from hgcore.algebra._real import RealPolynomial
from hgcore.hermite._basis import HermiteBasis
from hgcore.hermite._rules import normal_points
from hgcore.problems.spectrum._expansion import level_sizes
from hgcore.problems.spectrum._spectrum import Spectrum
from hgcore.problems.spectrum.functions._landscape import Landscape
from hgcore.problems.spectrum.functions._pieces import Piece
from hgcore.solvers._eigen import eigenstates
from hgcore.solvers._refinement import Settings

# The highest degree, by the number of variables. Each step costs a circuit dearly.
_MOST_DEGREE = {1: 16, 2: 10}
# The cutoff at which the polynomial's levels are measured, and the most states that may be spent on it.
_MEASURED_CUTOFF = {1: 120, 2: 36, 3: 16}
_MEASURED_STATES = 4000
_SAMPLES = 4051


class _Region(NamedTuple):
    """The levels lie within a few units of u, with x = center + scale · u, and below the energy `top`."""

    center: Array
    scale: Array
    top: float


def stand_in(landscape: Landscape, result: Spectrum, settings: Settings) -> tuple[Polynomial, Array, Array, list[str]]:
    """Of the lowest degree that meets the tolerance, or else of the degree that comes closest."""
    size, exact = landscape.size, result.eigenvalues
    extents = [landscape.extent(j, float(exact[-1]), 3.0) for j in range(size)]
    ends = np.array([(one.low, one.high, one.momenta.max()) for one in extents]).T
    # A level in a continuum, or a long tail, must not thin the fit out.
    reach = 4 * (len(exact) + 3) * landscape.deepest.widths
    low, high = (
        np.maximum(ends[0], landscape.deepest.point - reach),
        np.minimum(ends[1], landscape.deepest.point + reach),
    )
    region = _Region((low + high) / 2, (high - low) / 5, float(exact[-1]))
    center, scale = region.center, np.sqrt((high - low) / 2 / ends[2])
    sizes, trials = level_sizes(exact, min(1.0, landscape.energy_scale)), []
    for degree in range(2, _MOST_DEGREE.get(size, 6) + 1, 2):
        fits = [_fitted(piece, landscape, region, degree) for piece in landscape.pieces]
        levels = _levels(_operator(landscape, fits, region, center, scale), size, len(exact))
        shift = math.inf if levels is None else float((np.abs(levels - exact) / sizes).max())
        trials.append((shift, -degree, fits))
        if shift <= settings.tolerance:
            break
    shift, degree, fits = min(trials, key=lambda trial: trial[:2])
    note = f"functions are replaced by polynomials of degree {-degree}, which "
    if shift == math.inf:
        note += "shifts the levels by an amount that could not be measured"
    else:
        note += f"shifts the lowest {len(exact)} level(s) by up to {shift:.1e}, in the units of the tolerance"
        if not result.converged:
            note += f"; the levels that this was measured against have an error of {result.error_estimate:.1e}"
    notes = [note]
    if not all(domain.is_line for domain in landscape.domains):
        notes.append("the polynomial is on the whole line: it holds one period of an angle, or one side of a pole")
    if settings.frame == "none":
        center, scale = np.zeros(size), np.ones(size)
    return _operator(landscape, fits, region, center, scale), center, scale, notes


def _levels(operator: Polynomial, size: int, count: int) -> Array | None:
    cutoffs = range(_MEASURED_CUTOFF.get(size, 12) + 2 * count, 0, -1)
    cutoff = next((m for m in cutoffs if math.comb(size + m, m) <= _MEASURED_STATES), 0)
    if cutoff < 4 or math.comb(size + cutoff, cutoff) < count:
        return None
    try:
        return eigenstates(operator, HermiteBasis(size, cutoff), count, tolerance=1e-6).values
    except (ConvergenceError, TooLargeError):
        return None


def _operator(
    landscape: Landscape, fits: list[tuple[Array, Array]], region: _Region, center: Array, scale: Array
) -> Polynomial:
    """In z, with x = center + scale · z."""
    size, parts = landscape.size, []
    slopes, offsets = np.diag(scale / region.scale), (center - region.center) / region.scale
    u, z = [RealPolynomial.affine(offsets[j], slopes[j]) for j in range(size)], [q(j) for j in range(size)]
    for piece, (powers, weights) in zip(landscape.pieces, fits, strict=True):
        monomials = [
            math.prod((u[j] ** int(n) for j, n in zip(piece.inside, row, strict=True)), start=RealPolynomial.of(1))
            for row in powers
        ]
        real, imaginary = (
            RealPolynomial.sum(one * float(w) for one, w in zip(monomials, part, strict=True) if w).operator(z)
            for part in (weights.real, weights.imag)
        )
        left, right = ([1j / scale[j] * p(j) for j in side] for side in (piece.left, piece.right))
        parts.append(product([*left, real + 1j * imaginary, *right]))
    operator = total(parts)
    return (operator + operator.adjoint()) / 2


def _fitted(piece: Piece, landscape: Landscape, region: _Region, degree: int) -> tuple[Array, Array]:
    """The powers of u in each monomial, and their weights. A polynomial is matched exactly."""
    well, inside = landscape.deepest, list(piece.inside)
    if not inside:
        return np.zeros((1, 0), int), piece(well.point[:, None])

    def values(u: Array) -> Array:
        points = np.repeat(well.point[:, None], u.shape[1], axis=1)
        points[inside] = region.center[inside, None] + region.scale[inside, None] * u
        return piece(points)

    if is_exact := all(one.is_polynomial for one in piece.summands):
        degree = int(max(one.degree for one in piece.summands))
    powers = HermiteBasis(len(inside), degree).occupations.astype(int)
    u = 1.3 * normal_points(len(inside), _SAMPLES, 0)
    known, middle = values(u), piece(well.point[:, None])[0]
    span = max(region.top - well.bottom, landscape.energy_scale)
    roots = np.exp(-0.4 * (u**2).sum(axis=0) / len(inside))
    if not is_exact and not piece.orders:
        # The levels do not see the heights of a wall.
        roots /= 1 + (np.abs(known - middle) / (2 * span)) ** 2
    is_known = np.isfinite(known)
    if is_known.mean() < 0.3:
        raise InputError("a function is not defined in most of the frame, so no polynomial can stand for it")
    design, known = _design(u[:, is_known], powers) * roots[is_known, None], (known * roots)[is_known]
    is_mass = len(piece.orders) == 2 and len(set(piece.orders)) == 1
    if is_exact or (piece.orders and not is_mass):
        weights = np.linalg.lstsq(design, known)[0]
        return powers, np.where(np.abs(weights) > 1e-13 * np.abs(weights).max(), weights, 0)
    far = _far_points(len(inside))
    if is_mass:
        return powers, -_above(design, -known.real, _design(far, powers), np.full(far.shape[1], -middle.real / 100))
    # No false well may open. Far out the fit must rise past the levels, if the function does or the domain has ended.
    floor = np.fmin(values(far).real - span / 2, middle.real + 1.5 * span)
    if not all(landscape.domains[j].is_line for j in inside) and len(inside) == 1:
        floor[np.abs(far[0]) > 4] = middle.real + 1.5 * span
    floor = np.maximum(floor, middle.real - 1e3 * span)
    return powers, _above(design, known.real, _design(far, powers), floor)


def _design(u: Array, powers: Array) -> Array:
    table = u[None] ** np.arange(powers.max() + 1)[:, None, None]
    return np.asarray(table[powers, np.arange(len(u))].prod(axis=1).T)


def _far_points(size: int) -> Array:
    """On rays, out to where only the highest degree counts."""
    directions = np.hstack(
        [np.eye(size), -np.eye(size), np.random.default_rng(0).normal(size=(size, 150 * (size - 1)))]
    )
    radii = np.append(np.geomspace(1, 30, 120 if size == 1 else 24), [100, 1e3, 1e5])
    return np.asarray(np.kron(directions / np.linalg.norm(directions, axis=0), radii))


def _above(design: Array, known: Array, tests: Array, floor: Array) -> Array:
    """Least squares with tests · weights ≥ floor, as a problem of least distance (Lawson and Hanson)."""
    from scipy.optimize import nnls

    unit = float(np.abs(known).max()) or 1.0
    orthogonal, triangle = np.linalg.qr(design)
    free = np.linalg.solve(triangle, orthogonal.T @ known) / unit
    rows = np.linalg.solve(triangle.T, tests.T)
    norms = np.linalg.norm(rows, axis=0)
    # A margin that grows with the leading terms keeps those positive between the rays, and against rounding.
    system = np.vstack([rows / norms, (floor / unit - tests @ free) / norms + 1e-7])
    target = np.eye(len(system))[-1]
    residual = system @ nnls(system, target, maxiter=50 * system.shape[1])[0] - target
    return np.asarray(unit * (free - np.linalg.solve(triangle, residual[:-1] / residual[-1])))
