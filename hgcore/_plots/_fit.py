"""The data with the fitted curve, its band and the residuals."""

import math
from typing import Any

import numpy as np

from hgcore._errors import InputError
from hgcore._plots._style import BLUE, RED, label
from hgcore.problems.posterior._fit import Panel
from hgcore.problems.posterior._posterior import Posterior, law_and_fit

_COLUMNS, _MOST_PANELS = 3, 12
# With more data than these, error bars crowd; and points are drawn as pixels, which keeps a vector file small.
_ERROR_BARS, _VECTOR_POINTS = 150, 3000


def fit(figure: Any, posterior: Posterior) -> None:
    found = law_and_fit(posterior)[1]
    if found is None or not found.panels:
        raise InputError(
            "this result has no fit to draw: that takes data with a model and a distribution, "
            "and a result that release 0.1.0 saved must be solved again"
        )
    panels = found.panels[:_MOST_PANELS]
    columns = min(len(panels), _COLUMNS)
    rows = math.ceil(len(panels) / columns)
    figure.set_size_inches(1.5 + 4.5 * columns, 4.4 * rows)
    grid = figure.add_gridspec(2 * rows, columns, height_ratios=[3, 1] * rows)
    for k, panel in enumerate(panels):
        row, column = divmod(k, columns)
        above = figure.add_subplot(grid[2 * row, column])
        _panel(above, figure.add_subplot(grid[2 * row + 1, column], sharex=above), panel)
    figure.axes[0].legend(fontsize=8, frameon=False)
    if len(panels) < len(found.panels):
        figure.supxlabel(f"the first {len(panels)} of {len(found.panels)} observations", fontsize=9)


def _panel(above: Any, below: Any, panel: Panel) -> None:
    (x, model, low, high), count = panel.curve, len(panel.values)
    is_large, title = count > _VECTOR_POINTS, "model ± 2 std"
    dots = {"markersize": 1 if is_large else 3, "color": "0.25", "rasterized": is_large}
    if count <= _ERROR_BARS:
        above.errorbar(panel.places, panel.values, np.abs(panel.errors), fmt="o", elinewidth=0.6, label="data", **dots)
    else:
        above.plot(panel.places, panel.values, "o", label="data", **dots)
    if panel.abscissa != "row":
        above.plot(x, model, color=BLUE, zorder=3, label=title)
        above.fill_between(x, low, high, color=BLUE + "50", linewidth=0, zorder=2.5)
    elif count <= _ERROR_BARS:
        # Rows have no order, so no line joins them.
        above.errorbar(
            x,
            model,
            np.abs([model - low, high - model]),
            fmt="_",
            color=BLUE,
            ecolor=BLUE + "60",
            elinewidth=4,
            label=title,
        )
        below.locator_params(axis="x", integer=True, min_n_ticks=1)
    else:
        above.plot(x, model, "o", label="model", **dots | {"color": BLUE + "90"})
    above.tick_params(labelbottom=False)
    label(above.set_ylabel, panel.name)
    below.axhspan(-2, 2, color=BLUE + "18", linewidth=0)
    below.axhline(0, color=BLUE, linewidth=0.8)
    below.plot(panel.places, panel.residuals, "o", **dots)
    far = np.abs(panel.residuals) > max(3, math.sqrt(2 * math.log(20 * count)))
    below.plot(panel.places[far], panel.residuals[far], "o", **dots | {"color": RED})
    below.set_ylabel("residual / std")
    label(below.set_xlabel, panel.abscissa)
