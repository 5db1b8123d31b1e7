"""True moments for the random problems, from NumPy and SciPy alone."""

from typing import NamedTuple

import numpy as np
from scipy import special

# The coarse rule only measures the error, so the bound is far above the fine rule's own.
COARSE, FINE = 7, 10
# The first panels end at these normal scores of each guide. The outermost two must turn out to be empty.
SCORES = np.linspace(-7, 7, 15)
# A draw that needs more points or halvings than these is given up: time against sharpness.
MOST_POINTS, ROUNDS = 1_000_000, 10


class Truth(NamedTuple):
    mean: np.ndarray
    std: np.ndarray
    log_evidence: float | None
    error: float = 0.0  # in standard deviations, and in the log evidence

    def in_units(self, shift, scale, log_factor=0.0):
        evidence = None if self.log_evidence is None else float(self.log_evidence + log_factor)
        return Truth(shift + scale * np.asarray(self.mean), scale * np.asarray(self.std), evidence, self.error)


def log_normal(x, mean, std):
    return -(((x - mean) / std) ** 2) / 2 - np.log(std) - np.log(2 * np.pi) / 2


class Axis:
    """Gauss-Legendre panels over a guiding distribution's support, in a coordinate that makes it the whole line."""

    def __init__(self, guide, kinks, scores):
        self.lower, self.upper = guide.support()
        self.center, self.width = guide.median(), guide.ppf(0.75) - guide.ppf(0.25)
        tails = special.ndtr(-abs(scores))
        edges = self.coordinate(np.r_[np.where(scores < 0, guide.ppf(tails), guide.isf(tails)), kinks])
        self.edges = np.unique(edges[np.isfinite(edges)])

    def coordinate(self, x):
        if np.isinf(self.lower):
            return np.arcsinh((x - self.center) / self.width)
        if np.isinf(self.upper):
            return np.log(x - self.lower)
        return np.log((x - self.lower) / (self.upper - x))

    def rule(self, order):
        nodes, weights = special.roots_legendre(order)
        half = np.diff(self.edges)[:, None] / 2
        t, weights = (self.edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()
        if np.isinf(self.lower):
            return self.center + self.width * np.sinh(t), weights * self.width * np.cosh(t)
        if np.isinf(self.upper):
            return self.lower + np.exp(t), weights * np.exp(t)
        length = self.upper - self.lower
        return self.lower + length * special.expit(t), weights * length * special.expit(t) * special.expit(-t)

    def split(self, panels):
        self.edges = np.sort(np.r_[self.edges, ((self.edges[1:] + self.edges[:-1]) / 2)[panels]])


def _apply(conditional, axes, coarse=None):
    """One rule's answer, and each panel's share of the mass and of the variances, along each axis."""
    nodes, weights = zip(*(axis.rule(COARSE if axis is coarse else FINE) for axis in axes), strict=True)
    logs, means, variances = conditional(*np.ix_(*nodes))
    logs = logs + sum(np.log(w) for w in np.ix_(*weights))
    total = special.logsumexp(logs)
    mass = np.exp(logs - total)
    mean = np.array([np.sum(mass * m) for m in means])
    squares = [mass * ((m - center) ** 2 + v) for m, v, center in zip(means, variances, mean, strict=True)]
    variance = np.array([square.sum() for square in squares])
    share = mass + sum(square / v for square, v in zip(squares, variance, strict=True)) / len(mean)
    shares = [np.moveaxis(share, j, 0).reshape(len(axis.edges) - 1, -1).sum(axis=1) for j, axis in enumerate(axes)]
    return Truth(mean, np.sqrt(variance), float(total)), shares


def integrate(conditional, guides, goal, kinks=None):
    """Adaptive quadrature over one or two variables, with a bound on its error.

    `conditional` maps them to the log density, and to every parameter's mean and variance given them.
    The bound adds the gaps to a coarser rule on each axis, panel by panel, to the outermost panels' shares.
    """
    scores = SCORES if len(guides) > 1 else np.linspace(SCORES[0], SCORES[-1], 113)
    with np.errstate(all="ignore"):
        axes = [Axis(guide, (kinks or {}).get(j, []), scores) for j, guide in enumerate(guides)]
        for _ in range(ROUNDS):
            fine, shares = _apply(conditional, axes)
            error = outside = float(sum(share[0] + share[-1] for share in shares))
            gaps = []
            for j, axis in enumerate(axes):
                coarse, rough = _apply(conditional, axes, axis)
                gaps.append(abs(np.exp(coarse.log_evidence - fine.log_evidence) * rough[j] - shares[j]))
                moments = (abs(coarse.mean - fine.mean) + abs(coarse.std - fine.std)) / fine.std
                error += float(gaps[j].sum() + moments.max())
            if error < goal or not np.isfinite(error) or outside > max(goal, error / 2):
                break
            for axis, gap in zip(axes, gaps, strict=True):
                axis.split(gap >= max(gap.max() / 300, goal / (20 * len(gap))))
            if np.prod([FINE * len(axis.edges) for axis in axes]) > MOST_POINTS:
                break
    return fine._replace(error=error)


def linear_gaussian(columns, y, noise, means, stds):
    """Log evidence, means and variances of b in y = Σ b_k columns_k + noise, where b_k is N(means_k, stds_k²).

    The rows are the last axis of each column. The standardized coefficients have precision 1 + XᵀX / noise².
    """
    size = len(columns)
    rest = y - sum(m * column for m, column in zip(means, columns, strict=True))
    design = [s * column for s, column in zip(stds, columns, strict=True)]
    matrix = [[(a * b).sum(axis=-1) / noise**2 for b in design] for a in design]
    right = [(a * rest).sum(axis=-1) / noise**2 for a in design]
    if size == 1:
        determinant = 1 + matrix[0][0]
        inverse = [[1 / determinant]]
    else:
        (a, b), (_, d) = matrix
        determinant = 1 + a + d + np.maximum(a * d - b * b, 0)
        inverse = [[(1 + d) / determinant, -b / determinant], [-b / determinant, (1 + a) / determinant]]
    best = [sum(entry * r for entry, r in zip(row, right, strict=True)) for row in inverse]
    residual = rest - sum(z[..., None] * column for z, column in zip(best, design, strict=True))
    misfit = (residual**2).sum(axis=-1) / noise**2 + sum(z**2 for z in best)
    logs = -(misfit + np.log(determinant) + len(y) * np.log(2 * np.pi * noise**2)) / 2
    return (
        logs,
        [means[k] + stds[k] * best[k] for k in range(size)],
        [stds[k] ** 2 * inverse[k][k] for k in range(size)],
    )
