"""A parameter with a prior and bounds, as an unbounded coordinate: a logarithm or a logit, with its Jacobian in V."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from hgcore._checks import Array
from hgcore._errors import InputError
from hgcore.models._gaussian import Gaussian, is_correlated, log_normalizer, whitened
from hgcore.models._joint import JointBuilder
from hgcore.models._priors import Cauchy, Flat, LogNormal, LogUniform, Normal, Point, Prior, StudentT
from hgcore.models._symbolic import Symbolic

# A vague prior spans hundreds of units of a logarithm. Searches start within this many of a plausible value.
_WIDEST_LOG = 2.5
_LEVELS = np.array([[1e-3], [0.16], [0.5], [0.84], [1 - 1e-3]])
# The families whose first two arguments shift and stretch a standard one.
_PLACED = (Normal, LogNormal, Cauchy, StudentT)


@dataclass(frozen=True)
class _Interval:
    """None is no bound. With `is_logarithmic` the logit is of the parameter's logarithm."""

    lower: Any
    upper: Any
    is_logarithmic: bool

    def point(self, w: Any) -> tuple[Point, Any]:
        """The parameter at the unbounded w, and the logarithm of its derivative."""
        lower, upper = self.lower, self.upper
        if lower is None and upper is None:
            return Point(w, None, None), 0.0
        if lower is None or upper is None:
            value = upper - np.exp(-w) if lower is None else lower + np.exp(w)
            return Point(value, w if _is(lower, 0) else np.log(value), None), -w if lower is None else w
        log_share, log_rest = special.log_expit(w), special.log_expit(-w)
        if self.is_logarithmic:
            log = np.log(lower) + np.log(upper / lower) * special.expit(w)
            return Point(np.exp(log), log, None), log + np.log(np.log(upper / lower)) + log_share + log_rest
        value, log_width = lower + (upper - lower) * special.expit(w), np.log(upper - lower)
        log = log_width + log_share if _is(lower, 0) else np.log(value)
        log_complement = log_width + log_rest if _is(upper, 1) else np.log1p(-value)
        return Point(value, log, log_complement), log_width + log_share + log_rest


def _is(bound: Any, value: float) -> bool:
    return bound is not None and not isinstance(bound, Symbolic) and bool(np.all(bound == value))


def _tighter(bound: Any, end: float, pick: Any) -> Any:
    if bound is None or (not isinstance(bound, Symbolic) and np.isinf(bound).all()):
        return None if math.isinf(end) else np.asarray(end)
    return bound if math.isinf(end) else pick(bound, end)


def _mass(builder: JointBuilder, prior: Prior, lower: Any, upper: Any) -> Any:
    """The prior's probability between bounds that are numbers, or None. It subtracts the smaller tails."""
    if lower is None or upper is None:
        return prior.tail(builder, upper, -1) if lower is None else prior.tail(builder, lower, 1)
    below, above = prior.tail(builder, lower, -1), prior.tail(builder, upper, 1)
    return np.where(below < above, prior.tail(builder, upper, -1) - below, prior.tail(builder, lower, 1) - above)


def _traced_arguments(prior: Prior) -> dict[str, Symbolic]:
    return {x.name: value for x in fields(prior) if isinstance(value := getattr(prior, x.name), Symbolic)}


def _placing(builder: JointBuilder, prior: Prior, interval: _Interval) -> tuple[Array, Array]:
    """The middle and the width of the prior in the unbounded coordinate, at typical values of earlier parameters."""
    plain = replace(prior, **{key: builder.typical(value) for key, value in _traced_arguments(prior).items()})
    lower, upper = (None if end is None else builder.typical(end) for end in (interval.lower, interval.upper))
    is_bounded = lower is not None or upper is not None
    if isinstance(plain, Normal) and not is_bounded:
        return np.asarray(plain.mean), np.asarray(plain.std)
    if isinstance(prior, Flat | LogUniform):
        return np.zeros(()), np.full((), 1.7 if is_bounded else 1.0)
    typical = replace(interval, lower=lower, upper=upper)
    whole = _mass(builder, plain, lower, upper) if is_bounded else 1
    # Bisection for the quantiles, in the inverse hyperbolic sine so that it spans every scale.
    high = np.full(_LEVELS.shape, 7.0 if is_bounded else 700.0)
    low = -high
    for _ in range(56):
        middle = (low + high) / 2
        is_below = _mass(builder, plain, lower, typical.point(np.sinh(middle))[0].value) < _LEVELS * whole
        low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
    least, first, median, third, most = np.sinh(low)
    width = np.maximum((third - first) / 2, 1e-12 * np.abs(median) + 1e-150)
    is_vague = is_bounded & (width > _WIDEST_LOG)
    return np.where(is_vague, np.clip(0, least, most), median), np.where(is_vague, _WIDEST_LOG, width)


def _log_mass(builder: JointBuilder, prior: Prior, lower: Any, upper: Any) -> Any:
    mass = _mass(builder, prior, lower, upper)
    if isinstance(mass, Symbolic):
        # Where the mass underflows, its logarithm would give the point an infinite density.
        return np.where(mass > 0, np.log(mass), math.inf)
    if not np.all(mass > 0):
        raise InputError("its prior has no weight between its bounds")
    return np.log(mass)


def _keep_positive(builder: JointBuilder, prior: Prior) -> None:
    for key, argument in _traced_arguments(prior).items():
        if key not in prior.signed:
            builder.add(np.where(argument > 0, 0.0, math.inf))


def add_parameter(
    builder: JointBuilder,
    name: str,
    prior: Prior,
    count: int | None = None,
    bounds: tuple[Any, Any] = (None, None),
    start: Any = None,
    placed: tuple[Any, Any] | None = None,
) -> Symbolic:
    """One parameter, or `count` of them. Numbers as bounds renormalize the prior; traced bounds only restrict.

    Args:
        start: Where searches begin, in place of the prior's middle.
        placed: A location and a scale. The prior and the bounds are then those of (parameter - location) / scale.
    """
    lower, upper = _tighter(bounds[0], prior.support[0], np.maximum), _tighter(bounds[1], prior.support[1], np.minimum)
    is_traced = isinstance(lower, Symbolic) or isinstance(upper, Symbolic)
    cuts = [
        None if isinstance(end, Symbolic) or _is(end, own) else end
        for end, own in zip((lower, upper), prior.support, strict=True)
    ]
    is_closed = lower is not None and upper is not None
    if is_closed and not is_traced and not np.all(lower < upper):
        raise InputError("its lower bound must be below its upper bound, within the range of its distribution")
    is_logarithmic = isinstance(prior, LogUniform) and is_closed and not _is(lower, 0)
    interval, size = _Interval(lower, upper, is_logarithmic), count or 1
    # These two families have a mass only between two bounds.
    needs_bounds = isinstance(prior, Flat | LogUniform)
    is_confined = is_closed if isinstance(prior, Flat) else is_logarithmic
    with np.errstate(all="ignore"):
        middle, width = _placing(builder, prior, interval) if start is None else _started(interval, start)
        middle, width = np.where(np.isfinite(middle), middle, 0), np.where((width > 0) & (width < math.inf), width, 1)
        point, log_jacobian = interval.point(middle + width * builder.coordinates(size))
        prior.add(builder, point)
        builder.add(-np.broadcast_to(log_jacobian + np.log(width), size))
        if needs_bounds and any(cut is None for cut in cuts):
            builder.is_normalized = False
        elif any(cut is not None for cut in cuts):
            builder.add(np.broadcast_to(_log_mass(builder, prior, *cuts), size))
    _keep_positive(builder, prior)
    if is_traced:
        builder.is_normalized = False
    value: Symbolic = point.value if placed is None else placed[0] + placed[1] * point.value
    builder.name(name, value, is_plain=lower is None and upper is None, has_prior=is_confined or not needs_bounds)
    return value if count else value[0]


def _started(interval: _Interval, start: Any) -> tuple[Array, Array]:
    lower, upper = interval.lower, interval.upper
    if (lower is not None and np.any(start <= lower)) or (upper is not None and np.any(start >= upper)):
        raise InputError("its start must lie strictly between its bounds")
    above, below = 0.0 if lower is None else np.log(start - lower), 0.0 if upper is None else np.log(upper - start)
    return np.asarray(start if lower is None and upper is None else above - below), np.ones(())


class Hint(NamedTuple):
    """A Gaussian that is roughly the likelihood of an effect. It changes the coordinate, and never the density."""

    center: Any = 0.0
    precision: Any = 0.0


def add_effect(builder: JointBuilder, name: str, prior: Prior, count: int | None, hint: Hint) -> Symbolic:
    """A parameter whose prior is one for which `has_unknown_scale` holds.

    Its coordinate is its standard score given that scale and the hint, so that it makes no funnel whether the prior
    or the data confine it (the partial non-centring of Papaspiliopoulos, Roberts and Sköld, 2007).
    """
    location, scale, *shapes = (getattr(prior, field.name) for field in fields(prior))
    is_logarithm, size = isinstance(prior, LogNormal), count or 1
    family: Callable[..., Prior] = Normal if is_logarithm else type(prior)
    gain = 1 + scale * scale * hint.precision
    score = scale * hint.precision * (hint.center - location) / gain + builder.coordinates(size) / gain**0.5
    family(np.zeros(()), np.ones(()), *shapes).add(builder, _Interval(None, None, False).point(score)[0])
    builder.add(np.broadcast_to(np.log(gain) / 2, size))
    _keep_positive(builder, prior)
    value: Symbolic = np.exp(location + scale * score) if is_logarithm else location + scale * score
    builder.name(name, value, is_plain=False, has_prior=True)
    return value if count else value[0]


def has_unknown_scale(prior: Prior) -> bool:
    return isinstance(prior, _PLACED) and isinstance(getattr(prior, fields(prior)[1].name), Symbolic)


def add_gaussian(builder: JointBuilder, name: str, prior: Gaussian) -> Symbolic:
    """Parameters with a joint Gaussian prior, which may be correlated."""
    standard = builder.coordinates(prior.size)
    if is_correlated(prior):
        builder.add_normal(whitened(prior, np.diag(prior.std)) @ standard, 1.0)
        builder.add(log_normalizer(prior) - np.log(prior.std).sum() - prior.size * math.log(2 * math.pi) / 2)
    else:
        builder.add_normal(standard, 1.0)
    parameters: Symbolic = prior.mean + prior.std * standard
    builder.name(name, parameters, is_plain=True, has_prior=True)
    return parameters
