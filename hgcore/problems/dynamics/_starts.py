"""Where a function has its weight, found on points that depend on no frame."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from hgcore._checks import Array
from hgcore._errors import InputError


@dataclass(frozen=True, eq=False)
class Part:
    """A lump of a function u: the mean and the standard deviations of |u|² over it, and the log of its ∫ |u|²."""

    mean: Array
    std: Array
    log_weight: float


@dataclass(frozen=True, eq=False)
class Survey:
    """The lumps that lie apart from each other, the heaviest first; and whether u is real and of one sign."""

    parts: list[Part]
    is_positive: bool


def survey(function: Callable[[Array], Array], size: int) -> Survey:
    """A function that is zero wherever it was tried has no parts. One that does not decay is refused."""
    random, widths = np.random.default_rng(0), np.array([0.003, 0.03, 0.3, 1, 3, 10, 30, 300])
    mean, std = np.zeros(size), np.ones(size)
    for _ in range(3):
        z = random.standard_normal((size, 40_000)) * np.resize(widths, 40_000)
        points = mean[:, None] + std[:, None] * z
        values = function(points)
        drawn = logsumexp(-(z**2).sum(axis=0) / 2 / widths[:, None] ** 2 - size * np.log(widths[:, None]), axis=0)
        with np.errstate(divide="ignore"):
            logs = 2 * np.log(np.abs(values)) - drawn
        if logs.max() == -math.inf:
            return Survey([], True)
        volume = np.log(std).sum() + size * math.log(2 * math.pi) / 2 - math.log(5000)
        weights = np.exp(logs - logsumexp(logs))
        mean = points @ weights
        std = np.maximum(np.sqrt((points - mean[:, None]) ** 2 @ weights), std / 300)
    if std.max() > 1e6:
        raise InputError("it does not decay, so it has no Hermite expansion")
    is_positive = not np.iscomplexobj(values) and values.min() >= -1e-12 * values.max()
    return Survey([Part(mean, std, float(logsumexp(logs) + volume))], bool(is_positive))
