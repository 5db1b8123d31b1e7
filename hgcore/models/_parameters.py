"""A parameter with a prior and bounds, as an unbounded coordinate: a logarithm or a logit, with its Jacobian in V."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from scipy import special

from hgcore._checks import Array
from hgcore._errors import InputError
from hgcore.models._gaussian import Gaussian, log_normalizer, whitened
from hgcore.models._joint import JointBuilder
from hgcore.models._priors import Flat, LogUniform, Normal, Point, Prior
from hgcore.models._symbolic import Symbolic

# A vague prior spans hundreds of units of a logarithm. Searches start within this many of a plausible value.
_WIDEST_LOG = 2.5
_LEVELS = np.array([[1e-3], [0.16], [0.5], [0.84], [1 - 1e-3]])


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


def _placing(builder: JointBuilder, prior: Prior, interval: _Interval, count: int) -> tuple[Array, Array]:
    """The middle and the width of the prior in the unbounded coordinate, at typical values of earlier parameters."""
    plain = replace(prior, **{field.name: builder.typical(getattr(prior, field.name)) for field in fields(prior)})
    lower, upper = (None if end is None else builder.typical(end) for end in (interval.lower, interval.upper))
    is_bounded = lower is not None or upper is not None
    if isinstance(plain, Normal) and not is_bounded:
        return np.asarray(plain.mean), np.asarray(plain.std)
    if isinstance(prior, Flat | LogUniform):
        return np.zeros(()), np.full((), 1.7 if is_bounded else 1.0)
    typical, whole = (
        replace(interval, lower=lower, upper=upper),
        _mass(builder, plain, lower, upper) if is_bounded else 1,
    )
    low, high = np.full((2, len(_LEVELS), count), 7.0 if is_bounded else 700.0) * np.array([-1, 1])[:, None, None]
    for _ in range(56):
        middle = (low + high) / 2
        is_below = _mass(builder, plain, lower, typical.point(np.sinh(middle))[0].value) < _LEVELS * whole
        low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
    least, first, median, third, most = np.sinh(low)
    width = np.maximum((third - first) / 2, 1e-12 * np.abs(median) + 1e-150)
    is_vague = is_bounded & (width > _WIDEST_LOG)
    return np.where(is_vague, np.clip(0, least, most), median), np.where(is_vague, _WIDEST_LOG, width)


def add_parameter(
    builder: JointBuilder,
    name: str,
    prior: Prior,
    count: int | None = None,
    bounds: tuple[Any, Any] = (None, None),
    start: Any = None,
) -> Symbolic:
    """One parameter, or `count` of them. Numbers as bounds renormalize the prior; traced bounds only restrict.

    Args:
        start: Where searches begin, in place of the prior's middle.
    """
    lower, upper = _tighter(bounds[0], prior.support[0], np.maximum), _tighter(bounds[1], prior.support[1], np.minimum)
    fixed = [
        None if isinstance(end, Symbolic) or _is(end, own) else end
        for end, own in zip((lower, upper), prior.support, strict=True)
    ]
    is_closed = lower is not None and upper is not None
    is_traced = isinstance(lower, Symbolic) or isinstance(upper, Symbolic)
    if is_closed and not is_traced and not np.all(lower < upper):
        raise InputError("its lower bound must be below its upper bound, within the range of its distribution")
    interval = _Interval(lower, upper, isinstance(prior, LogUniform) and is_closed and not _is(lower, 0))
    is_improper = isinstance(prior, Flat | LogUniform) and (fixed[0] is None or fixed[1] is None)
    with np.errstate(all="ignore"):
        middle, width = _placing(builder, prior, interval, count or 1) if start is None else _started(interval, start)
        middle, width = np.nan_to_num(middle, nan=0), np.nan_to_num(width, nan=1)
        point, log_jacobian = interval.point(middle + width * builder.coordinates(count or 1))
        prior.add(builder, point)
        builder.add(-np.broadcast_to(log_jacobian + np.log(width), count or 1))
        if not is_improper and (fixed[0] is not None or fixed[1] is not None):
            mass = _mass(builder, prior, *fixed)
            if not isinstance(mass, Symbolic) and not np.all(mass > 0):
                raise InputError("its prior has no weight between its bounds")
            builder.add(np.broadcast_to(np.log(mass), count or 1))
    if is_improper or is_traced:
        builder.is_normalized = False
    is_proper = not is_improper or ((is_closed and not _is(lower, 0)) or (is_closed and isinstance(prior, Flat)))
    builder.name(name, point.value, is_plain=lower is None and upper is None, has_prior=is_proper)
    return point.value if count else point.value[0]  # type: ignore[no-any-return]


def _started(interval: _Interval, start: Any) -> tuple[Array, Array]:
    lower, upper = interval.lower, interval.upper
    if (lower is not None and np.any(start <= lower)) or (upper is not None and np.any(start >= upper)):
        raise InputError("its start must lie strictly between its bounds")
    above, below = 0.0 if lower is None else np.log(start - lower), 0.0 if upper is None else np.log(upper - start)
    return np.asarray(start if lower is None and upper is None else above - below), np.ones(())


def add_gaussian(builder: JointBuilder, name: str, prior: Gaussian) -> Symbolic:
    """Parameters with a joint Gaussian prior, which may be correlated."""
    standard = builder.coordinates(prior.size)
    builder.add_normal(whitened(prior, np.diag(prior.std)) @ standard, 1.0)
    builder.add(log_normalizer(prior) - np.log(prior.std).sum() - prior.size * math.log(2 * math.pi) / 2)
    parameters: Symbolic = prior.mean + prior.std * standard
    builder.name(name, parameters, is_plain=True, has_prior=True)
    return parameters
