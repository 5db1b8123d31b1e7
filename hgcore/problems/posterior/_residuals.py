"""How far a datum is from the model, as a normal score: standard normal if the model is right."""

import math

import numpy as np
from scipy import special

from hgcore._checks import Array
from hgcore.problems._marginal import bell


def _between(low: Array, high: Array) -> tuple[Array, Array]:
    """The mean of a standard normal variable between two of its quantiles, and the mean of its square."""
    a, b = (np.clip(special.ndtri(p), -40, 40) for p in (low, high))
    return (bell(a) - bell(b)) / (high - low), 1 + (a * bell(a) - b * bell(b)) / (high - low)


def _of_counts(family: str, y: Array, model: Array, trials: Array) -> tuple[Array, Array]:
    """The randomized quantile residual of Dunn and Smyth (1996) and its square, averaged over the randomization.

    So the square has mean 1 however small the counts are. Where the tails underflow, the deviance stands in.
    """
    if family == "poisson":
        expected, log_mass = model, special.xlogy(y, model) - model - special.gammaln(y + 1)
        deviance = special.kl_div(y, model)
    else:
        expected, failures = trials * model, trials - y
        log_mass = special.xlogy(y, model) + special.xlog1py(failures, -model)
        log_mass -= np.log1p(trials) + special.betaln(y + 1, failures + 1)
        deviance = special.kl_div(y, expected) + special.kl_div(failures, trials - expected)
    # The weight beyond the datum, on its own side, keeps its digits.
    is_above, beyond = y > expected, np.zeros(model.shape)
    y, trials = np.broadcast_to(y, model.shape), np.broadcast_to(trials, model.shape)
    up, down = is_above & ((y < trials) | (family == "poisson")), ~is_above & (y > 0)
    if family == "poisson":
        beyond[up], beyond[down] = special.gammainc(y[up] + 1, model[up]), special.gammaincc(y[down], model[down])
    else:
        beyond[up] = special.betainc(y[up] + 1, (trials - y)[up], model[up])
        beyond[down] = special.betainc((trials - y)[down] + 1, y[down], 1 - model[down])
    mean, square = _between(beyond, np.minimum(beyond + np.exp(log_mass), 1))
    is_lost = ~(log_mass > -600) | (expected > 1e7) & (trials - expected > 1e7 if family == "binomial" else True)
    mean, square = np.where(is_lost, -np.sqrt(2 * deviance), mean), np.where(is_lost, 2 * deviance, square)
    return np.where(is_above, -mean, mean), square


def scores(family: str, values: Array, model: Array, second: Array, dof: Array | None) -> tuple[Array, Array]:
    """Positive where the datum is above the model; and their squares. Data are rows, and points are columns."""
    y = values[:, None]
    if family in ("poisson", "binomial"):
        return _of_counts(family, y, model, second)
    z = (np.log(y / model) if family == "lognormal" else y - model) / second
    if dof is not None:
        z = -np.sign(z) * special.ndtri(np.maximum(special.stdtr(dof, -np.abs(z)), math.ulp(0)))
    return z, z * z
