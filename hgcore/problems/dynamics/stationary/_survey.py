"""Where a noisy flow can settle: its equilibria, paths from all of them, and a search from far outside."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hgcore._checks import Array
from hgcore._deadline import checkpoint
from hgcore._errors import ConvergenceError
from hgcore.models._derivatives import jacobian
from hgcore.models._fields import values_at
from hgcore.problems.dynamics._equations import Flow

_NEWTON_STARTS, _NEWTON_STEPS, _NEWTON_WORK = 300, 120, 3e6
_MOST_EQUILIBRIA = 60
_PATHS, _SEGMENT_STEPS, _MOST_SEGMENTS = 256, 300, 64
# A step, over the time of the fastest rate that any path meets. Larger is quicker, and biases the paths more.
_ROUGH_STEP = 0.5
# The paths have settled when doubling their time changes no variable's spread by more than this factor.
_SETTLED = 1.1
# Far starts lie this many times as far out as the cloud reaches.
_FAR_STARTS, _FAR_FACTORS, _FAR_STEPS, _GONE = 96, (1.2, 10.0), 600, 1e6
_ADVICE = "so there seems to be no stationary density; give times, or state a positive variable by its logarithm"


class Slopes:
    """The drift's Jacobian at points that are columns, with the points on the first axis."""

    def __init__(self, flow: Flow) -> None:
        self._graph, self._size = jacobian(flow.drift), flow.size

    def __call__(self, points: Array) -> Array:
        return values_at(self._graph, points, 0).T.reshape(-1, self._size, self._size + 1)[:, :, :-1]


def _solved(matrices: Array, columns: Array) -> Array:
    """One system for each column; NaN where it is singular."""
    is_sound = np.asarray(np.isfinite(matrices).all(axis=(1, 2)))
    is_sound[is_sound] = np.linalg.slogdet(matrices[is_sound])[0] != 0
    found = np.full(columns.shape, math.nan)
    found[:, is_sound] = np.linalg.solve(matrices[is_sound], columns.T[is_sound, :, None])[:, :, 0].T
    return found


def equilibria(flow: Flow) -> Array:
    """As columns, by Newton's method from starts of every scale."""
    size, slopes = flow.size, Slopes(flow)
    count = int(np.clip(_NEWTON_WORK / size**3, 4, _NEWTON_STARTS))
    x = np.random.default_rng(0).standard_normal((size, count)) * np.append(0, np.geomspace(1e-10, 1e10, count - 1))
    found = []
    for _ in range(_NEWTON_STEPS):
        drift = values_at(flow.drift, x, 0)
        step = np.where(drift.any(axis=0), _solved(slopes(x), drift), 0)
        x = x - step
        is_done = abs(step).max(axis=0) <= 1e-11 * abs(x).max(axis=0) + 1e-25
        found.append(x[:, is_done])
        if not (x := x[:, ~is_done & np.isfinite(x).all(axis=0)]).size:
            break
    roots = np.hstack(found)
    roots = roots[:, np.isfinite(roots).all(axis=0)]
    sizes = abs(roots).max(axis=0)
    keys = np.vstack([roots / (sizes + 1e-22), np.log(sizes + 1e-22)]).round(3) + 0.0
    return np.asarray(roots[:, np.unique(keys, axis=1, return_index=True)[1]])


class Paths:
    """Half a kick, a Runge-Kutta step of the drift, and half a kick: of weak order 2 if the noise is constant."""

    def __init__(self, flow: Flow, points: Array, step: float = 1e-24) -> None:
        assert flow.diffusion is not None
        self.points, self.step = points, step
        self._drift, self._diffusion, self._slopes = flow.drift, flow.diffusion, Slopes(flow)
        self._random = np.random.default_rng(0)

    def _kicked(self, x: Array) -> Array:
        spread = np.sqrt(np.maximum(values_at(self._diffusion, x, 0), 0) * self.step / 2)
        return np.asarray(x + spread * self._random.standard_normal(x.shape))

    def _adapt(self, share: float) -> bool:
        """The rate is the spectral radius of |J|, which units do not change. Returns whether the step is at it."""
        largest = abs(self._slopes(self.points)).max(axis=0)
        if not np.isfinite(largest).all() or not abs(self.points).max() < 1e60:
            raise ConvergenceError(f"paths run off to infinity or leave the drift's domain, {_ADVICE}")
        allowed = share / (abs(np.linalg.eigvals(largest)).max() + 1e-300)
        self.step = min(allowed, 2 * self.step)
        return bool(self.step == allowed)

    def walk(self, count: int, share: float) -> Iterator[Array]:
        """Takes that many steps, and gives the points after every tenth."""
        is_adapted = False
        for k in range(count):
            if not is_adapted or k % 5 == 0:
                checkpoint()
                is_adapted = self._adapt(share)
            x, step = self._kicked(self.points), self.step
            first = values_at(self._drift, x, 0)
            second = values_at(self._drift, x + step / 2 * first, 0)
            third = values_at(self._drift, x + step / 2 * second, 0)
            fourth = values_at(self._drift, x + step * third, 0)
            self.points = self._kicked(x + step / 6 * (first + 2 * (second + third) + fourth))
            if k % 10 == 9:
                yield self.points


@dataclass(frozen=True, eq=False)
class Cloud:
    """Points from every attractor that was found. Their numbers say nothing of the attractors' true weights."""

    points: Array
    last: Array
    step: float

    def reach(self, margin: float) -> tuple[Array, Array]:
        """The middle and the half widths of a box that goes past the points by `margin` times the length of a tail."""
        least, low, high, most = np.quantile(self.points, [0, 0.1, 0.9, 1], axis=1)
        lower, upper = least - margin * (low - least), most + margin * (most - high)
        return (lower + upper) / 2, (upper - lower) / 2


def _settled(flow: Flow, seeds: Array) -> Cloud:
    paths = Paths(flow, seeds[:, np.arange(max(_PATHS, seeds.shape[1])) % seeds.shape[1]])
    before, segments = np.zeros(flow.size), 1
    while 2 * segments <= _MOST_SEGMENTS:
        seen = list(paths.walk(segments * _SEGMENT_STEPS, _ROUGH_STEP))
        points = np.hstack(seen[len(seen) // 3 :: segments])
        spread = points.std(axis=1)
        if segments > 1 and not spread.all():
            raise ConvergenceError(f"the noise does not reach every variable from the equilibria, {_ADVICE}")
        if (abs(np.log(spread / before)) < math.log(_SETTLED)).all():
            return Cloud(points, paths.points, paths.step)
        before, segments = spread, 2 * segments
    raise ConvergenceError(f"paths keep spreading or shrinking for as long as they were followed, {_ADVICE}")


def _stragglers(flow: Flow, cloud: Cloud) -> Array:
    """Where trajectories from far outside end, if not in the cloud. They are stiff, so the steps are implicit."""
    size, slopes = flow.size, Slopes(flow)
    mean, std = cloud.points.mean(axis=1, keepdims=True), cloud.points.std(axis=1, keepdims=True)
    root = std * np.linalg.cholesky(np.corrcoef(cloud.points) + 1e-9 * np.eye(size))
    white = np.linalg.inv(root)
    white /= np.linalg.norm(white @ (cloud.points - mean), axis=0).max()
    directions = root @ np.random.default_rng(0).standard_normal((size, _FAR_STARTS))
    x = mean + directions / np.linalg.norm(white @ directions, axis=0) * np.geomspace(*_FAR_FACTORS, _FAR_STARTS)
    steps = np.full(_FAR_STARTS, 1e-3 * cloud.step)
    for _ in range(_FAR_STEPS):
        checkpoint()
        radii, drift = np.linalg.norm(white @ (x - mean), axis=0), values_at(flow.drift, x, 0)
        if (radii > _GONE).any():
            raise ConvergenceError(f"the drift carries distant points off to infinity, {_ADVICE}")
        if not (kept := (radii > 1) & np.isfinite(drift).all(axis=0)).any():
            return np.zeros((size, 0))
        x, steps, radii, drift = x[:, kept], steps[kept], radii[kept], drift[:, kept]
        linear = slopes(x)
        implicit = np.eye(size) - steps[:, None, None] / 2 * linear
        move = _solved(implicit, steps * drift)
        bend = values_at(flow.drift, x + move, 0) - drift - np.einsum("kij,jk->ik", linear, move)
        misses = np.linalg.norm(white @ _solved(implicit, steps * bend), axis=0) / radii
        excess = np.nan_to_num(
            np.maximum(np.cbrt(misses / 3e-3), np.linalg.norm(white @ move, axis=0) / radii / 0.4), nan=9
        )
        x, steps = (
            np.where(excess < 1, x + move, x),
            np.minimum(steps * np.clip(0.8 / excess, 0.2, 3), 1e9 * cloud.step),
        )
    return np.asarray(x)


def survey(flow: Flow) -> Cloud:
    if (rests := equilibria(flow)).shape[1] > _MOST_EQUILIBRIA:
        raise ConvergenceError(
            f"the drift has over {_MOST_EQUILIBRIA} equilibria, as a periodic one does: either there is no stationary "
            "density, or it has too many wells to cover; give times"
        )
    cloud = _settled(flow, rests if rests.size else np.zeros((flow.size, 1)))
    if (others := _stragglers(flow, cloud)).size:
        return _settled(flow, np.hstack([cloud.last, others]))
    return cloud
