"""The check that a transport G keeps exp(-V) as it is."""

import math
from collections.abc import Sequence

import numpy as np

from hgcore._checks import Array
from hgcore._errors import InputError
from hgcore.algebra._real import RealPolynomial
from hgcore.models._derivatives import jacobian
from hgcore.models._fields import degree_in_space, depends_on_time, polynomials_at
from hgcore.models._graph import Graph

_ROUNDING = 1e-11
_TRIALS = 200


def _polynomial_residual(potential: Graph, transport: Graph, names: Sequence[str]) -> str:
    [well], field = polynomials_at(potential, 0), polynomials_at(transport, 0)
    parts = [x for j, g in enumerate(field) for x in (g.derivative(j), -g * well.derivative(j))]
    sizes = RealPolynomial.sum(RealPolynomial({key: abs(x) for key, x in part.terms.items()}) for part in parts).terms
    terms = {key: x for key, x in RealPolynomial.sum(parts).terms.items() if abs(x) > _ROUNDING * sizes[key]}
    return RealPolynomial(terms).text(names)


def _sampled_residual(potential: Graph, transport: Graph, origin: Array) -> str:
    size, random = len(origin), np.random.default_rng(0)
    points = origin[:, None] + random.standard_normal((size, _TRIALS)) * np.geomspace(1e-2, 1e2, _TRIALS)
    inputs = np.vstack([points, random.exponential(size=_TRIALS)])
    slopes = jacobian(transport)(inputs).reshape(size, size + 1, -1)[np.arange(size), np.arange(size)]
    parts = np.vstack([slopes, -transport(inputs) * jacobian(potential)(inputs)[:size]])
    shares = np.nan_to_num(abs(parts.sum(axis=0)) / (abs(parts).sum(axis=0) + 1e-300))
    if shares.max() <= 1e3 * _ROUNDING:
        return ""
    worst = int(np.argmax(shares > shares.max() / 2))
    return f"{parts[:, worst].sum():.3g} at {points[:, worst].round(3).tolist()}"


def require_invariance(potential: Graph, transport: Graph, origin: Array, names: Sequence[str]) -> None:
    if all(degree_in_space(graph) < math.inf and not depends_on_time(graph) for graph in (potential, transport)):
        residual = _polynomial_residual(potential, transport, names)
    else:
        residual = _sampled_residual(potential, transport, origin)
    if residual:
        raise InputError(
            f"the transport does not preserve exp(-V): the residual div(G) - G·grad(V) is {residual}, "
            "not 0; state a general drift as an sde"
        )
