"""Flows in several variables whose stationary density is a known exp(-V): linear, gradient and Langevin ones."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import matrix_balance, solve_continuous_lyapunov

from hgcore._checks import Array
from hgcore._errors import InputError
from hgcore.models._derivatives import jacobian
from hgcore.models._fields import degree_in_space, values_at
from hgcore.models._gaussian import Gaussian
from hgcore.models._graph import Graph
from hgcore.models._symbolic import Symbolic, applied, symbolic, variables
from hgcore.models._tape import Tape
from hgcore.problems._confinement import require_confinement
from hgcore.problems.dynamics._equations import Flow
from hgcore.problems.dynamics._linear import linear_parts
from hgcore.problems.dynamics.stationary._survey import Slopes, equilibria

_TRIALS, _ROUNDING = 96, 1e-10
# The nodes of the integral that gives V from a force that is no polynomial. More reach further, at more cost.
_RAY_NODES = 32


def stationary_gaussian(flow: Flow) -> tuple[Gaussian, float]:
    """By Lyapunov's equation; with its error in standard deviations, from the solution's residual."""
    slopes, offset, squares = linear_parts(flow, 0)
    slopes, (scales, _) = matrix_balance(slopes, permute=False, separate=True)
    rates, noise = np.linalg.eigvals(slopes), np.diag(squares / scales**2)
    if (growth := rates.real.max()) >= -1e-14 * abs(rates).max():
        how = f"grows at the rate {growth:.3g}" if growth > 1e-14 * abs(rates).max() else "is not damped"
        raise InputError(f"there is no stationary density, as the drift has a direction that {how}; give times")
    covariance = solve_continuous_lyapunov(slopes, -noise)
    covariance = (covariance + covariance.T) / 2
    std = np.sqrt(np.maximum(np.diag(covariance), 0))
    if not std.all() or np.linalg.eigvalsh(covariance / np.outer(std, std))[0] < 1e-14:
        raise InputError("there is no stationary density, as the noise reaches some direction too little or not at all")
    correction = solve_continuous_lyapunov(slopes, -(slopes @ covariance + covariance @ slopes.T + noise))
    mean = -np.linalg.solve(slopes, offset / scales)
    shift = np.linalg.solve(slopes, slopes @ mean + offset / scales)
    error = float((abs(np.diag(correction)) / std**2 + abs(shift) / std).max())
    return Gaussian(scales * mean, covariance=covariance * np.outer(scales, scales)), error


@dataclass(frozen=True, eq=False)
class Boltzmann:
    """V = Σ inertia v² / 2 + U(x), where ∇U is -weights times the drift's `forces` rows at v = 0.

    For a gradient flow every variable is a position, and there are no velocities.
    """

    flow: Flow
    center: Array
    positions: Array
    forces: Array
    weights: Array
    velocities: Array
    inertia: Array

    @property
    def reason(self) -> str:
        return "friction and noise balance at one temperature" if len(self.velocities) else "the drift is a gradient"

    @cached_property
    def graph(self) -> Graph:
        """Of [x, t]. U is integrated along the ray from the center, exactly if the force is a polynomial."""
        tape, degree = Tape(), degree_in_space(self.flow.drift)
        inputs = variables(tape, self.flow.size + 1)
        offsets = inputs[self.positions] - self.center[self.positions]
        nodes, shares = np.polynomial.legendre.leggauss(int(degree) // 2 + 1 if degree < math.inf else _RAY_NODES)
        force: Any = 0.0
        for node, share in zip((nodes + 1) / 2, shares / 2, strict=True):
            point = symbolic(tape, np.append(self.center, 0))
            point[self.positions] = self.center[self.positions] + node * offsets
            force = force + share * applied(self.flow.drift, point)[self.forces]
        total = -(self.weights * force * offsets).sum()
        if len(self.velocities):
            total = total + (self.inertia / 2 * inputs[self.velocities] ** 2).sum()
        return tape.graph(np.ravel(total.rows))

    def mismatch(self, draws: Array) -> float:
        """How far V is from balancing the drift at draws from exp(-V), as a change of V per standard deviation."""
        slopes, drift = values_at(jacobian(self.graph), draws, 0), values_at(self.flow.drift, draws, 0)[self.forces]
        if len(self.velocities):
            squares = linear_parts(self.flow, 0)[2][self.velocities]
            drift = drift + squares[:, None] / 2 * slopes[self.velocities]
        misses = abs(slopes[self.positions] + self.weights[:, None] * drift).mean(axis=1)
        return float(np.nan_to_num(misses * draws[self.positions].std(axis=1), nan=math.inf).max())


def as_function(graph: Graph) -> Any:
    """A graph of [x, t] as a function of x that can be traced again."""

    def function(x: Any) -> Any:
        if isinstance(x, Symbolic):
            return applied(graph, Symbolic(x.tape, np.append(x.rows, x.tape.constants(np.zeros(1)))))[0]
        return graph.at(np.append(np.asarray(x, float), 0))[0]

    return function


def _is_constant(samples: Array) -> bool:
    return bool((abs(samples - samples[0]) <= _ROUNDING * abs(samples[0])).all())


def _is_symmetric(matrices: Array) -> bool:
    roots, turned = np.sqrt(abs(np.einsum("kjj->kj", matrices))), matrices.transpose(0, 2, 1)
    return bool((abs(matrices - turned) <= _ROUNDING * (abs(matrices) + roots[:, :, None] * roots[:, None])).all())


def _langevin(flow: Flow, center: Array, slopes: Array, squares: Array) -> Boltzmann | None:
    """If each variable without noise moves with a velocity of its own, which feels linear friction."""
    positions = np.flatnonzero(squares == 0)
    speeds, velocities = slopes[0, positions], abs(slopes[0, positions]).argmax(axis=1)
    is_paired = np.count_nonzero(speeds) == len(positions) and sorted(velocities) == np.flatnonzero(squares).tolist()
    if not is_paired or not _is_constant(slopes[:, positions]):
        return None
    resting, friction = np.where(squares == 0, center, 0), -slopes[:, velocities][:, :, velocities]
    rates = np.diag(friction[0])
    if not _is_constant(friction) or (friction[0] != np.diag(rates)).any() or (rates <= 0).any():
        return None
    if values_at(flow.drift, resting[:, None], 0)[positions].any():
        return None
    inertia = 2 * rates / squares[velocities]
    return Boltzmann(flow, resting, positions, velocities, inertia / speeds.sum(axis=1), velocities, inertia)


def boltzmann(flow: Flow) -> Boltzmann | None:
    """Tried at points of every scale. `mismatch` tries it again where the weight turns out to be."""
    assert flow.noise is not None
    if degree_in_space(flow.noise):
        return None
    size, squares, rests = flow.size, linear_parts(flow, 0)[2], equilibria(flow)
    center = rests[:, abs(rests).sum(axis=0).argmin()] if rests.size else np.zeros(size)
    offsets = np.random.default_rng(0).standard_normal((size, _TRIALS)) * np.geomspace(1e-12, 1e12, _TRIALS)
    slopes = Slopes(flow)(center[:, None] + offsets)
    slopes = slopes[np.isfinite(slopes).all(axis=(1, 2))]
    if not len(slopes):
        return None
    every, none = np.arange(size), np.zeros(0, int)
    found = (
        Boltzmann(flow, center, every, every, 2 / squares, none, np.zeros(0))
        if squares.all()
        else _langevin(flow, center, slopes, squares)
    )
    if found is None or not _is_symmetric(found.weights[:, None] * slopes[:, found.forces][:, :, found.positions]):
        return None
    potential = found.graph
    try:
        require_confinement(lambda points: values_at(potential, points, 0)[0], found.center)
    except InputError as fault:
        if degree_in_space(flow.drift) == math.inf:
            return None  # far out, the integral along the ray is too rough to judge by
        raise InputError(f"there is no stationary density: {found.reason}, and {fault}") from None
    return found
