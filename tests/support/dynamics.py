"""Moments of ensembles from their trajectories, and equations for testing one engine at a time."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import roots_hermitenorm

from hgcore import Gaussian
from hgcore._budget import Budget
from hgcore.models._fields import constant_field, field
from hgcore.models._operators import Operator
from hgcore.models._tracing import trace_operator
from hgcore.problems.dynamics._engine import Schedule
from hgcore.problems.dynamics._equations import Ensemble, Flow, LinearPDE
from hgcore.problems.dynamics._route import in_turn, trajectory
from hgcore.solvers._refinement import Settings


def ensemble_moments(drift, start, times, nodes=24):
    """Gauss-Hermite quadrature over deterministic trajectories."""
    axis, weights = roots_hermitenorm(nodes)
    grid = np.array(np.meshgrid(*[np.arange(nodes)] * start.size, indexing="ij")).reshape(start.size, -1)
    weights, points = weights[grid].prod(axis=0), start.mean[:, None] + start.std[:, None] * axis[grid]

    def rate(_, flat):
        return np.ravel(drift(flat.reshape(points.shape)))

    paths = solve_ivp(rate, (0, times[-1]), points.ravel(), "DOP853", times, rtol=1e-10, atol=1e-12).y.T
    paths = paths.reshape(len(times), *points.shape)
    mean = paths @ weights / weights.sum()
    return mean, np.sqrt((paths - mean[:, :, None]) ** 2 @ weights / weights.sum())


def monte_carlo(drift, noise, start, time, count, steps=25):
    """Heun's method, of weak order 2 for constant noise: means, spreads and the means' standard errors."""
    random, step = np.random.default_rng(0), time / steps
    x = start.mean[:, None] + start.std[:, None] * random.standard_normal((start.size, count))
    for _ in range(steps):
        kick, slope = noise[:, None] * step**0.5 * random.standard_normal(x.shape), np.array(drift(x))
        x = x + kick + step * (slope + np.array(drift(x + step * slope + kick))) / 2
    return x.mean(axis=1), x.std(axis=1), x.std(axis=1) / count**0.5


def flow_of(drift, noise, start):
    """The equation of an SDE, or with no noise of an ODE. The start may be None, with the size in its place."""
    ensemble = None if isinstance(start, int) else Ensemble.of(start)
    typical = np.full(start, 0.7) if ensemble is None else ensemble.mean + 1e-3
    if noise is None or callable(noise):
        kicks = noise and field(noise, typical, "the noise", len(typical))
    else:
        kicks = constant_field(np.broadcast_to(noise, len(typical)), len(typical))
    return Flow(field(drift, typical, "the drift", len(typical)), kicks, ensemble)


def pde_of(operator, start, reading, source=None, size=1):
    """The operator is a polynomial, or a function of x and t."""
    whole = trace_operator(operator, size) if callable(operator) else Operator(size, operator)
    return LinearPDE(whole, Ensemble.of(start) if isinstance(start, Gaussian) else start, reading, source)


def solved_by(engine, equation, times, tolerance=1e-3, seconds=30):
    """The trajectory from one engine alone."""
    schedule, names = Schedule.of(np.array(times, float)), [f"x{j}" for j in range(equation.size)]
    with np.errstate(all="ignore"):
        answer = in_turn(
            [engine], equation, schedule, Settings(tolerance, None, "auto", Budget(seconds)), may_split=False
        )
        return trajectory(answer, schedule, names, tolerance)
