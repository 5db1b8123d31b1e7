"""Moments of ensembles from their trajectories."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import roots_hermitenorm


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
