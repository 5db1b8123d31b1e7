"""From quasi-moments to a Hermite state. The series may be only asymptotic, so it is cut at its smallest terms."""

import math

import numpy as np

from hgcore._checks import Array
from hgcore.frames._affine import AffineFrame
from hgcore.hermite._basis import HermiteBasis
from hgcore.hermite._state import HermiteState
from hgcore.problems.dynamics._snapshots import AffineSnapshot, GaussianSnapshot, Snapshot
from hgcore.problems.dynamics.moving._hierarchy import Hierarchy
from hgcore.problems.dynamics.moving._ladders import Ladders

# A correlation matrix with an eigenvalue below this has no frame in floating point.
_THINNEST = 1e-12
# Larger terms of the joint series would cost the marginals their digits.
_LARGEST = 1e4
# The most states of a snapshot.
_MOST_STATES = 60_000


def marginal_series(hierarchy: Hierarchy, state: Array) -> Array:
    """The Hermite coefficients of each variable's own density: (degree, variable)."""
    ladders, std = hierarchy.ladders, np.sqrt(abs(hierarchy.variances(state)))
    normalized = hierarchy.series(state) / np.maximum(ladders.scales(std), 1e-300)
    places = [np.zeros(hierarchy.size, int)]
    for _ in range(ladders.cutoff):
        places.append(ladders.up[np.arange(hierarchy.size), places[-1]])
    return np.asarray(normalized[np.array(places)])


def _omitted(terms: Array) -> Array:
    """For each cutoff, the size of the next two degrees; at the end, of the last two."""
    pairs = np.maximum(terms[:-1], terms[1:])
    return np.concatenate([pairs[1:], pairs[-1:], pairs[-1:]]) if len(terms) > 3 else np.ones(len(terms))


def density(hierarchy: Hierarchy, state: Array, mean: Array, covariance: Array) -> tuple[Snapshot, float, float]:
    """The snapshot with these moments, and signs of the errors of its marginals and of its joint density."""
    own = _omitted(np.nan_to_num(abs(marginal_series(hierarchy, state)), nan=math.inf).max(axis=1))
    std = np.sqrt(abs(covariance.diagonal()))
    if not std.all() or np.linalg.eigvalsh(covariance / np.outer(std, std))[0] < _THINNEST:
        return GaussianSnapshot(mean, covariance, False), float(own[2]), 0.0
    root = std[:, None] * np.linalg.cholesky(covariance / np.outer(std, std))
    ladders = hierarchy.ladders
    top = max(d for d in range(ladders.cutoff + 1) if d <= 2 or ladders.count(d) <= _MOST_STATES)
    ladders = ladders if top == ladders.cutoff else Ladders(hierarchy.size, top)
    whitening = np.linalg.inv(root / hierarchy.unit[:, None])
    series = ladders.substituted(hierarchy.series(state)[: ladders.dimension], whitening) / ladders.root_factorials
    terms = np.array([np.linalg.norm(series[level]) for level in ladders.levels])
    usable = int((terms <= _LARGEST).cumprod().sum()) - 1
    cutoff = usable - int(own[2 : usable + 1][::-1].argmin())
    kept = HermiteState(HermiteBasis(hierarchy.size, cutoff), series[: ladders.count(cutoff)])
    snapshot = AffineSnapshot(AffineFrame("weighted", mean, math.sqrt(2) * root), kept)
    return snapshot, float(own[cutoff]), float(np.nan_to_num(_omitted(terms)[cutoff], nan=1))
