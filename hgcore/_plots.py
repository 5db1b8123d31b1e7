"""Pictures of results. Matplotlib loads only when one is drawn."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from hgcore._atomic import PathLike, atomic_write
from hgcore._checks import file_path, listed, one_of, optional
from hgcore._display import printable
from hgcore._errors import InputError
from hgcore.problems._names import position_of
from hgcore.problems._result import Result
from hgcore.problems.dynamics._trajectory import Trajectory
from hgcore.problems.inverse._posterior import Posterior
from hgcore.problems.spectrum._spectrum import Spectrum

_VARIABLES = 4
_CURVES = 6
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
    return [position_of(x, names) for x in asked or range(min(len(names), _VARIABLES))]


def _label(setter: Any, name: str) -> None:
    setter(printable(name)[:40], parse_math=False)


def _corner(figure: Any, posterior: Posterior, chosen: list[int]) -> None:
    from scipy.ndimage import gaussian_filter

    count = len(chosen)
    figure.set_size_inches(max(4.5, 2.5 * count), max(3.2, 2.4 * count))
    grid = figure.subplots(count, count, squeeze=False, sharex="col")
    draws = (
        posterior._draw(40_000 if posterior.state.basis.dimension < 3000 else 8000, 0, chosen) if count > 1 else None
    )
    ranges = [posterior.quantile(j, [2e-4, 1 - 2e-4]) for j in chosen]
    for row, j in enumerate(chosen):
        x = np.linspace(ranges[row][0], ranges[row][1], 400)
        grid[row, row].fill_between(x, posterior.density(j, x), facecolor=_BLUE + "40", edgecolor=_BLUE)
        grid[row, row].set(yticks=[], xlim=ranges[row], ylim=(0, None))
        mean = round(float(posterior.mean[j]), 2 - math.floor(math.log10(posterior.std[j]))) + 0.0
        grid[row, row].set_title(f"{mean:.12g} ± {posterior.std[j]:.3g}", fontsize=10)
        grid[-1, row].locator_params(axis="x", nbins=4)
        _label(grid[-1, row].set_xlabel, posterior.names[j])
        for column in range(row if draws is not None else 0):
            assert draws is not None
            grid[column, row].set_visible(False)
            counts, *edges = np.histogram2d(draws[:, column], draws[:, row], 70, [ranges[column], ranges[row]])
            smooth = gaussian_filter(counts.T, 1.0)
            ranked = np.sort(smooth.ravel())[::-1]
            levels = ranked[np.searchsorted(np.cumsum(ranked) / ranked.sum(), [0.99, 0.9, 0.5])]
            centers = [(edge[1:] + edge[:-1]) / 2 for edge in edges]
            shades = [_BLUE + opacity for opacity in ("30", "80", "e0")]
            grid[row, column].contourf(*centers, smooth, np.unique([*levels, 2 * ranked[0]]), colors=shades)
            grid[row, column].tick_params(labelleft=not column)
        if row:
            _label(grid[row, 0].set_ylabel, posterior.names[j])
    if count > 1:
        figure.text(0.97, 0.9, "shaded: 50, 90 and 99 %", ha="right", fontsize=9, color="gray")


def _in_time(figure: Any, path: Trajectory, chosen: list[int]) -> None:
    figure.set_size_inches(9, 0.8 + 2.3 * len(chosen))
    grid = figure.subplots(len(chosen), 2, squeeze=False)
    sound = np.flatnonzero(np.isfinite(path.std).all(axis=1))
    shown = sound[np.unique(np.linspace(0, len(sound) - 1, min(_CURVES, len(sound))).astype(int))]
    colors = optional("matplotlib", "plot").colormaps["viridis"](np.linspace(0, 0.85, len(shown)))
    for (moments, densities), j in zip(grid, chosen, strict=True):
        mean, std = path.mean[:, j], path.std[:, j]
        if len(path.times) > 12:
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
    axes, points = (
        figure.subplots(),
        [(m, max(error, 1e-16)) for m, error in result.history if error < math.inf],
    )
    axes.plot([m for m, _ in points], [error for _, error in points], "o-", color=_BLUE, label="error estimate")
    axes.axhline(result.tolerance, color="gray", linestyle="--", label="tolerance")
    axes.set(xlabel="cutoff m", yscale="log")
    axes.locator_params(axis="x", integer=True)
    axes.legend(frameon=False)
