"""V as a polynomial in a frame's variables: exact where the model is one, and otherwise a fit that confines."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from hgcore._checks import Array
from hgcore.algebra._real import RealPolynomial, monomial_key
from hgcore.frames._polynomial import PolynomialFrame
from hgcore.hermite._basis import HermiteBasis
from hgcore.models._gaussian import upper_factor
from hgcore.models._graph import Graph
from hgcore.models._joint import Joint
from hgcore.models._structure import polynomials, row_degrees
from hgcore.problems.posterior._moments import Nodes
from hgcore.problems.posterior._projection import monomials

_MOST_TERMS = 500
_FIT_POINTS = 6000
_POINTS_PER_TERM = 5
_RESIDUAL_ENTRIES = 20_000_000
# By the number of variables. V has twice this degree.
_LAST_RESIDUAL_DEGREE = {1: 14, 2: 9, 3: 6, 4: 4, 5: 3, 6: 3}
# The fit weighs points by this power of the density: below 1, so that it holds in the tails too.
_TEMPERING = 0.9
# In standard deviations beyond the typical radius: where V must start to rise for good, and where points are ignored.
_RISING, _IGNORED = 2.5, 9.0
# This much of the weight is always within the first of those.
_BULK = 0.99
_RADII = np.array([1, 1.1, 1.2, 1.35, 1.5, 1.7, 2, 2.4, 3, 4, 6, 10, 30, 1000])
_RAYS, _CUTS, _ROUNDS = 2000, 80, 25
# Two more degrees are costly in a circuit and stiffen the Hamiltonian, so they must cut the error by this factor.
_GAIN = 1.6


def oscillator(size: int) -> RealPolynomial:
    """The potential of the vacuum."""
    return RealPolynomial.sum(RealPolynomial.variable(j) ** 2 for j in range(size))


def _half_squares(keys: list[int], table: Array) -> RealPolynomial:
    """Half the sum of the squares of the rows, whose entries are the coefficients of those monomials."""
    gram, terms = table.T @ table / 2, dict[int, float]()
    for i, j in zip(*np.nonzero(gram), strict=True):
        terms[keys[i] + keys[j]] = terms.get(keys[i] + keys[j], 0.0) + float(gram[i, j])
    return RealPolynomial(terms)


def exact_potential(graph: Graph, images: Sequence[RealPolynomial]) -> RealPolynomial:
    """Without its constant, when the graph is a polynomial and each coordinate is one."""
    *residuals, rest = polynomials(graph, images)
    place = {key: k for k, key in enumerate(dict.fromkeys(key for row in residuals for key in row.terms))}
    table = np.zeros((len(residuals), len(place)))
    for row, residual in zip(table, residuals, strict=True):
        row[[place[key] for key in residual.terms]] = list(residual.terms.values())
    potential = _half_squares(list(place), table) + rest
    return RealPolynomial({key: value for key, value in potential.terms.items() if key})


def polynomial_of(exponents: Array, coefficients: Array) -> RealPolynomial:
    pairs = zip(exponents.tolist(), coefficients.tolist(), strict=True)
    return RealPolynomial({monomial_key(row): value for row, value in pairs if value})


def root_distance(nodes: Nodes, potential: Array) -> float:
    """Between the root of the nodes' density and that of exp(-potential), each normalized on the nodes."""
    other = replace(nodes, potential=potential).weights
    return float(np.linalg.norm(np.sqrt(nodes.weights) - np.sqrt(other)))


@dataclass(frozen=True, eq=False)
class FittedPotential:
    """`error` is the distance of the root of exp(-polynomial) from that of the density that it was fitted to."""

    polynomial: RealPolynomial
    error: float


def _nearest_allowed(upper: Array, best: Array, rows: Array, floors: Array) -> Array:
    """The c with rows · c ≥ floors that minimizes ‖upper (c - best)‖, by Lawson and Hanson's least distance."""
    system = np.vstack([solve_triangular(upper, rows.T, trans="T"), floors - rows @ best])
    system /= np.linalg.norm(system[:-1], axis=0)
    unit = np.eye(len(system))[-1]
    residual = system @ nnls(system, unit, maxiter=30 * len(rows))[0] - unit
    return np.asarray(best - solve_triangular(upper, residual[:-1] / residual[-1], check_finite=False))


def _confined(upper: Array, best: Array, exponents: Array, edge: float) -> Array | None:
    """The nearest coefficients with which V rises along every ray, from the edge of the bulk on; None if none is found.

    A well far out would hold a level of almost no energy, however little weight it had. Each round tries new rays,
    half of them close to the worst so far, and forbids the steepest falls.
    """
    size, degrees, random = exponents.shape[1], exponents.sum(axis=1), np.random.default_rng(0)
    radii = edge * _RADII
    # The slope r ∂V/∂r is measured against a floor that has V's own degree, and is far below a Gaussian's in the bulk.
    floors = 0.05 * radii**2 * (1 + 0.1 * _RADII ** (degrees.max() - 2))
    growth = degrees * radii[:, None] ** degrees / floors[:, None]
    coefficients, cuts, worst, clear = best, np.zeros((0, len(best))), np.eye(size), 0
    for _ in range(_ROUNDS):
        rays = random.standard_normal((size, _RAYS))
        rays[:, ::2] = rays[:, ::2] * 0.3 * random.random(_RAYS // 2) ** 2 + np.resize(worst.T, (_RAYS // 2, size)).T
        rays = rays / np.linalg.norm(rays, axis=0) if size > 1 else np.array([[-1.0, 1.0]])
        table = monomials(rays, exponents)
        slopes = growth * coefficients @ table
        lowest = slopes.min(axis=0)
        worst, clear = rays[:, np.argsort(lowest)[:_CUTS]], clear + 1 if lowest.min() > 0.3 else 0
        if clear == 2:
            return coefficients
        if clear:
            continue
        falling = np.flatnonzero(lowest < 1)
        chosen = np.union1d(falling[:: 1 + len(falling) // _CUTS], np.argsort(lowest)[: _CUTS // 8])
        cuts = np.vstack([cuts, growth[slopes[:, chosen].argmin(axis=0)] * table[:, chosen].T])
        try:
            coefficients = _nearest_allowed(upper, best, cuts, np.ones(len(cuts)))
        except RuntimeError:
            return None
        if not np.isfinite(coefficients).all():
            return None
    return None


def _fitted_points(nodes: Nodes, standard: Array, most: int) -> tuple[Array, Array]:
    """Which of the nodes a fit uses, and their weights in it."""
    tempered = replace(nodes, potential=_TEMPERING * nodes.potential).weights
    is_near = np.linalg.norm(standard, axis=0) < math.sqrt(len(standard)) + _IGNORED
    used = np.random.default_rng(0).permutation(np.flatnonzero((tempered > 1e-14) & is_near))[: min(most, _FIT_POINTS)]
    return used, tempered[used] / tempered[used].sum()


def _fits(nodes: Nodes, last_degree: int) -> Iterator[FittedPotential]:
    """Of rising degree, for nodes whose variables are uncorrelated and of unit variance."""
    size, radii = len(nodes.points), np.linalg.norm(nodes.points, axis=0)
    yield FittedPotential(oscillator(size) / 2, root_distance(nodes, radii**2 / 2))
    used, weights = _fitted_points(nodes, nodes.points, _FIT_POINTS)
    edge = max(
        math.sqrt(size) + _RISING, float(np.quantile(radii, _BULK, weights=nodes.weights, method="inverted_cdf"))
    )
    for degree in range(2, last_degree + 1, 2):
        count = math.comb(size + degree, size)
        if count > min(_MOST_TERMS, len(used) / _POINTS_PER_TERM):
            return
        exponents, heights = HermiteBasis(size, degree).occupations, nodes.potential[used]
        system = np.vstack([monomials(nodes.points[:, used], exponents), heights - heights.min()]) * np.sqrt(weights)
        upper, projected = np.hsplit(upper_factor(system.T)[:count], [count])
        if not np.abs(np.diag(upper)).min() > 1e-12:
            return
        coefficients = _confined(upper, solve_triangular(upper, projected[:, 0]), exponents, edge)
        if coefficients is not None:
            parts = np.array_split(np.clip(nodes.points, -1e6, 1e6), 1 + len(radii) // 2048, axis=1)
            values = np.concatenate([coefficients @ monomials(part, exponents) for part in parts])
            # A fit is closer at its own points than between them.
            error = root_distance(nodes, values) / (1 - count / len(used))
            yield FittedPotential(polynomial_of(exponents[1:], coefficients[1:]), error)


def fit_potential(nodes: Nodes, wanted: float, last_degree: int, *, is_whitened: bool) -> FittedPotential:
    """The lowest even degree whose error is at most `wanted`, or else the one that best repays its degree.

    Args:
        nodes: In the Hermite variables.
        is_whitened: Whether the frame already makes the density roughly the vacuum's.
    """
    size = len(nodes.points)
    local = PolynomialFrame("", np.arange(size), np.zeros(size), np.eye(size)) if is_whitened else _whitening(nodes)
    standard = replace(nodes, points=math.sqrt(2) * local.inverse(nodes.points))
    best = _chosen(_fits(standard, last_degree), wanted)
    return replace(best, polynomial=best.polynomial(_standardized(local)))


def _whitening(nodes: Nodes) -> PolynomialFrame:
    mean = nodes.points @ nodes.weights
    return PolynomialFrame.of_gaussian("", mean, (nodes.points - mean[:, None]) * np.sqrt(nodes.weights))


def _standardized(local: PolynomialFrame) -> list[RealPolynomial]:
    """The variables of unit variance, in those of the nodes."""
    slopes = math.sqrt(2) * solve_triangular(local.linear, np.eye(len(local.center)), lower=True)
    return [RealPolynomial.affine(-float(row @ local.center), row) for row in slopes]


def _chosen(rising: Iterator[FittedPotential], wanted: float) -> FittedPotential:
    fits = []
    for fit in rising:
        if fit.error <= wanted:
            return fit
        fits.append(fit)
        if len(fits) > 4 and fit.error > fits[-2].error > fits[-3].error:
            break
    return min(fits, key=lambda fit: fit.error * _GAIN ** (fit.polynomial.degree / 2))


def fit_squares(joint: Joint, frame: PolynomialFrame, nodes: Nodes, wanted: float) -> FittedPotential | None:
    """V as a sum of squares, with a polynomial for each residual that is none; None unless the prior is Gaussian.

    The prior's own squares stay exact, so V confines. This reaches further than a fit of V at the same degree.
    """
    size, terms = joint.size, joint.terms
    degrees = row_degrees(terms, np.where(np.arange(terms.inputs) < size, 1, math.inf))[terms.outputs]
    if degrees[-1] or not (joint.has_prior.all() and joint.is_plain.all()):
        return None
    images = [*frame.images(), *[RealPolynomial.of(0)] * (terms.inputs - size)]
    exact = exact_potential(terms.select(np.flatnonzero(degrees <= 1)), images)
    local, curved = _whitening(nodes), np.flatnonzero(degrees > 1)
    standard = np.clip(math.sqrt(2) * local.inverse(nodes.points), -1e6, 1e6)
    used, weights = _fitted_points(nodes, standard, _RESIDUAL_ENTRIES // len(degrees))
    residuals = terms(joint.calls.completed(frame(nodes.points[:, used])))[curved] * np.sqrt(weights)
    known = exact(np.clip(nodes.points, -1e6, 1e6))

    def fits() -> Iterator[FittedPotential]:
        for degree in range(1, _LAST_RESIDUAL_DEGREE.get(size, 2) + 1):
            exponents = HermiteBasis(size, degree).occupations
            if degree > 1 and len(exponents) > min(_MOST_TERMS, len(used) / _POINTS_PER_TERM):
                return
            design = monomials(standard[:, used], exponents) * np.sqrt(weights)
            lengths = np.linalg.norm(design, axis=1)
            table = upper_factor(np.linalg.lstsq(design.T / lengths, residuals.T, rcond=1e-13)[0].T / lengths)
            parts = np.array_split(standard, 1 + len(known) // 2048, axis=1)
            values = known + np.concatenate([((table @ monomials(x, exponents)) ** 2).sum(axis=0) for x in parts]) / 2
            squares = _half_squares([monomial_key(row) for row in exponents.tolist()], table)
            yield FittedPotential(squares, root_distance(nodes, values) / max(1 - len(exponents) / len(used), 0.1))

    best = _chosen(fits(), wanted)
    return replace(best, polynomial=exact + best.polynomial(_standardized(local)))
