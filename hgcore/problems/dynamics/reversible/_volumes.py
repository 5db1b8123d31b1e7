"""The independent check: conservative finite volumes by the square-root approximation, extrapolated to no spacing."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array, eye_array
from scipy.sparse.linalg import splu

from hgcore._checks import Array
from hgcore._deadline import checkpoint
from hgcore.problems.dynamics.reversible._chart import Chart
from hgcore.problems.dynamics.reversible._region import Region, grid

# Cells of the coarsest grid along an axis, by the number of variables: for each width of a well, least, and most.
_CELLS = {1: (8, 400, 4000), 2: (1.1, 28, 110)}
FINER = (1, 1.5, 2.25)
# Under this share of the fastest rate, a shift is lost to rounding in the factorization.
_LEAST_SHIFT = 1e-12


class Cells:
    """Of equal size in the charts, over the region.

    Attributes:
        heights, levels: V, and minus the log of the stationary mass.
        speeds: The roots of the rates of hopping along each axis, on level ground.
    """

    def __init__(self, region: Region, charts: list[Chart], counts: Array) -> None:
        self._charts, self._counts, landscape = charts, counts, region.landscape
        axes = [chart.inverse((2 * np.arange(n) + 1) / n - 1) for chart, n in zip(charts, counts, strict=True)]
        is_held = region.holds(grid(axes)) | (len(axes) == 1)
        self.nodes = grid(axes)[:, is_held]
        self._numbers = np.where(is_held, np.cumsum(is_held) - 1, -1).reshape(counts)
        stretch = np.array([chart.derivatives(u)[0] for chart, u in zip(charts, self.nodes, strict=True)])
        self.heights = np.nan_to_num(landscape.heights(self.nodes), nan=region.floor + 1e3)
        self.levels = self.heights - region.floor + np.log(stretch).sum(axis=0)
        self.speeds = np.sqrt(landscape.mobility(self.nodes)) * stretch * counts[:, None] / 2

    def deposited(self, points: Array, masses: Array) -> Array:
        """Masses in the cells, by cubic interpolation: a point start then costs no order of accuracy."""
        firsts, shares = [], []
        for chart, count, u in zip(self._charts, self._counts, points, strict=True):
            place = (chart(u) + 1) * count / 2 - 0.5
            first = np.clip(np.floor(place).astype(int) - 1, 0, count - 4)
            firsts.append(first)
            shares.append([math.prod((place - first - i) / (k - i) for i in range(4) if i != k) for k in range(4)])
        total = np.zeros(len(self.levels) + 1)
        for offsets in np.ndindex(*[4] * len(points)):
            cells = self._numbers[tuple(first + k for first, k in zip(firsts, offsets, strict=True))]
            own = masses * math.prod(share[k] for share, k in zip(shares, offsets, strict=True))
            total += np.bincount(cells + 1, own, len(total))
        return total[1:]


class Volumes(Cells):
    """The Hermitian form on cells. Its factor has a row for each face, and acts on mass / root."""

    def __init__(self, region: Region, charts: list[Chart], counts: Array) -> None:
        super().__init__(region, charts, counts)
        heights, self._positions = self.levels, region.landscape.positions(self.nodes)
        root = np.exp(-np.minimum(heights - heights.min(), 1200) / 2)
        self.root = root / np.linalg.norm(root)
        columns, entries = [], []
        for j, speed in enumerate(self.speeds):
            lined = np.moveaxis(self._numbers, j, 0)
            faces = np.array([lined[:-1].ravel(), lined[1:].ravel()])
            left, right = faces = faces[:, (faces >= 0).all(axis=0)]
            # A face up a cliff is narrowed, which changes no equilibrium and spares the digits.
            rise = (heights[right] - heights[left]) / 4
            excess = np.maximum(np.abs(rise) - 3, 0)
            columns.append(faces)
            entries.append(np.sqrt(speed[left] * speed[right]) * [-np.exp(-rise - excess), np.exp(rise - excess)])
        faces = np.hstack(columns)
        rows = np.tile(np.arange(faces.shape[1]), 2)
        self._factor = csr_array((np.hstack(entries).ravel(), (rows, faces.ravel())), (faces.shape[1], len(root)))
        self._square = (self._factor.T @ self._factor).tocsc()

    def modes(self, vectors: Array, shifts: Array, steps: int) -> tuple[Array, Array]:
        """Rates and modes (rows) in the rational Krylov space of the vectors (rows), without the ground state."""
        basis, count = np.empty((1 + len(vectors) * (1 + steps * len(shifts)), len(self.root))), 1
        basis[0] = self.root

        def extended(block: Array) -> Array:
            nonlocal count
            first = count
            for vector in block:
                size = np.linalg.norm(vector)
                for _ in range(3):
                    vector = vector - (basis[:count] @ vector) @ basis[:count]
                if (left := np.linalg.norm(vector)) > 1e-15 * size:
                    basis[count] = vector / left
                    count += 1
            return basis[first:count]

        block = extended(vectors)
        least = _LEAST_SHIFT * np.median(self._square.diagonal())
        for shift in np.unique(np.maximum(shifts, least))[::-1]:
            shifted = (self._square + shift * eye_array(len(self.root))).tocsc()
            solver = splu(shifted, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
            for _ in range(steps):
                checkpoint()
                block = extended(solver.solve(block.T).T) if len(block) else block
        checkpoint(4 * count**2 * self._factor.shape[0])
        _, roots, turn = np.linalg.svd(np.linalg.qr(self._factor @ basis[1:count].T, mode="r"))
        return roots[::-1] ** 2, turn[::-1] @ basis[1:count]

    def evolved(self, points: Array, masses: Array, times: Array) -> Array:
        """The cells' masses at positive times, as rows, from masses at points."""
        first = self.deposited(points, masses) / self.root
        # With the moments' own vectors in the space, its error is squared.
        offsets = self._positions - (self._positions @ self.root**2)[:, None]
        vectors = np.vstack([first, offsets * self.root, offsets**2 * self.root])
        shifts = np.geomspace(12 / times[0], 6 / times[-1], 1 + math.ceil(math.log(times[-1] / times[0], 30)))
        rates, modes = self.modes(vectors, shifts, 12 if len(points) == 1 else 4)
        return np.asarray(self.root * (self.root + (modes @ first * np.exp(-times[:, None] * rates)) @ modes))


def three_grids(region: Region, charts: list[Chart]) -> Iterator[Volumes]:
    density, least, most = _CELLS[len(charts)]
    counts = 4 * np.ceil(np.clip(density * region.spans(charts), least, most) / 4)
    return (Volumes(region, charts, (factor * counts).astype(int)) for factor in FINER)


def extrapolated(coarse: Array, middle: Array, fine: Array) -> tuple[Array, Array]:
    """The figures at no spacing, from the two finer grids, and how far from that the two coarser would put them."""
    gain = 1 / (FINER[1] ** 2 - 1)
    best = fine + gain * (fine - middle)
    return best, np.abs(middle + gain * (middle - coarse) - best)
