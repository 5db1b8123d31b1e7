"""Answers to equations in time from finite differences or trajectories. Nothing here uses hgcore."""

from collections.abc import Callable
from dataclasses import dataclass
from math import factorial
from typing import NamedTuple

import numpy as np
from scipy.integrate import odeint, solve_ivp
from scipy.linalg import expm, toeplitz

REACH = 8  # of a central difference on each side, which makes it of order 16


@dataclass
class Model:
    """du/dt = Σ ∂_j² (diffusion_j u) - Σ ∂_j (drift_j u) + growth u + source, in variables of order one.

    Functions take (x, t). The start is a Gaussian (`mean`, `std`, with zeros for a point) or the function `start`.
    """

    label: str
    form: str  # ode, sde, fokker-planck or pde
    times: list
    box: list = ()  # (lower, upper) for each variable
    spacing: float = 0.1
    mean: list = ()
    std: list = ()
    start: Callable | None = None
    drift: Callable | None = None
    noise: Callable | list | None = None
    potential: Callable | None = None  # whose slope is minus the drift
    diffusion: list = ()  # constants, for a PDE
    growth: Callable | None = None
    source: Callable | None = None
    is_amplitude: bool = False
    is_driven: bool = False
    turn: float = 0.0  # with `factors`: the angle by which their independent variables are turned
    factors: tuple = ()

    @property
    def size(self):
        return len(self.mean) or len(self.box)


class Truth(NamedTuple):
    """Time is the first axis of `mean`, `std` and `values`. Only a PDE has `values`, at the rows of `points`."""

    mean: np.ndarray
    std: np.ndarray
    error: float
    points: np.ndarray = np.zeros((0, 1))
    values: np.ndarray = np.zeros(0)


def _differences(count, spacing):
    """The matrices of the first and second derivatives of a function that vanishes outside the grid."""
    k = np.arange(1, REACH + 1)
    shares = np.array(
        [(-1) ** (j + 1) * factorial(REACH) ** 2 / factorial(REACH - j) / factorial(REACH + j) for j in k]
    )
    first, second = np.zeros(count), np.zeros(count)
    first[k], second[k] = shares / k, 2 * shares / k**2
    second[0] = -2 * second.sum()
    return toeplitz(-first, first) / spacing, toeplitz(second) / spacing**2


def _moments(points, weights):
    weights = weights / weights.sum(axis=1, keepdims=True)
    mean = weights @ points.T
    return mean, np.sqrt(np.einsum("tn,tjn->tj", weights, (points - mean[:, :, None]) ** 2))


def _distance(one, other):
    return float(np.nan_to_num(np.max(abs(np.subtract(one, other)) / other[1]), nan=np.inf))


class _Grid:
    """Its nodes are whole multiples of the spacing from the start's mean, so that a point start lies on one."""

    def __init__(self, model, spacing, margin):
        anchor = model.mean if len(model.mean) else np.zeros(model.size)
        self.model, self.steps, axes = model, [], []
        for center, (lower, upper) in zip(anchor, model.box, strict=True):
            extra = margin * (upper - lower)
            ends = np.round((np.array([lower - extra, upper + extra]) - center) / spacing).astype(int)
            self.steps.append(np.arange(ends[0], ends[1] + 1))
            axes.append(center + spacing * self.steps[-1])
        self.x = np.array(np.meshgrid(*axes, indexing="ij"))
        self.points, self.spacing = self.x.reshape(model.size, -1), spacing
        self.matrices = [_differences(len(axis), spacing) for axis in axes]
        self.values = self._evolved(self._start().ravel())
        self.moments = _moments(self.points, abs(self.values) ** 2 if model.is_amplitude else self.values.real)

    def _start(self):
        model = self.model
        if model.start:
            return model.start(self.x)
        density = 1.0
        for x, mean, std in zip(self.x, model.mean, model.std, strict=True):
            bump = np.exp(-(((x - mean) / std) ** 2) / 2) / std / np.sqrt(2 * np.pi) if std else x == mean
            density = density * bump / (1 if std else self.spacing)
        return np.sqrt(density) if model.is_amplitude else density

    def _coefficients(self, t):
        model, x = self.model, self.x
        noise = model.noise(x, t) if callable(model.noise) else model.noise
        diffusion = model.diffusion if noise is None else [kick**2 / 2 for kick in noise]
        return diffusion, model.drift and model.drift(x, t), model.growth(x, t) if model.growth else 0.0

    def _matrix(self, t):
        """In one variable."""
        (first, second), (diffusion, drift, growth) = self.matrices[0], self._coefficients(t)
        return second * diffusion[0] - first * (drift[0] if drift else 0) + np.eye(len(first)) * growth

    def _evolved(self, start):
        model, steady = self.model, self._coefficients(0.0)
        start = start.astype(np.result_type(start, *steady[0]))

        def rate(t, flat):
            u = flat.reshape(self.x.shape[1:])
            diffusion, drift, growth = self._coefficients(t) if model.is_driven else steady
            total = growth * u + (model.source(self.x, t) if model.source else 0)
            for j, (first, second) in enumerate(self.matrices):
                total += (diffusion[j] * u) @ second.T if j else second @ (diffusion[j] * u)
                if drift:
                    total -= (drift[j] * u) @ first.T if j else first @ (drift[j] * u)
            return total.ravel()

        if model.size == 1 and not model.is_driven and not model.source:
            matrix, states = self._matrix(0.0), [start]
            for step in np.diff([0, *model.times]):
                states.append(expm(step * matrix) @ states[-1])
            return np.array(states[1:])
        accuracy = {"rtol": 1e-8, "atol": 1e-10}
        if model.size == 1 and np.isrealobj(start):
            times = [0, *model.times]
            return odeint(rate, start, times, Dfun=lambda t, _: self._matrix(t), tfirst=True, mxstep=10**5, **accuracy)[
                1:
            ]
        return solve_ivp(rate, (0, model.times[-1]), start, "DOP853", model.times, **accuracy).y.T

    def shared(self, other, every, its_every):
        """The values at the nodes that both grids have."""
        own = [
            (ours % every == 0) & np.isin(ours // every * its_every, its)
            for ours, its in zip(self.steps, other.steps, strict=True)
        ]
        return self.values[:, np.logical_and.reduce(np.meshgrid(*own, indexing="ij")).ravel()]


def _on_grids(model, goal):
    """The error is the whole change from a coarser grid in a smaller box."""
    coarse = _Grid(model, model.spacing, 0)
    for level in (1, 2):
        fine = _Grid(model, model.spacing * 0.75**level, 0.04 * level)
        error = _distance(coarse.moments, fine.moments)
        if model.form == "pde":
            old, new = coarse.shared(fine, 3, 4), fine.shared(coarse, 4, 3)
            error = max(error, (np.linalg.norm(new - old, axis=1) / np.linalg.norm(new, axis=1)).max())
        if error < goal or error > 300 * goal:
            break
        coarse = fine
    if model.form != "pde":
        return Truth(*fine.moments, error)
    return Truth(*fine.moments, error, fine.points.T, fine.values)


def _on_trajectories(model):
    """The trapezoidal rule over the start. The error is the change from every second node."""
    axis = np.linspace(-7, 7, 1601 if np.count_nonzero(model.std) == 1 else 113)
    axes = [axis if std else np.zeros(1) for std in model.std]
    z = np.array(np.meshgrid(*axes, indexing="ij")).reshape(model.size, -1)
    start = np.array(model.mean)[:, None] + np.array(model.std)[:, None] * z

    def rate(t, flat):
        return np.ravel(model.drift(flat.reshape(z.shape), t))

    paths = solve_ivp(rate, (0, model.times[-1]), start.ravel(), "DOP853", model.times, rtol=1e-10, atol=1e-11).y.T
    weights, found = np.exp(-(z**2).sum(axis=0) / 2), []
    for kept in (np.isin(z, axis[::2]).all(axis=0, where=z != 0), slice(None)):
        at_times = [_moments(x.reshape(z.shape)[:, kept], weights[None, kept]) for x in paths]
        found.append(np.concatenate(at_times, axis=1))
    return Truth(*found[1], _distance(*found))


def rotation(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def _turned(model, goal):
    parts, turn = [_on_grids(factor, goal / 2) for factor in model.factors], rotation(model.turn)
    mean, std = np.hstack([part.mean for part in parts]), np.hstack([part.std for part in parts])
    return Truth(mean @ turn.T, np.sqrt(std**2 @ turn.T**2), sum(part.error for part in parts))


@np.errstate(all="ignore")
def reference(model, goal):
    if model.factors:
        return _turned(model, goal)
    return _on_trajectories(model) if model.form == "ode" else _on_grids(model, goal)
