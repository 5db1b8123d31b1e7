"""The Hermite state of a density that was solved by quadrature: its root, projected in the heaviest mode's frame."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from hgcore._checks import Array
from hgcore.frames._polynomial import PolynomialFrame
from hgcore.frames._triangular import TriangularFrame
from hgcore.hermite._basis import HermiteBasis
from hgcore.hermite._functions import hermite_functions
from hgcore.hermite._rules import normal_points
from hgcore.hermite._state import HermiteState
from hgcore.problems.posterior._moments import Nodes
from hgcore.problems.posterior._solution import Solution

Frame = PolynomialFrame | TriangularFrame

# Points times the square of the states: some tens of milliseconds.
_WORK = 5e8
_POINTS_PER_STATE = 6
_LAST_CUTOFF = 40
# A higher cutoff is costly in a circuit, so one within this factor of the best distance is taken instead.
_NEARLY_BEST = 1.25
# No function of any basis reaches this far, nor so much beyond its own turning point.
_REACH, _DECAY = 14.0, 3.0
# The least norm of a state on the cloud that is put down to the cloud's noise.
_SEEN = 0.9
_ENERGY_SECONDS = 0.02
_STEP = 1e-4
_TRIAL_FUNCTIONS = 30


def placed(frame: Frame, x: Array) -> tuple[Array, Array]:
    """The coordinates at values x of the Hermite variables, and the logarithm of the Jacobian there."""
    if isinstance(frame, PolynomialFrame):
        return frame(x), np.full(x.shape[1], frame.log_jacobian)
    points, log_jacobian = frame(math.sqrt(2) * x)
    return points, log_jacobian + len(x) * math.log(2) / 2


def pulled_back(frame: Frame, nodes: Nodes) -> Nodes:
    """The same nodes, with the same weights, in the frame's Hermite variables."""
    if isinstance(frame, PolynomialFrame):
        x, log_jacobian = frame.inverse(nodes.points), np.asarray(frame.log_jacobian)
    else:
        z, log_jacobian = frame.inverse(nodes.points)
        x, log_jacobian = z / math.sqrt(2), log_jacobian + len(z) * math.log(2) / 2
    return Nodes(np.nan_to_num(x, nan=1e30), nodes.log_volumes - log_jacobian, nodes.potential - log_jacobian)


def largest_basis(modes: int, states: float, last: int) -> HermiteBasis:
    """With at most so many states, and at most the last cutoff."""
    cutoff = 0
    while cutoff < last and math.comb(modes + cutoff + 1, modes) <= states:
        cutoff += 1
    return HermiteBasis(modes, cutoff)


def products(factors: Array, exponents: Array) -> Array:
    """From factors[n, j, point], one row for each row of exponents: the product over j of factors[n_j, j]."""
    table = factors[exponents[:, 0], 0]
    for j in range(1, exponents.shape[1]):
        table *= factors[exponents[:, j], j]
    return np.asarray(table)


def monomials(x: Array, exponents: Array) -> Array:
    repeated = np.broadcast_to(x, (exponents.max(initial=0), *x.shape))
    return products(np.concatenate([np.ones((1, *x.shape)), np.cumprod(repeated, axis=0)]), exponents)


@dataclass(frozen=True, eq=False)
class Projection:
    """A state for each cutoff from 0 on, and its distance from the root of the whole density.

    `truncations` are those distances without the weight that no cutoff reaches, such as that of a distant mode.
    """

    states: list[HermiteState]
    distances: Array
    truncations: Array

    def cutoff_for(self, tolerance: float) -> int:
        return int(np.argmax(self.truncations <= max(tolerance, _NEARLY_BEST * self.truncations.min())))


def project(solution: Solution) -> Projection:
    """By least squares on the cloud. Each point is judged by the fit that leaves it out, which exposes overfitting."""
    if not solution.target.size:
        return Projection([HermiteState(HermiteBasis(1, 0), np.ones(1))], np.zeros(1), np.zeros(1))
    cloud = pulled_back(solution.mixture.components[0].frame, solution.cloud)
    is_near = (np.abs(cloud.points).max(axis=0) < _REACH) & np.isfinite(cloud.log_volumes)
    near, roots = cloud[is_near], np.sqrt(cloud.weights[is_near])
    beyond, count = float(cloud.weights[~is_near].sum()), max(len(roots), 1)
    basis = largest_basis(len(near.points), min(math.sqrt(_WORK / count), count / _POINTS_PER_STATE), _LAST_CUTOFF)
    design = products(hermite_functions(basis.cutoff, near.points), basis.occupations)
    design *= np.exp(np.minimum(near.log_volumes, 200) / 2)
    gram = design @ design.T
    # The ridge holds down what no point sees. It leaves the vacuum alone, so that a Gaussian is exact.
    ridge = 1e-9 * np.diag(gram) + 1e-7
    ridge[0] = 1e-300
    lower = cholesky(gram + np.diag(ridge), lower=True, check_finite=False)
    # The factor is nested: its leading rows serve each lower cutoff.
    inverse = solve_triangular(lower, np.eye(len(lower)), lower=True, check_finite=False)
    orthonormal = inverse @ design
    parts, residuals, leverages = orthonormal @ roots, roots.copy(), np.zeros(len(roots))
    states, losses, first = [], [], 0
    for cutoff in range(basis.cutoff + 1):
        last = math.comb(basis.modes + cutoff, cutoff)
        residuals -= parts[first:last] @ orthonormal[first:last]
        leverages += np.einsum("sp,sp->p", orthonormal[first:last], orthonormal[first:last])
        coefficients, first = parts[:last] @ inverse[:last, :last], last
        # The basis is orthonormal, so a norm that the points do not account for lies where there are none.
        unseen = max(coefficients[1:] @ (coefficients[1:] - gram[1:last, 1:last] @ coefficients[1:]), 0)
        missed = beyond + unseen + float(np.sum((residuals / np.maximum(1 - leverages, 1e-3)) ** 2))
        if not np.linalg.norm(coefficients) > 0:
            coefficients, missed = np.eye(1, last)[0], 1.0
        states.append(HermiteState(HermiteBasis(basis.modes, cutoff), coefficients / np.linalg.norm(coefficients)))
        losses.append(missed)
    is_outside = np.linalg.norm(near.points, axis=0) > math.sqrt(2 * basis.cutoff + basis.modes) + _DECAY
    outside = beyond + float(roots[is_outside] @ roots[is_outside])
    truncations = [chord(max(missed - outside, 0) / max(1 - outside, 1e-300)) for missed in losses]
    return Projection(states, np.array([chord(missed) for missed in losses]), np.array(truncations))


def chord(missed: float) -> float:
    """The distance between two unit vectors, when the projection of one on the other misses this much weight."""
    missed = min(missed, 1.0)
    return math.sqrt(2 * missed / (1 + math.sqrt(1 - missed)))


def state_distance(state: HermiteState, cloud: Nodes) -> float:
    """Of any state from the root of the density, given a cloud in the state's variables."""
    total = len(cloud.potential)
    cloud = cloud[np.random.default_rng(0).permutation(total)[: max(int(_WORK / 5 / state.basis.dimension), 1024)]]
    roots = np.sqrt(cloud.weights)
    values = state(np.clip(cloud.points, -1e3, 1e3).T).real * np.exp(np.minimum(cloud.log_volumes, 200) / 2)
    values = np.nan_to_num(values) * math.sqrt(total / len(roots))
    seen = float(values @ values)
    if not seen > 0:
        return math.sqrt(2)
    missed = float(np.sum((roots - values * (values @ roots) / seen) ** 2))
    # A norm well short of 1 is not the cloud's noise: the state has weight where the density has none.
    return chord(1 - seen * (1 - missed) if seen < _SEEN else missed)


def energy_of(state: HermiteState, solution: Solution) -> float:
    """<ψ|H_V|ψ> for the true V, in the weak form ∫ |∇(ψ e^(V/2))|² e^(-V), by differences on a small lattice."""
    target, size = solution.target, solution.target.size
    if not size:
        return 0.0
    most = 256 if size == 1 else 1000
    count = int(np.clip(_ENERGY_SECONDS / ((target.cost + 1e-8 * state.basis.dimension) * (size + 1)), 13, most))
    width = math.sqrt(0.5 + 0.8 / size)
    base = width * normal_points(size, count, 0)
    x = (base[:, None] + _STEP * np.eye(size, size + 1, 1)[:, :, None]).reshape(size, -1)
    points, log_jacobian = placed(solution.mixture.components[0].frame, x)
    potential = (target.potential(points) - log_jacobian).reshape(size + 1, -1)
    values = state(x.T).real.reshape(size + 1, -1)
    squares = (((values[1:] * np.exp((potential[1:] - potential[0]) / 2) - values[0]) / _STEP) ** 2).sum(axis=0)
    volumes = np.exp((base**2).sum(axis=0) / (2 * width**2) - size / 2)
    # Where the model is undefined there is no Hamiltonian; the state's weight there is in its distance.
    defined = np.isfinite(squares)
    return float(volumes[defined] @ squares[defined] / max(volumes @ values[0] ** 2, 1e-300))


def gap_of(solution: Solution) -> float:
    """The least E|∇g|² / Var g over low polynomials g, by Rayleigh and Ritz. Eliminated modes have a gap of 2."""
    target = solution.target
    if not target.size:
        return 2.0
    nodes = min(solution.rule, solution.cloud, key=lambda nodes: len(nodes.potential))
    if not nodes.weights.any():
        return math.nan
    nodes = pulled_back(solution.mixture.components[0].frame, nodes[nodes.weights > 1e-12])
    weights, x = nodes.weights, np.clip(nodes.points, -_REACH, _REACH)
    basis = largest_basis(target.size, max(min(_TRIAL_FUNCTIONS, len(weights) / 4), target.size + 1), 4)
    exponents = basis.occupations[1:]
    values = monomials(x, basis.occupations)
    stiffness = np.zeros((len(exponents), len(exponents)))
    for j, unit in enumerate(np.eye(target.size, dtype=int)):
        used = np.flatnonzero(exponents[:, j])
        slopes = exponents[used, j, None] * values[basis.index(exponents[used] - unit)]
        stiffness[np.ix_(used, used)] += slopes * (weights * (np.abs(x[j]) < _REACH)) @ slopes.T
    centered = values[1:] - (values[1:] @ weights)[:, None]
    sizes, axes = np.linalg.eigh(stiffness)
    axes = axes / np.sqrt(np.maximum(sizes, 1e-12 * sizes.max() + 1e-300))
    gap = 1 / max(float(np.linalg.eigvalsh(axes.T @ (centered * weights @ centered.T) @ axes).max()), 1e-300)
    return min(gap, 2.0) if target.size < target.joint.size else gap
