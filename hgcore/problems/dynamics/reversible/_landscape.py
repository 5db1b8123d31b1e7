"""A reversible flow as dρ/dt = Σ ∂_j a_j (∂_j ρ + ρ ∂_j V), in coordinates that range over the whole line."""

import math
from functools import cached_property

import numpy as np
from numpy.polynomial.legendre import leggauss

from hgcore._checks import Array
from hgcore._errors import ConvergenceError
from hgcore.models._derivatives import jacobian
from hgcore.models._fields import degree_in_space, values_at
from hgcore.models._graph import Graph
from hgcore.problems.dynamics._equations import Flow
from hgcore.problems.dynamics.reversible._chart import Interval

# Distances from a point at which to look, whatever the units: each is 1% beyond the one before.
DISTANCES = np.geomspace(1e-15, 1e15, 7000)
# Gauss nodes along a ray, for a drift that is no polynomial.
_RAY_NODES = 48
_LOBATTO_NODES = (1 + np.array([-1, -math.sqrt(3 / 7), 0, math.sqrt(3 / 7), 1])) / 2
_LOBATTO_WEIGHTS = np.array([9, 49, 64, 49, 9]) / 180
# So many rough cells are rounding, or a mesh that spans many orders of magnitude.
_MOST_ROUGH = 600


def scattered(center: Array, count: int) -> Array:
    """Points, as columns, at all distances; half of them at those that are usual."""
    random = np.random.default_rng(0)
    exponents = np.where(np.arange(count) % 2, random.uniform(-11, 11, count), random.uniform(-1, 1.5, count))
    return np.asarray(center[:, None] + random.standard_normal((len(center), count)) * 10**exponents)


def is_reversible(flow: Flow) -> bool:
    """Steady, and in several variables with constant noise in all and a drift that is a gradient over its square."""
    if flow.diffusion is None or flow.depends_on_time:
        return False
    size, center = flow.size, np.zeros(flow.size) if flow.start is None else flow.start.mean
    if size == 1:
        return True
    squares = values_at(flow.diffusion, center[:, None], 0)
    if flow.transport is not None or degree_in_space(flow.diffusion) or not (squares > 0).all():
        return False
    if flow.potential is not None:
        return True
    slopes = values_at(jacobian(flow.drift), scattered(center, 400), 0).reshape(size, size + 1, -1)[:, :size]
    hessians = slopes[:, :, np.isfinite(slopes).all(axis=(0, 1))] / squares[:, None]
    diagonal = np.sqrt(np.abs(np.einsum("jjk->jk", hessians)))
    allowed = 1e-11 * np.abs(hessians) + 1e-13 * diagonal * diagonal[:, None]
    return bool(hessians.size and (np.abs(hessians - hessians.transpose(1, 0, 2)) <= allowed).all())


def _end(flow: Flow, inside: float, side: int) -> float:
    """The nearest place on that side where the noise vanishes, changes its sign or stops being defined."""
    noise = flow.noise
    assert noise is not None
    sign = np.sign(values_at(noise, np.array([[inside]]), 0)[0, 0])
    tried = side * np.sort(side * np.append(inside + side * DISTANCES, [x for x in (0, 1) if side * (x - inside) > 0]))
    end = side * math.inf
    for _ in range(12):
        values = sign * values_at(noise, tried[None], 0)[0]
        failed = np.flatnonzero(~(values > 0))
        if not len(failed):
            break
        end = float(tried[failed[0]])
        inside = tried[failed[0] - 1] if failed[0] else inside
        tried = np.linspace(inside, end, 65)[1:]
    return end


def _inner_point(flow: Flow) -> Array:
    assert flow.noise is not None
    if flow.start is not None:
        return flow.start.mean
    if not degree_in_space(flow.noise):
        return np.zeros(flow.size)
    sizes = 0.7 * 10.0 ** np.array(sorted(range(-12, 13), key=abs))
    tried = np.append(sizes, -sizes)
    return np.asarray(tried[[np.argmax(np.abs(np.nan_to_num(values_at(flow.noise, tried[None], 0)[0])) > 0)]])


class Landscape:
    """Functions take points as columns."""

    def __init__(self, flow: Flow) -> None:
        assert flow.diffusion is not None
        self.flow, self.size, self._diffusion = flow, flow.size, flow.diffusion
        self._is_additive = not degree_in_space(flow.diffusion)
        inside = _inner_point(flow)
        self._constant = values_at(flow.diffusion, inside[:, None], 0) / 2
        if not (self._constant > 0).all():
            raise ConvergenceError("the noise vanishes at the start")
        self.interval = Interval()
        if not self._is_additive:
            self.interval = Interval(_end(flow, inside[0], -1), _end(flow, inside[0], 1))
        self.anchor = self.interval.coordinate(inside)

    def positions(self, u: Array) -> Array:
        return self.interval.position(u)[0]

    def mobility(self, u: Array) -> Array:
        if self._is_additive:
            return np.broadcast_to(self._constant, u.shape)
        x, stretch, _ = self.interval.position(u)
        return np.asarray(values_at(self._diffusion, x, 0) / 2 / stretch**2)

    @cached_property
    def _diffusion_slope(self) -> Graph:
        return jacobian(self._diffusion)

    def slopes(self, u: Array) -> Array:
        """∇V."""
        if self._is_additive:
            return np.asarray(-values_at(self.flow.drift, u, 0) / self._constant)
        x, stretch, bend = self.interval.position(u)
        pull = values_at(self._diffusion_slope, x, 0)[:1] - 2 * values_at(self.flow.drift, x, 0)
        return np.asarray(pull / values_at(self._diffusion, x, 0) * stretch - bend)

    def heights(self, u: Array) -> Array:
        """V, up to a constant. NaN where it is not defined."""
        if self.flow.potential is not None:
            return np.asarray(values_at(self.flow.potential, u, 0)[0])
        degree = degree_in_space(self.flow.drift) if self._is_additive else math.inf
        if self.size == 1 and degree == math.inf:
            return self._along_the_line(u[0])
        nodes, weights = leggauss(int(min(degree, 2 * _RAY_NODES)) // 2 + 1)
        rays, total = u - self.anchor[:, None], np.zeros(u.shape[1])
        for node, weight in zip(nodes, weights, strict=True):
            total += weight / 2 * (self.slopes(self.anchor[:, None] + rays * (node + 1) / 2) * rays).sum(axis=0)
        return total

    def _rises(self, low: Array, high: Array, depth: int = 0) -> Array:
        """∫ V' over cells, which are divided where Lobatto's rule is not yet exact: at jumps and thin barriers."""
        cuts = np.linspace(low, high, 4)
        starts, steps = np.vstack([low, cuts[:-1]]), np.vstack([high - low, np.diff(cuts, axis=0)])
        points = starts[..., None] + steps[..., None] * _LOBATTO_NODES
        parts = self.slopes(points.reshape(1, -1)).reshape(points.shape) @ _LOBATTO_WEIGHTS * steps
        rises = parts[1:].sum(axis=0)
        rough = np.flatnonzero(np.abs(rises - parts[0]) > 1e-11 * (1 + np.abs(rises)))
        if 0 < len(rough) < _MOST_ROUGH and depth < 22:
            rises[rough] = (
                self._rises(cuts[:-1, rough].ravel(), cuts[1:, rough].ravel(), depth + 1).reshape(3, -1).sum(0)
            )
        return np.asarray(rises)

    def _along_the_line(self, u: Array) -> Array:
        known = np.append(u, self.anchor)
        mesh = np.unique(np.append(known, np.linspace(known.min(), known.max(), 1500)))
        rises = self._rises(mesh[:-1], mesh[1:])
        # Summed outwards, so that the far walls cost no digits.
        middle = int(np.searchsorted(mesh, self.anchor[0]))
        values = np.concatenate([-np.cumsum(rises[:middle][::-1])[::-1], [0], np.cumsum(rises[middle:])])
        return np.asarray(values[np.searchsorted(mesh, u)])

    def kinks(self, axis: Array) -> tuple[Array, Array]:
        """Where the slope of one variable jumps, among evenly spaced points, and by how much."""
        changes = np.abs(np.diff(self.slopes(axis[None])[0]))
        around = np.maximum(changes[:-4], changes[4:])
        is_jump = (changes[2:-2] > 10 * around) & (changes[2:-2] * (axis[-1] - axis[0]) > 1e-6)
        is_jump &= (changes[2:-2] >= changes[1:-3]) & (changes[2:-2] > changes[3:-1])
        cells = np.flatnonzero(is_jump) + 2
        low, high = axis[cells - 1], axis[cells + 2]
        for _ in range(12 if len(cells) else 0):
            points = np.linspace(low, high, 17)
            steepest = np.abs(np.diff(self.slopes(points.reshape(1, -1)).reshape(17, -1), axis=0)).argmax(axis=0)
            low, high = points[steepest, np.arange(len(cells))], points[steepest + 1, np.arange(len(cells))]
        return (low + high) / 2, changes[cells]

    def wells(self) -> Array:
        """The minima of V, as columns, from a search at all scales. One may be listed several times."""
        if self.size > 1:
            return self._descended(scattered(self.anchor, 300))
        center = self.anchor[0]
        for _ in range(2):
            u = np.unique(center + np.append(-DISTANCES, DISTANCES))
            slopes = self.slopes(u[None])[0]
            is_known = np.isfinite(slopes) & (slopes != 0)
            u, slopes = u[is_known], slopes[is_known]
            cells = np.flatnonzero((slopes[:-1] < 0) & (slopes[1:] > 0))
            if not len(cells):
                raise ConvergenceError("the stationary density has no peak")
            low, high = u[cells], u[cells + 1]
            for _ in range(40):
                middle = (low + high) / 2
                is_past = self.slopes(middle[None])[0] > 0
                low, high = np.where(is_past, low, middle), np.where(is_past, middle, high)
            center = low[np.abs(low - center).argmin()]
        self.anchor = np.array([center])
        return np.asarray(low[None])

    def _descended(self, u: Array) -> Array:
        """By steps of Barzilai and Borwein, shortened wherever one passes the bottom and climbs a steeper wall."""
        slopes = self.slopes(u)

        def steepness(slopes: Array) -> Array:
            return np.asarray((self._constant * slopes**2).sum(axis=0))

        steps = 0.1 * np.sqrt(((u - self.anchor[:, None]) ** 2 / self._constant).sum(axis=0) / steepness(slopes))
        for _ in range(300):
            move = -steps * self._constant * slopes
            there = self.slopes(u + move)
            curvature, length = (move * (there - slopes)).sum(axis=0), (move**2 / self._constant).sum(axis=0)
            is_taken = (move * (there + 0.9 * slopes)).sum(axis=0) <= 0
            longer = np.where(curvature > 0, np.minimum(length / curvature, 4 * steps), 2 * steps)
            steps = np.where(is_taken, longer, steps / 4)
            u, slopes = np.where(is_taken, u + move, u), np.where(is_taken, there, slopes)
        # At rest, a step gains next to nothing.
        is_at_rest = np.abs(steps * steepness(slopes)) < 1e-6
        is_at_rest &= np.abs((slopes * (u - self.anchor[:, None])).sum(axis=0)) < 1e-2
        if not is_at_rest.any():
            raise ConvergenceError("no well of the potential was found")
        return np.asarray(u[:, is_at_rest])
