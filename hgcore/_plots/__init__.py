"""Pictures of results. Matplotlib loads only when one is drawn."""

import math
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np

from hgcore._atomic import PathLike, atomic_write
from hgcore._checks import Array, file_path, listed, one_of, optional
from hgcore._display import printable
from hgcore._errors import InputError
from hgcore.problems._names import position_of
from hgcore.problems._result import Result
from hgcore.problems.dynamics._trajectory import Trajectory
from hgcore.problems.posterior._posterior import Posterior
from hgcore.problems.spectrum._spectrum import Spectrum

_VARIABLES = 4
_CURVES = 6
_ERROR_BARS = 12  # with more times than this the bars crowd, and a band is drawn
_TAIL = 2e-4  # the probability left off each end of an axis
# More draws give smoother contours, but each costs in proportion to the basis.
_DRAWS, _FEW_DRAWS, _LARGE_BASIS = 40_000, 8000, 3000
_BLUE, _RED = "#27629c", "#b3372c"


def picture_format(path: PathLike) -> str:
    optional("matplotlib", "plot")
    return one_of(file_path(path).suffix.lower()[1:] or "png", f"the picture format of {path}", ("png", "svg", "pdf"))


def plot(
    result: Result,
    path: PathLike | None = None,
    *,
    kind: str = "auto",
    variables: Sequence[str | int] | None = None,
) -> Any:
    """Draws a result and returns the Matplotlib figure; with a path (png, svg or pdf) it is saved too.

    Args:
        kind: "auto" gives a corner plot of a posterior, the moments and marginals of a trajectory, or the levels
            of a spectrum. "convergence" gives the error estimate against the cutoff.
        variables: Which to show; by default the first four.
    """
    if not isinstance(result, Posterior | Trajectory | Spectrum):
        raise InputError(f"plot takes the result of a solve, not {type(result).__name__}")
    suffix = None if path is None else picture_format(path)
    figure = optional("matplotlib.figure", "plot").Figure(layout="constrained")
    if one_of(kind, "kind", ("auto", "convergence")) == "convergence":
        _convergence(figure, result)
    elif isinstance(result, Spectrum):
        _levels(figure, result)
    else:
        chosen = _chosen(variables, result.names)
        if isinstance(result, Posterior):
            _corner(figure, result, chosen)
        else:
            _in_time(figure, result, chosen)
    if not result.converged:
        figure.suptitle(f"NOT CONVERGED: error estimate {result.error_estimate:.1e}", color=_RED)
    if path is not None:
        with atomic_write(path) as stream:
            figure.savefig(stream, format=suffix, dpi=130)
    return figure


def _chosen(variables: Sequence[str | int] | None, names: Sequence[str]) -> list[int]:
    if isinstance(variables, str) and variables in names:
        variables = [variables]
    if isinstance(variables, str):  # one letter for each, as in "xy"
        variables = list(variables)
    asked = [] if variables is None else listed(variables, "variables", "a list of names or positions")
    if not asked:
        return list(range(min(len(names), _VARIABLES)))
    return [position_of(x, names) for x in asked]


def _label(setter: Any, name: str) -> None:
    setter(printable(name)[:40], parse_math=False)


def _corner(figure: Any, posterior: Posterior, chosen: list[int]) -> None:
    count = len(chosen)
    figure.set_size_inches(max(4.5, 2.5 * count), max(3.2, 2.4 * count))
    grid = figure.subplots(count, count, squeeze=False, sharex="col")
    ranges = [posterior.quantile(j, [_TAIL, 1 - _TAIL]) for j in chosen]
    for row, j in enumerate(chosen):
        _marginal(grid[row, row], posterior, j, ranges[row])
        grid[-1, row].locator_params(axis="x", nbins=4)
        _label(grid[-1, row].set_xlabel, posterior.names[j])
        if row:
            _label(grid[row, 0].set_ylabel, posterior.names[j])
    if count == 1:
        return
    is_large = posterior.state.basis.dimension >= _LARGE_BASIS
    draws = joint_draws(posterior, chosen, _FEW_DRAWS if is_large else _DRAWS, seed=0)
    for column, row in combinations(range(count), 2):
        grid[column, row].set_visible(False)
        _contours(grid[row, column], draws[:, column], draws[:, row], [ranges[column], ranges[row]])
        grid[row, column].tick_params(labelleft=column == 0)
    figure.text(0.97, 0.9, "shaded: 50, 90 and 99 %", ha="right", fontsize=9, color="gray")


def _marginal(axes: Any, posterior: Posterior, j: int, limits: Array) -> None:
    x = np.linspace(limits[0], limits[1], 400)
    axes.fill_between(x, posterior.density(j, x), facecolor=_BLUE + "40", edgecolor=_BLUE)
    axes.set(yticks=[], xlim=limits, ylim=(0, None))
    decimals = 2 - math.floor(math.log10(posterior.std[j]))
    mean = round(float(posterior.mean[j]), decimals) + 0.0  # the sum turns -0 into 0
    axes.set_title(f"{mean:.12g} ± {posterior.std[j]:.3g}", fontsize=10)


def _contours(axes: Any, x: Array, y: Array, limits: list[Array]) -> None:
    """Shades the smallest regions that hold 99, 90 and 50 % of the draws."""
    from scipy.ndimage import gaussian_filter

    counts, *edges = np.histogram2d(x, y, 70, limits)
    smooth = gaussian_filter(counts.T, 1.0)
    ranked = np.sort(smooth.ravel())[::-1]
    levels = ranked[np.searchsorted(np.cumsum(ranked) / ranked.sum(), [0.99, 0.9, 0.5])]
    centers = [(edge[1:] + edge[:-1]) / 2 for edge in edges]
    shades = [_BLUE + opacity for opacity in ("30", "80", "e0")]
    axes.contourf(*centers, smooth, np.unique([*levels, 2 * ranked[0]]), colors=shades)


def _in_time(figure: Any, path: Trajectory, chosen: list[int]) -> None:
    figure.set_size_inches(9, 0.8 + 2.3 * len(chosen))
    grid = figure.subplots(len(chosen), 2, squeeze=False)
    sound = np.flatnonzero(np.isfinite(path.std).all(axis=1))
    evenly_spaced = np.linspace(0, len(sound) - 1, min(_CURVES, len(sound))).astype(int)
    shown = sound[np.unique(evenly_spaced)]
    colors = optional("matplotlib", "plot").colormaps["viridis"](np.linspace(0, 0.85, len(shown)))
    for (moments, densities), j in zip(grid, chosen, strict=True):
        mean, std = path.mean[:, j], path.std[:, j]
        if len(path.times) > _ERROR_BARS:
            moments.plot(path.times, mean, color=_BLUE)
            moments.fill_between(path.times, mean - std, mean + std, color=_BLUE + "30")
        else:
            moments.errorbar(path.times[sound], mean[sound], std[sound], fmt="o:", color=_BLUE, capsize=3)
        if not path.converged:
            moments.axvspan(path.valid_until, path.times[-1], color=_RED + "20")
        _label(moments.set_ylabel, f"{path.names[j][:25]}: mean ± std")
        for k, color in zip(shown, colors, strict=True):
            x = np.linspace((mean - 4 * std)[shown].min(), (mean + 4 * std)[shown].max(), 400)
            style = "-" if path.errors[k] <= path.tolerance else ":"
            densities.plot(x, path.density(j, path.times[k], x), style, color=color, label=f"t = {path.times[k]:.3g}")
        _label(densities.set_xlabel, path.names[j])
        densities.set_ylabel("density")
    grid[-1, 0].set_xlabel("time")
    if len(shown):
        grid[0, 1].legend(fontsize=8, frameon=False)


def _levels(figure: Any, spectrum: Spectrum) -> None:
    figure.set_size_inches(5, 3.6)
    axes, numbers = figure.subplots(), np.arange(len(spectrum.eigenvalues))
    axes.hlines(spectrum.eigenvalues, numbers - 0.4, numbers + 0.4, color=_BLUE, linewidth=2)
    axes.set(xlabel="level", ylabel="eigenvalue")
    axes.locator_params(axis="x", integer=True)


def _convergence(figure: Any, result: Result) -> None:
    figure.set_size_inches(5, 3.6)
    axes = figure.subplots()
    points = [(m, max(error, 1e-16)) for m, error in result.history if error < math.inf]
    axes.plot([m for m, _ in points], [error for _, error in points], "o-", color=_BLUE, label="error estimate")
    axes.axhline(result.tolerance, color="gray", linestyle="--", label="tolerance")
    axes.set(xlabel="cutoff m", yscale="log")
    axes.locator_params(axis="x", integer=True)
    axes.legend(frameon=False)
