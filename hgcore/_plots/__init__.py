"""Pictures of results. Matplotlib loads only when one is drawn."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from hgcore._atomic import PathLike, atomic_write
from hgcore._checks import file_path, listed, one_of, optional
from hgcore._errors import InputError
from hgcore._plots._corner import corner
from hgcore._plots._fit import fit
from hgcore._plots._style import BLUE, RED, label
from hgcore.problems._names import position_of
from hgcore.problems._result import Result
from hgcore.problems.dynamics._trajectory import Trajectory
from hgcore.problems.posterior._posterior import Posterior, is_by_quadrature
from hgcore.problems.spectrum._spectrum import Spectrum

_VARIABLES = 4
_CURVES = 6
_ERROR_BARS = 12  # with more times than this the bars crowd, and a band is drawn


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
            of a spectrum. "convergence" gives the error estimate against the cutoff, or against the nodes of a
            quadrature. "fit" gives the data with the fitted curve, its band and the residuals.
        variables: Which to show; by default the first four.
    """
    if not isinstance(result, Posterior | Trajectory | Spectrum):
        raise InputError(f"plot takes the result of a solve, not {type(result).__name__}")
    suffix = None if path is None else picture_format(path)
    figure = optional("matplotlib.figure", "plot").Figure(layout="constrained")
    if one_of(kind, "kind", ("auto", "convergence", "fit")) == "convergence":
        _convergence(figure, result)
    elif kind == "fit":
        if not isinstance(result, Posterior):
            raise InputError(f"only a posterior has a fit to draw, not a {type(result).__name__}")
        fit(figure, result)
    elif isinstance(result, Spectrum):
        _levels(figure, result)
    else:
        chosen = _chosen(variables, result.names)
        if isinstance(result, Posterior):
            with np.errstate(all="ignore"):
                corner(figure, result, chosen)
        else:
            _in_time(figure, result, chosen)
    if not result.converged:
        figure.suptitle(f"NOT CONVERGED: error estimate {result.error_estimate:.1e}", color=RED)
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


def _in_time(figure: Any, path: Trajectory, chosen: list[int]) -> None:
    figure.set_size_inches(9, 0.8 + 2.3 * len(chosen))
    grid = figure.subplots(len(chosen), 2, squeeze=False)
    sound = np.flatnonzero(np.logical_and.accumulate(np.isfinite(path.std).all(axis=1)))
    evenly_spaced = np.linspace(0, len(sound) - 1, min(_CURVES, len(sound))).astype(int)
    shown = sound[np.unique(evenly_spaced)]
    colors = optional("matplotlib", "plot").colormaps["viridis"](np.linspace(0, 0.85, len(shown)))
    for (moments, densities), j in zip(grid, chosen, strict=True):
        mean, std = path.mean[:, j], path.std[:, j]
        if len(path.times) > _ERROR_BARS:
            moments.plot(path.times, mean, color=BLUE)
            moments.fill_between(path.times, mean - std, mean + std, color=BLUE + "30")
        else:
            moments.errorbar(path.times[sound], mean[sound], std[sound], fmt="o:", color=BLUE, capsize=3)
        if not path.converged:
            moments.axvspan(path.valid_until, path.times[-1], color=RED + "20")
        label(moments.set_ylabel, f"{path.names[j][:25]}: mean ± std")
        for k, color in zip(shown, colors, strict=True):
            style = "-" if path.errors[k] <= path.tolerance else ":"
            options = {"linestyle": style, "color": color, "label": f"t = {path.times[k]:.3g}"}
            if not std[k]:
                densities.axvline(mean[k], **options)
                continue
            # A narrow density may have moved far, so it gets points of its own.
            whole = np.linspace((mean - 4 * std)[shown].min(), (mean + 4 * std)[shown].max(), 400)
            x = np.union1d(whole, mean[k] + std[k] * np.linspace(-4, 4, 200))
            densities.plot(x, path.density(j, path.times[k], x), **options)
        label(densities.set_xlabel, path.names[j])
        densities.set_ylabel("density")
    grid[-1, 0].set_xlabel("time")
    if len(shown):
        grid[0, 1].legend(fontsize=8, frameon=False)


def _levels(figure: Any, spectrum: Spectrum) -> None:
    figure.set_size_inches(5, 3.6)
    axes, numbers = figure.subplots(), np.arange(len(spectrum.eigenvalues))
    axes.hlines(spectrum.eigenvalues, numbers - 0.4, numbers + 0.4, color=BLUE, linewidth=2)
    axes.set(xlabel="level", ylabel="eigenvalue")
    axes.locator_params(axis="x", integer=True)


def _convergence(figure: Any, result: Result) -> None:
    figure.set_size_inches(5, 3.6)
    axes = figure.subplots()
    points = [(m, max(error, 1e-16)) for m, error in result.history if error < math.inf]
    axes.plot([m for m, _ in points], [error for _, error in points], "o-", color=BLUE, label="error estimate")
    axes.axhline(result.tolerance, color="gray", linestyle="--", label="tolerance")
    if isinstance(result, Posterior) and is_by_quadrature(result):
        axes.set(xlabel="nodes", xscale="log", yscale="log")
    else:
        axes.set(xlabel="cutoff m", yscale="log")
        axes.locator_params(axis="x", integer=True)
    axes.legend(frameon=False)
