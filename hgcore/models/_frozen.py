"""SciPy's distributions as priors. They are known by their attributes, so that scipy.stats is never imported."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hgcore._checks import Array, brief
from hgcore._errors import InputError, WrongTypeError
from hgcore.models import _priors as priors
from hgcore.models._gaussian import Gaussian, with_density
from hgcore.models._joint import JointBuilder
from hgcore.models._parameters import add_parameter
from hgcore.models._symbolic import Symbolic

# By SciPy's name, from its shape arguments to the family at loc = 0 and scale = 1. Its support gives the bounds.
_STANDARD: dict[str, Callable[..., priors.Prior]] = {
    **dict.fromkeys(("norm", "halfnorm", "truncnorm"), lambda *ends: priors.Normal(0.0, 1.0)),
    **dict.fromkeys(("cauchy", "halfcauchy"), lambda: priors.Cauchy(0.0, 1.0)),
    **dict.fromkeys(("logistic", "halflogistic"), priors.Logistic),
    **dict.fromkeys(("loguniform", "reciprocal"), lambda *ends: priors.LogUniform()),
    **dict.fromkeys(("expon", "truncexpon"), lambda *ends: priors.Exponential(1.0)),
    **dict.fromkeys(("gamma", "erlang"), lambda shape: priors.Gamma(shape, 1.0)),
    "uniform": priors.Flat,
    "laplace": priors.Laplace,
    "t": lambda dof: priors.StudentT(0.0, 1.0, dof),
    "chi2": lambda dof: priors.Gamma(dof / 2, 0.5),
    "invgamma": lambda shape: priors.InverseGamma(shape, 1.0),
    "beta": priors.Beta,
    "lognorm": lambda sigma: priors.LogNormal(0.0, sigma),
}


@dataclass(frozen=True)
class _Called(priors.Prior):
    """Any other distribution, through its own methods."""

    distribution: Any

    def _potential(self, values: Array) -> Array:
        logs = self.distribution.logpdf(values.T).T
        # A pole is met only when a value has rounded to its bound.
        return np.where(logs == math.inf, math.nan, -logs)

    def add(self, builder: JointBuilder, point: priors.Point) -> None:
        builder.add(builder.call(priors.Elementwise(self._potential, point.value.size), point.value))

    def tail(self, builder: JointBuilder, x: Any, side: int) -> Any:
        if side < 0:
            return self.distribution.cdf(x)
        return self.distribution.sf(x) if hasattr(self.distribution, "sf") else self.distribution.ccdf(x)


def _is_scipys(kind: Any) -> bool:
    return type(kind).__module__.startswith("scipy.stats")


def _arguments(frozen: Any) -> tuple[str, list[Array]]:
    """The name of one of SciPy's own frozen distributions, and its shapes, loc and scale. Otherwise no name."""
    family: Any = getattr(frozen, "dist", None)
    if not _is_scipys(family) or type(family).__name__ in ("rv_continuous", "rv_histogram"):
        return "", []
    keys = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0} | dict(zip(keys, frozen.args, strict=False)) | frozen.kwds
    return family.name, [np.asarray(given[key], float) for key in keys]


def as_gaussian(prior: Any) -> Gaussian | None:
    if isinstance(prior, Gaussian):
        return with_density(prior)
    kind = type(prior).__name__ if _is_scipys(prior) else ""
    if kind == "multivariate_normal_frozen":
        return Gaussian(prior.mean, covariance=prior.cov)
    if kind in ("Normal", "StandardNormal"):
        return Gaussian(prior.mean(), std=prior.standard_deviation())
    name, arguments = _arguments(prior)
    return with_density(Gaussian(arguments[0], std=arguments[1])) if name == "norm" else None


def _support(frozen: Any) -> list[Array]:
    if hasattr(frozen, "freeze"):
        raise WrongTypeError("it must be frozen with its arguments, as in scipy.stats.gamma(2, scale=3)")
    if hasattr(getattr(frozen, "dist", None), "pmf") or any(
        c.__name__ == "DiscreteDistribution" for c in type(frozen).__mro__
    ):
        raise InputError("it is discrete, and parameters are continuous")
    if not all(hasattr(frozen, method) for method in ("logpdf", "cdf", "support")):
        raise WrongTypeError(
            f"it must be a Gaussian or a frozen scipy.stats distribution of one variable, not {brief(frozen)}"
        )
    with np.errstate(all="ignore"):
        ends = list(np.broadcast_arrays(*(np.asarray(end, float) for end in frozen.support())))
    if not (ends[0] < ends[1]).all():
        raise InputError("its arguments are out of range, as a scale that is not positive would be")
    if ends[0].ndim > 1 or not ends[0].size:
        raise InputError(f"its arguments must be numbers or lists, not of shape {ends[0].shape}")
    return ends


def add_frozen(builder: JointBuilder, frozen: Any) -> Symbolic:
    """One parameter for each entry of the distribution's arguments."""
    ends, (name, arguments) = _support(frozen), _arguments(frozen)
    count = int(np.broadcast(*ends, *arguments).size)
    if any(np.isinf(end).any() and not np.isinf(end).all() for end in ends):
        if not name:
            raise InputError("only some of its entries are bounded; list them one by one")
        each = zip(*np.broadcast_arrays(*arguments), strict=True)
        return np.concatenate([add_frozen(builder, frozen.dist(*entry)) for entry in each])  # type: ignore[return-value]
    if name not in _STANDARD or (name == "t" and np.isinf(arguments[0]).any()):
        return add_parameter(builder, "u", _Called(frozen), count, (ends[0], ends[1]))
    *shapes, loc, scale = arguments
    return add_parameter(
        builder, "u", _STANDARD[name](*shapes), count, frozen.dist.support(*shapes), placed=(loc, scale)
    )
