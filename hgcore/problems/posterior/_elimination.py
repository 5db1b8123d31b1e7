"""Exact elimination of the coordinates that are Gaussian given the others.

It is the paper's linear-Gaussian reduction, done at every point. As a frame it leaves their modes in the vacuum.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from hgcore._checks import Array
from hgcore.models._joint import Joint
from hgcore.models._structure import linear_inputs, row_degrees, sparsity
from hgcore.problems.posterior._kernels import orthogonalize

# Up to this many eliminated coordinates, their sparsity is not worth finding.
_FEW = 4
_THRESHOLDS = 8


@dataclass(frozen=True, eq=False)
class Layout:
    """Which coordinates are eliminated, and how they share columns.

    Coordinates that meet in no residual, such as one for each row of data, have one colour and share one column, so
    the cost is linear in the rows. A coordinate that meets many others has a colour of its own, among the last.

    Attributes:
        linear: The eliminated coordinates.
        rows: The residuals that depend on them.
        colours: Each one's colour.
        owners: For each colour and each of those rows, the eliminated coordinate whose column has that entry, or -1.
        partners: For each eliminated coordinate and each colour, the one of that colour that it is coupled to, or -1.
    """

    linear: Array
    rows: Array
    colours: Array
    owners: Array
    partners: Array

    @property
    def width(self) -> int:
        return len(self.owners)

    def factorized(self, columns: Array) -> "Conditional":
        """From the colours' columns, then the residuals at zero, then any others. It leaves their remainders there."""
        factor = np.zeros((len(self.linear), len(columns), columns.shape[2]))
        if self.width:
            orthogonalize(columns, self.owners, self.colours, factor)
        return Conditional(self, factor)


@dataclass(frozen=True, eq=False)
class Conditional:
    """The Gaussian law of the eliminated coordinates at each of some points, which are the last axis."""

    layout: Layout
    factor: Array

    @cached_property
    def pivots(self) -> Array:
        return np.asarray(self.factor[np.arange(len(self.factor)), self.layout.colours])

    def _solved(self, right: Array) -> Array:
        """R⁻¹ times (coordinate, any, point), by back substitution."""
        layout, pivots = self.layout, self.pivots
        solved = np.zeros((len(right) + 1, *right.shape[1:]))
        for colour in reversed(range(layout.width)):
            own, later = np.flatnonzero(layout.colours == colour), slice(colour + 1, layout.width)
            known = np.einsum("jcp,jckp->jkp", self.factor[own, later], solved[layout.partners[own, later]])
            solved[own] = (right[own] - known) / pivots[own, None]
        return solved[:-1]

    @cached_property
    def mean(self) -> Array:
        return self._solved(-self.factor[:, self.layout.width, None])[:, 0]

    @cached_property
    def loadings(self) -> Array:
        """Coordinate j is its mean plus Σ_c loadings[j, c] ξ[partners[j, c]], for independent standard normal ξ."""
        units = np.eye(self.layout.width)[self.layout.colours]
        return self._solved(np.broadcast_to(units[:, :, None], (*units.shape, self.factor.shape[2])))


def _groups(pattern: csr_array, shared: Array) -> Array:
    """Numbers the sets of coordinates that meet in residuals, once the shared ones are set aside."""
    kept = pattern[:, np.flatnonzero(~shared)].astype(np.int64)
    return np.asarray(connected_components(kept.T @ kept, directed=False)[1])


def _shared(pattern: csr_array) -> Array:
    """The busiest coordinates, as many as leaves the fewest colours."""
    counts = np.bincount(pattern.indices, minlength=pattern.shape[1])
    thresholds = np.unique(counts)[::-1]
    # The counts fall most steeply where the shared coordinates end.
    steepest = np.argsort(thresholds[1:] / thresholds[:-1])[:_THRESHOLDS]
    best, fewest = np.ones(len(counts), bool), len(counts)
    for threshold in [*thresholds[steepest], thresholds[0] + 1]:
        shared = counts >= threshold
        if np.diff(pattern[:, np.flatnonzero(~shared)].indptr).max() + shared.sum() < fewest:
            colours = shared.sum() + np.bincount(_groups(pattern, shared)).max()
            if colours < fewest:
                best, fewest = shared, colours
    return best


def eliminated(joint: Joint) -> Array:
    """Marks a largest set of coordinates in which the residuals are affine and nothing else varies."""
    candidates = joint.is_plain
    if joint.calls.functions:
        arguments = joint.calls.arguments
        candidates = linear_inputs(arguments, candidates, np.ones(len(arguments.outputs), bool))
    # A bound that names a parameter makes the bounded one depend on it.
    bounded = joint.parameters.select(np.flatnonzero(~joint.is_plain))
    candidates = linear_inputs(bounded, candidates, np.ones(len(bounded.outputs), bool))
    is_rest = np.arange(len(joint.terms.outputs)) == len(joint.terms.outputs) - 1
    return linear_inputs(joint.terms, np.pad(candidates, (0, joint.terms.inputs - joint.size)), is_rest)[: joint.size]


def lay_out(joint: Joint, is_linear: Array, dense: bool = False) -> Layout:
    linear, marked = np.flatnonzero(is_linear), np.pad(is_linear, (0, joint.terms.inputs - joint.size))
    rows = np.flatnonzero(row_degrees(joint.terms, marked)[joint.terms.outputs])
    shared, groups, row_groups = np.ones(len(linear), bool), np.zeros(0, int), np.full(len(rows), -1)
    if len(linear) > _FEW and len(rows) and not dense:
        pattern = sparsity(joint.terms, marked)[rows]
        shared = _shared(pattern)
        if not shared.all():
            groups, entries = _groups(pattern, shared), pattern[:, np.flatnonzero(~shared)].tocoo()
            row_groups[entries.row] = groups[entries.col]
    sizes, order = np.bincount(groups), np.argsort(groups, kind="stable")
    local, colours = int(sizes.max(initial=0)), np.zeros(len(linear), np.int64)
    members = np.flatnonzero(~shared)
    colours[members[order]] = np.arange(len(order)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    colours[shared] = local + np.arange(shared.sum())
    # One line for each group, and a last one for rows and coordinates that are in none.
    table = np.full((len(sizes) + 1, local + shared.sum()), -1)
    table[:, local:], table[groups, colours[members]] = np.flatnonzero(shared), members
    own_groups = np.full(len(linear), -1)
    own_groups[members] = groups
    return Layout(linear, rows, colours, table[row_groups].T.copy(), table[own_groups])
