"""The density that the solver integrates: exp(-W) over the coordinates that could not be eliminated."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hgcore._checks import Array, require_memory
from hgcore.models._derivatives import with_derivatives
from hgcore.models._graph import Graph
from hgcore.models._joint import Joint
from hgcore.models._recording import BlackBox
from hgcore.models._symbolic import variables
from hgcore.models._tape import Tape
from hgcore.problems.posterior._compression import compressed
from hgcore.problems.posterior._elimination import Conditional, Layout, eliminated, lay_out
from hgcore.solvers._spreading import Work, mapped

# A chunk of points should stay in the processor's cache, yet outweigh the Python around it.
_CHUNK_ENTRIES = 1 << 17
_LEAST_CHUNK, _LARGEST_CHUNK = 16, 4096
# A costly model's chunks are shorter, so that a cluster can share them out. They are the same without one.
_CHUNK_SECONDS = 0.05
# A few points that take longer than this are still cut in two, for two threads.
_HALVED_SECONDS = 2e-3
_GRAM_SCHMIDT_SECONDS = 3e-10
_POINT_SECONDS = 3e-7
_ELIMINATED_SECONDS = 2e-8
# An unbounded coordinate this far out may round its parameter onto the bound.
_AT_BOUND = 15
_ROUNDING = 1e-15


def _columns(design: Graph, layout: Layout, inputs: Array) -> tuple[Array, Array]:
    table = design(inputs)
    return table[:-1].reshape(layout.width + 1, len(layout.rows), inputs.shape[1]), table[-1]


class Values(NamedTuple):
    """At each point: W, and the mean and variance of the user's parameters given that point."""

    potential: Array
    mean: Array
    variance: Array


class Taming(NamedTuple):
    """Parameters with no variance, by which no rule could be judged. Their arcsinh stands in for them."""

    rows: Array
    middle: Array
    unit: Array

    def apply(self, values: Values) -> None:
        offsets = (values.mean[self.rows] - self.middle) / self.unit
        values.mean[self.rows] = np.arcsinh(offsets)
        values.variance[self.rows] = np.log1p(values.variance[self.rows] / self.unit**2 / (1 + offsets**2))


class Slopes(NamedTuple):
    """At each point, which is the first axis: the gradient of W, and Gauss-Newton's part of its Hessian."""

    gradient: Array
    hessian: Array


@dataclass(frozen=True, eq=False)
class Target:
    """Points are columns, with a row for each free coordinate. W is infinite where the model is undefined."""

    joint: Joint
    layout: Layout
    taming: Taming | None = field(default=None, kw_only=True)

    @staticmethod
    def of(joint: Joint, *, eliminate: bool = True, dense: bool = False) -> "Target":
        is_linear = eliminated(joint) if eliminate else np.zeros(joint.size, bool)
        return Target(joint, lay_out(joint, is_linear, dense))

    @cached_property
    def free(self) -> Array:
        return np.setdiff1d(np.arange(self.joint.size), self.layout.linear)

    @property
    def size(self) -> int:
        return len(self.free)

    @cached_property
    def cost(self) -> float:
        """Roughly the seconds that one more point takes."""
        return self._cost(*self._compressed)

    @cached_property
    def whole_cost(self) -> float:
        """The same with every row of the data, as the slopes need them."""
        return self._cost(self._design, self.layout)

    def _cost(self, design: Graph, layout: Layout) -> float:
        elimination = _GRAM_SCHMIDT_SECONDS * len(layout.rows) * (layout.width + 2) ** 2
        elimination += _ELIMINATED_SECONDS * len(layout.linear) * layout.width
        return design.cost + elimination + self.joint.calls.cost + _POINT_SECONDS

    @cached_property
    def scales(self) -> Array:
        """The change of each eliminated parameter per unit of its coordinate."""
        tape, directions = Tape(), np.full(self.joint.size, -1)
        directions[self.layout.linear] = 0
        slopes = with_derivatives(self.joint.parameters, variables(tape, self.joint.size), directions)[1]
        return tape.graph(slopes.rows[self.layout.linear]).at(np.zeros(self.joint.size))

    def coordinates(self, points: Array, linear: Array | float = 0.0) -> Array:
        """All the joint density's coordinates."""
        whole = np.empty((self.joint.size, points.shape[1]))
        whole[self.free], whole[self.layout.linear] = points, linear
        return whole

    @cached_property
    def _design(self) -> Graph:
        """To the colours' columns and the residuals at zero, row by row, and last the part of V that is left."""
        layout, terms, tape = self.layout, self.joint.terms, Tape()
        inputs, directions = variables(tape, terms.inputs), np.full(terms.inputs, -1)
        directions[layout.linear] = layout.colours
        values, slopes = with_derivatives(terms, inputs, directions)
        others = values[np.setdiff1d(np.arange(len(values) - 1), layout.rows)]
        constant = len(layout.linear) * math.log(2 * math.pi) / 2
        rest = values[-1] + np.sum(others * others) / 2 - constant
        return tape.graph(np.concatenate([slopes.rows[layout.rows].T.ravel(), values.rows[layout.rows], [rest.rows]]))

    @cached_property
    def _compressed(self) -> tuple[Graph, Layout]:
        return compressed(self._design, self.layout)

    def _eliminating(self, work: Work, points: Array) -> list[Array]:
        return self.in_chunks(work, points, spared=len(self.layout.rows) - len(self._compressed[1].rows))

    def in_chunks(self, work: Work, points: Array, columns: int = 1, spared: int = 0) -> list[Array]:
        """Joins the arrays that `work` gives for parts of the points, along their last axis.

        For each point it holds so many `columns` of all the residuals but the `spared` ones.
        """
        entries = (self.layout.width + columns) * (len(self.joint.terms.outputs) - spared + len(self.layout.linear))
        size = int(np.clip(_CHUNK_ENTRIES // entries // 16 * 16, _LEAST_CHUNK, _LARGEST_CHUNK))
        external = self.joint.calls.cost * columns
        if external * size > _CHUNK_SECONDS:
            size = math.ceil(_CHUNK_SECONDS / external)
        if self.cost * points.shape[1] > _HALVED_SECONDS:
            size = min(size, math.ceil(points.shape[1] / 2))
        require_memory(100 * entries * _LEAST_CHUNK, "the model's residuals are too many", "use fewer rows of data")
        chunks = [points[:, first : first + size] for first in range(0, max(points.shape[1], 1), size)]

        def quietly(chunk: Array) -> tuple[Array, ...]:
            with np.errstate(all="ignore"):
                return work(chunk)

        # A user's function need not be safe in threads.
        is_safe = not any(isinstance(function, BlackBox) for function in self.joint.calls.functions)
        parts = mapped(quietly, chunks, self, self.cost * columns * points.shape[1], is_thread_safe=is_safe)
        return [np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)]

    def eliminate(self, points: Array) -> tuple[Array, Conditional]:
        """W, and the law of the eliminated coordinates, for one chunk of points."""
        design, layout = self._compressed
        columns, rest = _columns(design, layout, self.joint.calls.completed(self.coordinates(points)))
        # Where huge residuals cancel, rounding must count against a point, or it would make modes of its own.
        rest = rest + _ROUNDING**2 * np.einsum("rp,rp->p", columns[-1], columns[-1])
        law = layout.factorized(columns)
        potential = rest + np.einsum("rp,rp->p", columns[-1], columns[-1]) / 2 + np.log(law.pivots).sum(axis=0)
        is_void = np.isnan(potential)
        if (is_pole := potential == -math.inf).any():
            # A parameter that rounds onto its bound, where the density has a pole, stands for no volume at all.
            is_void |= is_pole & (np.abs(points[~self.joint.is_plain[self.free]]) > _AT_BOUND).any(axis=0)
        return np.where(is_void, math.inf, potential), law

    def potential(self, points: Array) -> Array:
        return self._eliminating(lambda chunk: self.eliminate(chunk)[:1], points)[0]

    def values(self, points: Array) -> Values:
        values = self.untamed_values(points)
        if self.taming is not None:
            self.taming.apply(values)
        return values

    def untamed_values(self, points: Array) -> Values:
        def work(chunk: Array) -> tuple[Array, ...]:
            potential, law = self.eliminate(chunk)
            mean = self.joint.parameters(self.coordinates(chunk, law.mean))
            variance = np.zeros(mean.shape)
            variance[self.layout.linear] = (law.loadings**2).sum(axis=1) * self.scales[:, None] ** 2
            return potential, mean, variance

        return Values(*self._eliminating(work, points))

    @cached_property
    def _jacobian(self) -> Graph:
        """To the residuals and the rest, and then their derivatives in each free coordinate."""
        tape, directions = Tape(), np.full(self.joint.size, -1)
        directions[self.free] = np.arange(self.size)
        values, slopes = with_derivatives(self.joint.terms, variables(tape, self.joint.size), directions)
        return tape.graph(np.vstack([values.rows, slopes.rows.T]))

    def _linearized(self, inputs: Array, steps: Array) -> Array:
        """(1 + free, terms, point): from the graph, or by central differences through an external function."""
        if not self.joint.calls.functions:
            return self._jacobian(inputs).reshape(1 + self.size, -1, inputs.shape[1])
        moved = np.repeat(inputs[: self.joint.size, None], 2 * self.size, axis=1)
        moved[self.free, np.arange(self.size)] += steps
        moved[self.free, self.size + np.arange(self.size)] -= steps
        values = self.joint.terms(self.joint.calls.completed(moved.reshape(len(moved), -1)))
        ahead, behind = np.split(values.reshape(len(values), 2 * self.size, -1).swapaxes(0, 1), 2)
        return np.concatenate([self.joint.terms(inputs)[None], (ahead - behind) / (2 * steps[:, None])])

    def slopes(self, points: Array, steps: Array, *, with_hessian: bool = True) -> Slopes:
        """Of V at the eliminated coordinates' best values, by the variable projection of Kaufman (1975).

        W also holds the logarithm of their volume, which `potential_and_volume` gives.
        """

        def work(chunk: Array) -> tuple[Array, ...]:
            layout = self.layout
            inputs = self.joint.calls.completed(self.coordinates(chunk[: self.size]))
            if layout.width:
                columns = _columns(self._design, layout, inputs)[0]
                inputs[layout.linear] = layout.factorized(columns.copy()).mean
            terms = self._linearized(inputs, chunk[self.size :])
            if layout.width:
                stacked = np.concatenate([columns, terms[1:, layout.rows]])
                layout.factorized(stacked)
                terms[:, layout.rows] = stacked[layout.width :]
            gradient = np.einsum("krp,rp->kp", terms[1:, :-1], terms[0, :-1]) + terms[1:, -1]
            if not with_hessian:
                return gradient, np.zeros((0, 0, chunk.shape[1]))
            jacobians = np.ascontiguousarray(terms[1:, :-1].transpose(2, 0, 1))
            return gradient, (jacobians @ jacobians.transpose(0, 2, 1)).transpose(1, 2, 0)

        gradient, hessian = self.in_chunks(work, np.vstack([points, steps]), 2 + 2 * self.size)
        return Slopes(gradient.T, hessian.transpose(2, 0, 1))

    def potential_and_volume(self, points: Array) -> tuple[Array, Array]:
        """W, and the part of it that comes from the volume of the eliminated coordinates."""

        def work(chunk: Array) -> tuple[Array, ...]:
            potential, law = self.eliminate(chunk)
            return potential, np.log(law.pivots).sum(axis=0)

        potential, volume = self._eliminating(work, points)
        return potential, volume
