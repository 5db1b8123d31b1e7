"""The corner plot: each marginal density, and the contours of each pair."""

import math
from itertools import combinations
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter

from hgcore._checks import Array
from hgcore._plots._style import BLUE, label
from hgcore.problems._marginal import weighted_quantiles
from hgcore.problems.posterior._posterior import Posterior, law_and_fit

# An axis leaves this probability off each end, but reaches at most so many times the 5-95% range beyond that range.
_TAIL, _REACH = 2e-4, 1.5
_POINTS, _BINS, _MARGIN = 1 << 18, 240, 24
# The kernel's width in spreads of a mode: its least, and its factor on the inverse fourth root of the points.
_NARROWEST, _WIDTH = 0.16, 2.0
# Below this share of the peak, the kernel is this much wider.
_THIN, _WIDER = 0.06, 2.5
# A pair is straightened before it is binned when that leaves less than this share of the spread.
_RIDGE = 0.6


def _limits(posterior: Posterior, j: int) -> Array:
    least, low, high, most = posterior.quantile(j, [_TAIL, 0.05, 0.95, 1 - _TAIL])
    ends = np.array([max(least, low - _REACH * (high - low)), min(most, high + _REACH * (high - low))])
    return np.asarray(ends + 4 * np.spacing(np.abs(ends)) * [-1, 1])


def corner(figure: Any, posterior: Posterior, chosen: list[int]) -> None:
    count, law = len(chosen), law_and_fit(posterior)[0]
    figure.set_size_inches(max(4.5, 2.5 * count), max(3.2, 2.4 * count))
    grid = figure.subplots(count, count, squeeze=False, sharex="col")
    ranges = [_limits(posterior, j) for j in chosen]
    for row, j in enumerate(chosen):
        _marginal(grid[row, row], posterior, j, ranges[row])
        grid[-1, row].locator_params(axis="x", nbins=4)
        label(grid[-1, row].set_xlabel, posterior.names[j])
        if row:
            label(grid[row, 0].set_ylabel, posterior.names[j])
    if count == 1:
        return
    forms = law.forms(law.units(chosen))
    pieces = [[np.hstack(x) for x in zip(*law.scatter(forms, _POINTS, [piece]), strict=True)] for piece in law.pieces]
    for column, row in combinations(range(count), 2):
        grid[column, row].set_visible(False)
        # Where both are certain at a node, only the nodes are there to be smoothed.
        is_spread = law.hidden and law.given(law.rule.points[:, :1], forms.slopes[[column, row]])[1].any(axis=2).all()
        is_spread = is_spread or forms.noise[[column, row]].any(axis=1).all()
        nodes = _POINTS / 16 if is_spread else 1 / sum(float(own @ own) for _, own in law.pieces)
        pairs = [(points[column], points[row], weights) for points, weights in pieces]
        _contours(
            grid[row, column], pairs, ranges[column], ranges[row], [law.bounds(chosen[k]) for k in (column, row)], nodes
        )
        grid[row, column].set(xlim=ranges[column], ylim=ranges[row])
        grid[row, column].tick_params(labelleft=column == 0)
    figure.text(0.97, 0.9, "shaded: 50, 90 and 99 %", ha="right", fontsize=9, color="gray")


def _marginal(axes: Any, posterior: Posterior, j: int, limits: Array) -> None:
    # The quantiles find modes that are narrower than the even grid.
    x = np.concatenate([np.linspace(limits[0], limits[1], 300), posterior.quantile(j, (np.arange(24) + 0.5) / 24)])
    x = np.sort(x)
    axes.fill_between(x, posterior.density(j, x), facecolor=BLUE + "40", edgecolor=BLUE)
    axes.set(yticks=[], xlim=limits, ylim=(0, None))
    if not 0 < posterior.std[j] < math.inf:
        axes.set_title(f"median {posterior.quantile(j, 0.5):.4g}", fontsize=10)
        return
    decimals = 2 - math.floor(math.log10(posterior.std[j]))
    mean = round(float(posterior.mean[j]), decimals) + 0.0  # the sum turns -0 into 0
    axes.set_title(f"{mean:.12g} ± {posterior.std[j]:.3g}", fontsize=10)


def _spread(values: Array, weights: Array) -> float:
    stride = 1 + len(values) // 10_000 * 2
    return float(np.ptp(weighted_quantiles(values[::stride], weights[::stride], [0.16, 0.84]))) / 2


def _ridge(x: Array, y: Array, weights: Array) -> Array:
    """The cubic that y follows, if it follows one closely; otherwise zero."""
    inside = np.flatnonzero((np.abs(x - 0.5) <= 0.5) & (np.abs(y - 0.5) <= 0.5))
    x, y, weights = (part[inside[:: 1 + len(inside) // 20_000 * 2]] for part in (x, y, weights))
    if len(x) < 16:
        return np.zeros(4)
    cubic = np.linalg.lstsq(np.vander(x, 4) * np.sqrt(weights)[:, None], y * np.sqrt(weights))[0]
    return cubic if _spread(y - np.polyval(cubic, x), weights) < _RIDGE * _spread(y, weights) else np.zeros(4)


def _binned(x: Array, y: Array, weights: Array, margin: int) -> Array:
    """Shares each point of the unit square, or of its margin, between the four nearest bins."""
    size, (column, right), (row, up) = _BINS + 2 * margin, *(np.divmod(t * (_BINS - 1) + margin, 1) for t in (x, y))
    inside = (np.minimum(column, row) >= 0) & (np.maximum(column, row) < size - 1)
    places, right, up = (row * size + column)[inside].astype(int), right[inside], up[inside]
    corners = {0: (1 - right) * (1 - up), 1: right * (1 - up), size: (1 - right) * up, size + 1: right * up}
    counts = [np.bincount(places + shift, weights[inside] * share, size**2) for shift, share in corners.items()]
    return np.asarray(np.sum(counts, axis=0).reshape(size, size))


def _smoothed(x: Array, y: Array, weights: Array, width: float, allowed: Array) -> Array:
    """Within the allowed bins. Where the weight is thin, so are the points, and a wider kernel takes over."""
    sigma = np.clip(width * _BINS * np.array([_spread(y, weights), _spread(x, weights)]), 1.2, _MARGIN / 2)
    counts, estimates = _binned(x, y, weights, _MARGIN), []
    for own in (sigma, _WIDER * sigma):
        share = np.maximum(gaussian_filter(allowed, own), 0.05)
        first = gaussian_filter(counts, own) / share
        # A second pass on what the first missed undoes its broadening (Jones, Linton and Nielsen 1995).
        estimates.append(first * gaussian_filter(counts / np.maximum(first, 1e-300), own) / share)
    narrow, wide = estimates
    trust = wide**2 / (wide**2 + (_THIN * wide.max()) ** 2 + 1e-300)
    blend = trust * narrow + (1 - trust) * wide
    return np.asarray(blend * counts.sum() / max((blend * allowed).sum(), 1e-300))


def _contours(
    axes: Any, pieces: list[tuple[Array, Array, Array]], across: Array, along: Array, bounds: list[Array], nodes: float
) -> None:
    """Shades the smallest regions that hold 99, 90 and 50 % of the weight."""
    pieces = [((x - across[0]) / np.ptp(across), (y - along[0]) / np.ptp(along), w) for x, y, w in pieces]
    x, y, weights = (np.concatenate(arrays) for arrays in zip(*pieces, strict=True))
    cubic, low, height = _ridge(x, y, weights), 0.0, 1.0
    if cubic.any():
        shown = (np.abs(x - 0.5) <= 0.5) & (np.abs(y - 0.5) <= 0.5)
        low, high = weighted_quantiles((y - np.polyval(cubic, x))[shown], weights[shown], [_TAIL, 1 - _TAIL])
        height = max(high - low, 1e-9)
    width = max(_NARROWEST, _WIDTH * nodes**-0.25)
    x, y = np.meshgrid(*[(np.arange(_BINS + 2 * _MARGIN) - _MARGIN) / (_BINS - 1)] * 2)
    x, y = across[0] + np.ptp(across) * x, along[0] + np.ptp(along) * (np.polyval(cubic, x) + low + height * y)
    allowed = 1.0 * ((x >= bounds[0][0]) & (x <= bounds[0][1]) & (y >= bounds[1][0]) & (y <= bounds[1][1]))
    parts = [_smoothed(u, (v - np.polyval(cubic, u) - low) / height, w, width, allowed) for u, v, w in pieces]
    smooth = np.sum(parts, axis=0)
    ranked = np.sort((smooth * allowed).ravel())[::-1]
    levels = ranked[np.searchsorted(np.cumsum(ranked), np.minimum([0.99, 0.9, 0.5], 0.995 * ranked.sum()))]
    if ranked[0] > 0:
        shades = [BLUE + opacity for opacity in ("30", "80", "e0")]
        axes.contourf(x, y, smooth, np.unique([*levels, 2 * smooth.max()]), colors=shades)
        # A ridge may be thinner than a pixel.
        axes.contour(x, y, smooth, levels[-1:], colors=BLUE, linewidths=0.6)
