"""Relaxation rates of flows that are not reversible, or have too many variables for a grid."""

import math

import numpy as np

from hgcore._budget import rising_cutoffs
from hgcore._checks import Array
from hgcore._deadline import checkpoint
from hgcore._errors import ConvergenceError
from hgcore.algebra._polynomial import p, q, total
from hgcore.algebra._real import RealPolynomial
from hgcore.frames._wells import rescaled
from hgcore.hermite._basis import HermiteBasis
from hgcore.hermite._functions import quadrature
from hgcore.hermite._galerkin import galerkin
from hgcore.models._derivatives import jacobian
from hgcore.models._fields import polynomials_at, values_at
from hgcore.problems.dynamics._equations import Flow
from hgcore.problems.dynamics.reversible._landscape import scattered
from hgcore.problems.dynamics.reversible._modes import kept_states, tables, weak_form
from hgcore.problems.dynamics.reversible._region import grid

_DENSE_STATES = 1000
_TOLERANCE = 1e-8
_SECONDS = 10
_LAST_CUTOFF = 200
_PATH_STEPS = 700
# From here on, steps of 2 would pass the dense limit before two cutoffs could be compared.
_MANY_MODES = 8
# The orders of the plain generator, by the number of variables.
PLAIN_ORDERS = {2: (14, 20, 27, 35, 42), 3: (8, 11, 14)}


def _slowest(matrix: Array, count: int) -> tuple[Array, float]:
    """Real parts without the one nearest to zero, and that one's size: the error of a value that is known."""
    checkpoint(20 * len(matrix) ** 3)
    values = np.linalg.eigvals(matrix)
    ground = np.abs(values).argmin()
    rounding = np.finfo(float).eps * np.abs(values).max()
    return np.sort(np.delete(values, ground).real)[:count], float(abs(values[ground]) + rounding)


def polynomial_rates(flow: Flow, count: int) -> tuple[Array, Array]:
    """The rates of H_V - K_G, and their absolute errors. The spectrum's solver searches for the wells."""
    from hgcore.problems.spectrum._problem import SpectrumProblem

    assert flow.diffusion is not None
    size, positions = flow.size, [q(j) for j in range(flow.size)]
    mobilities = (values_at(flow.diffusion, np.zeros((size, 1)), 0)[:, 0] / 2).tolist()
    pulls = polynomials_at(flow.drift if flow.transport is None else flow.descent, 0)
    well = RealPolynomial.sum(f * f / (4 * mobilities[j]) + f.derivative(j) / 2 for j, f in enumerate(pulls))
    hamiltonian = total(a * p(j) ** 2 for j, a in enumerate(mobilities)) + well.operator(positions)
    problem = SpectrumProblem(hamiltonian, count + 1, size)
    if flow.transport is None:
        spectrum = problem.solve(_TOLERANCE, max_seconds=_SECONDS)
        ground, values = spectrum.eigenvalues[0], spectrum.eigenvalues[1:]
        return values - ground, spectrum.error_estimate * np.maximum(1, values) + abs(ground)
    frame = problem.solve(1e-2, max_seconds=_SECONDS)
    parts = (component.operator(positions) for component in polynomials_at(flow.transport, 0))
    skew = total(0.5j * (part * p(j) + p(j) * part) for j, part in enumerate(parts))
    generator = rescaled(hamiltonian - skew, frame.center, frame.scale)
    rates, errors = np.zeros(0), np.full(count, math.inf)
    step = 2 if size < _MANY_MODES else 1
    for cutoff in rising_cutoffs(size, step, _LAST_CUTOFF, step):
        basis = HermiteBasis(size, cutoff)
        if basis.dimension > _DENSE_STATES or (len(rates) == count and (errors < _TOLERANCE * rates).all()):
            break
        before, (rates, ground) = rates, _slowest(galerkin(generator, basis).toarray(), count)
        if len(before) == count:
            errors = 2 * np.abs(rates - before) + ground
    if len(rates) < count:
        raise ConvergenceError("there are too many variables for that many rates")
    # A transport never slows the slowest relaxation: a lower rate belongs to no mode.
    errors[0] = max(errors[0], 0.9 * (frame.eigenvalues[1] - frame.eigenvalues[0]) - rates[0] - frame.error_estimate)
    return rates, errors


def _visited(flow: Flow) -> Array:
    """Where paths from all scales end up: points as columns, by implicit steps that each path fits to its drift."""
    assert flow.noise is not None
    size, random, slopes = flow.size, np.random.default_rng(0), jacobian(flow.drift)
    x = scattered(np.zeros(size), 200)
    for _ in range(_PATH_STEPS):
        matrices = values_at(slopes, x, 0).reshape(size, size + 1, -1)[:, :size].transpose(2, 0, 1)
        is_sound = np.isfinite(matrices).all(axis=(1, 2))
        x, matrices = x[:, is_sound], matrices[is_sound]
        if not x.size:
            break
        speeds = np.sqrt(np.abs(matrices * matrices.swapaxes(1, 2)).sum(axis=(1, 2)))
        steps = 0.3 / (speeds + np.median(speeds) + 1e-300)
        kicks = values_at(flow.noise, x, 0) * np.sqrt(steps) * random.standard_normal(x.shape)
        move = (steps * values_at(flow.drift, x, 0) + kicks).T[:, :, None]
        x = x + np.linalg.solve(np.eye(size) - steps[:, None, None] / 2 * matrices, move)[:, :, 0].T
    is_sound = np.isfinite(x).all(axis=0)
    if is_sound.sum() < 50:
        raise ConvergenceError("the drift does not confine the density")
    # Paths from very far may still be on their way; one that is near an equilibrium has found another attractor.
    x, matrices = x[:, is_sound], matrices[is_sound]
    offsets = np.abs(x - np.median(x, axis=1)[:, None])
    is_stable = (np.linalg.eigvals(matrices).real.max(axis=1) < 0) & (np.linalg.det(matrices) != 0)
    matrices[~is_stable] = np.eye(size)
    newton = np.linalg.solve(matrices, values_at(flow.drift, x, 0).T[:, :, None])
    unit = np.quantile(offsets, 0.6, axis=1)[:, None]
    distance, remaining = (offsets / unit).max(axis=0), np.abs(newton[:, :, 0].T / unit).max(axis=0)
    near = x[:, distance <= 8]
    near = np.clip(near, *np.quantile(near, [0.01, 0.99], axis=1)[:, :, None])
    return np.hstack([near, x[:, (distance > 8) & is_stable & (remaining < 0.05 * distance)]])


def _plain_generator(flow: Flow, center: Array, reach: Array, order: int) -> Array:
    """Minus the Fokker-Planck operator, on Hermite functions that end at that reach from the center."""
    assert flow.diffusion is not None
    size, count = flow.size, 3 * order // 2 + 4
    scales, states = reach / math.sqrt(2 * order + 1), kept_states(np.full(size, order))
    nodes, (values, slopes) = quadrature(count)[0], tables(order, count)
    bends = (nodes[:, None] ** 2 - 2 * np.arange(order + 1) - 1) * values
    points = center[:, None] + scales[:, None] * grid([nodes] * size)
    drift, squares = values_at(flow.drift, points, 0), values_at(flow.diffusion, points, 0)
    matrix = np.zeros((states.shape[1],) * 2)
    for j in range(size):
        for table, weights in ((slopes, drift[j] / scales[j]), (bends, squares[j] / 2 / scales[j] ** 2)):
            matrix -= weak_form(weights, [table if i == j else values for i in range(size)], [values] * size, states)
    if not np.isfinite(matrix).all():
        raise ConvergenceError("the drift or the noise is not finite all over the density")
    return matrix


def plain_rates(flow: Flow, count: int) -> tuple[Array, Array]:
    """Each order has a larger box than the one before, so that their difference shows a box that is too small."""
    visited = _visited(flow)
    low, high = visited.min(axis=1), visited.max(axis=1)
    # The margin goes by how fast the tails fall, which the distance between two wells does not tell.
    tail = (high - low - np.ptp(np.quantile(visited, [0.15, 0.85], axis=1), axis=0)) / 2
    rates, found = np.full(count, math.inf), []
    for order in PLAIN_ORDERS[flow.size]:
        reach = (high - low) / 2 + tail * 0.34 * math.sqrt(order)
        before, (rates, ground) = rates, _slowest(_plain_generator(flow, (low + high) / 2, reach, order), count)
        if len(rates) < count:
            raise ConvergenceError("there are too many variables for that many rates")
        errors = 2 * np.abs(rates - before) + 2 * ground
        # The edge of the box can make modes that grow, and those are not the flow's.
        if rates[0] > -errors[0] and rates[-1] > 0:
            found.append((rates, errors))
        if (errors < 1e-5 * rates).all():
            break
    if not found:
        raise ConvergenceError("the truncated generator has modes that grow")
    return found[-1]
