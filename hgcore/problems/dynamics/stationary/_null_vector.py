"""The stationary density as the null vector of the Fokker-Planck generator in a Hermite basis."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import gmres, splu

from hgcore._checks import Array
from hgcore._deadline import checkpoint
from hgcore._errors import ConvergenceError
from hgcore.algebra._polynomial import Polynomial
from hgcore.frames._affine import AffineFrame
from hgcore.hermite._basis import HermiteBasis, require_states
from hgcore.hermite._functions import hermite_functions, moment_integrals, quadrature
from hgcore.hermite._galerkin import galerkin
from hgcore.hermite._state import HermiteState
from hgcore.hermite._surrogates import surrogate
from hgcore.models._fields import degree_in_space
from hgcore.problems.dynamics._engine import CHANGE, NEGATIVE, moment_distance, remaining_change
from hgcore.problems.dynamics._equations import Flow
from hgcore.problems.dynamics._forms import flow_generator
from hgcore.problems.dynamics.stationary._checks import GridCheck, check_by_paths, generator_on_grid
from hgcore.problems.dynamics.stationary._survey import Cloud
from hgcore.solvers._refinement import Level, Method, Proposal, Settings

_EXCHANGE, _SURROGATE = "doubt in the exchange between wells", "error of the polynomials that stand for the drift"
_PLAIN_CUTOFFS = (24, 32, 42, 54, 70, 90, 116, 150, 190, 240, 300)
# Other functions than polynomials give a dense matrix, on this many nodes in each variable.
_DENSE_NODES = (20, 26, 33, 41, 50, 60, 70)
# The exchange between wells is resolved when the slowest rate changes by less than this factor between cutoffs.
_RESOLVED = 1.4
_DIRECT_STATES, _MOST_STATES, _MOST_CUTOFF = 1500, 200_000, 40


@dataclass(eq=False, kw_only=True)
class Density(Level):
    chart: AffineFrame
    state: HermiteState
    mean: Array
    std: Array
    change: Array | None = None


def generator(flow: Flow, chart: AffineFrame, accuracy: float = 1e-4) -> tuple[Polynomial, float]:
    """On the state; with the error of the polynomials that stand for other functions."""
    assert flow.diffusion is not None
    width = 2.0 if chart.reading == "plain" else 1.0
    drift, squares = (
        surrogate(g, 0, chart.center, chart.matrix, width, accuracy) for g in (flow.drift, flow.diffusion)
    )
    return flow_generator(chart, drift.polynomials, squares.polynomials), max(drift.error, squares.error)


class NullVector(Method[Proposal, Density]):
    def __init__(self, flow: Flow, cloud: Cloud, settings: Settings) -> None:
        self.flow, self.cloud, self.settings = flow, cloud, settings
        self.levels: list[Density] = []

    @abstractmethod
    def chart(self, cutoff: int) -> AffineFrame: ...

    def cutoffs(self, automatic: Sequence[int], step: int) -> Sequence[int]:
        given = self.settings.cutoff
        return automatic if given is None else [m for m in (given - 2 * step, given - step) if m >= 2] + [given]

    def level(self, chart: AffineFrame, state: HermiteState, signs: dict[str, float]) -> Density:
        mass, mean, covariance = chart.moments(state)
        if not np.isfinite(covariance).all() or (np.diag(covariance) <= 0).any():
            raise ConvergenceError(f"the null vector at cutoff {state.basis.cutoff} is no density")
        state = HermiteState(state.basis, state.coefficients / mass)
        level = Density(chart=chart, state=state, mean=mean, std=np.sqrt(np.diag(covariance)))
        level.signs = {CHANGE: math.inf, **signs}
        if self.levels:
            before = self.levels[-1]
            level.change = moment_distance(level.mean, level.std, before.mean, before.std)
            level.signs[CHANGE] = float(remaining_change(level.change, before.change))
        self.levels.append(level)
        return level


class OverTheAttractor(NullVector):
    """In two variables: the density itself, in a basis that covers every attractor."""

    exhausted = "the density is too sharp, its tails too long or its wells too far apart for the largest basis"

    def __init__(self, flow: Flow, cloud: Cloud, settings: Settings) -> None:
        super().__init__(flow, cloud, settings)
        assert flow.diffusion is not None
        is_polynomial = max(map(degree_in_space, (flow.drift, flow.diffusion))) < math.inf
        self._is_dense, self._slowest = not is_polynomial and settings.cutoff is None, math.nan

    def _box(self, cutoff: int) -> tuple[Array, Array]:
        """A higher cutoff buys reach as well as resolution."""
        return self.cloud.reach(0.13 * math.sqrt(cutoff))

    def chart(self, cutoff: int) -> AffineFrame:
        center, reach = self._box(cutoff)
        return AffineFrame("plain", center, np.diag(reach / math.sqrt(2 * cutoff + 9)))

    def propose(self) -> Iterator[Proposal]:
        for cutoff in self.cutoffs(_DENSE_NODES if self._is_dense else _PLAIN_CUTOFFS, 4):
            yield Proposal(
                frame="affine", resolution=cutoff, memory=24 * cutoff**4 if self._is_dense else 200 * cutoff**3
            )

    def _collocated(self, chart: AffineFrame, count: int) -> tuple[Array, Array]:
        """The generator on the values at a grid of Gauss-Hermite nodes, and the map from them to coefficients."""
        nodes, weights = quadrature(count)
        to_series = hermite_functions(count - 1, nodes) * weights
        ladder = np.diag(np.sqrt(np.arange(1, count + 1) / 2), 1)
        slope = ladder - ladder.T
        first, second = (
            sparse.csr_array(to_series.T / weights[:, None] @ matrix[:count, :count] @ to_series)
            for matrix in (slope, slope @ slope)
        )
        scales = np.diag(chart.matrix)
        points = chart.center[:, None] + chart.matrix @ np.array(np.meshgrid(nodes, nodes, indexing="ij")).reshape(
            2, -1
        )
        return generator_on_grid(
            self.flow, points, [first / s for s in scales], [second / s**2 for s in scales]
        ).toarray(), to_series

    def refine(self, proposal: Proposal) -> Density:
        from scipy.linalg import lu_factor, lu_solve

        cutoff = proposal.resolution
        chart, signs = self.chart(cutoff), {}
        basis = HermiteBasis(2, 2 * cutoff - 2 if self._is_dense else cutoff)
        require_states(basis, 400 * cutoff)
        if self._is_dense:
            checkpoint(cutoff**6 / 2)
            matrix, to_series = self._collocated(chart, cutoff)
            masses = np.kron(*[moment_integrals(cutoff - 1, 0)[:, 0] @ to_series] * 2)
            dense = lu_factor(matrix - _shift(matrix) * np.eye(len(matrix)), overwrite_a=True, check_finite=False)
            vector, leak, slowest = _slowest_modes(lambda v: lu_solve(dense, v, check_finite=False), masses)
            square = np.pad(to_series @ vector.reshape(cutoff, cutoff) @ to_series.T, (0, cutoff - 1))
            vector = square[tuple(basis.occupations.T)]
        else:
            checkpoint(20 * cutoff**4)
            operator, signs[_SURROGATE] = generator(self.flow, chart)
            banded = galerkin(operator, basis).real
            factors = splu(sparse.csc_array(banded - _shift(banded) * sparse.eye_array(basis.dimension)))
            masses = moment_integrals(cutoff, 0)[:, 0][basis.occupations].prod(axis=1)
            vector, leak, slowest = _slowest_modes(factors.solve, masses)
        is_resolved = abs(np.log(slowest / self._slowest)) < math.log(_RESOLVED)
        signs[_EXCHANGE], self._slowest = leak / slowest if is_resolved else math.inf, slowest
        level = self.level(chart, HermiteState(basis, vector), signs)
        level.signs[NEGATIVE] = chart.negative_mass(level.state)
        return level

    def check(self, level: Density) -> dict[str, float]:
        cutoff = level.state.basis.cutoff // 2 + 1 if self._is_dense else level.state.basis.cutoff
        return GridCheck(self.flow, self.settings.tolerance)(level.mean, level.std, *self._box(2 * cutoff))

    def finalists(self, levels: Sequence[Density]) -> list[Density]:
        return super().finalists(levels) if any(level.error < math.inf for level in levels) else [levels[-1]]


def _shift(matrix: Array | sparse.sparray) -> float:
    """Keeps the factors of an exactly singular matrix finite."""
    return 1e-15 * float(abs(matrix).max())


def _slowest_modes(solve: Callable[[Array], Array], masses: Array) -> tuple[Array, float, float]:
    """By inverse iteration: the null vector, the rate at which the basis loses it, and the slowest other rate."""
    vector, growth = masses * np.exp(-np.arange(len(masses)) / len(masses)), math.inf
    for _ in range(6):
        vector = solve(vector)
        growth = float(masses @ vector)
        vector = vector / growth
    other, logs = np.random.default_rng(0).standard_normal(len(masses)), []
    for _ in range(24):
        other = solve(other - vector * (masses @ other))
        other = other - vector * (masses @ other)
        logs.append(np.log(np.linalg.norm(other)))
        other = other / np.linalg.norm(other)
    return vector, 1 / abs(growth), float(np.exp(-np.mean(logs[8:])))


class AboutAGaussian(NullVector):
    """In more variables: the density over a Gaussian that has about its moments, which needs only a low cutoff."""

    exhausted = "in more than two variables the density must be near a Gaussian, and this one is too far from it"

    def __init__(self, flow: Flow, cloud: Cloud, settings: Settings) -> None:
        super().__init__(flow, cloud, settings)
        self._mean, self._covariance = cloud.points.mean(axis=1), np.cov(cloud.points)

    def chart(self, cutoff: int) -> AffineFrame:
        std = np.sqrt(np.diag(self._covariance))
        correlation = self._covariance / np.outer(std, std) + 1e-12 * np.eye(len(std))
        return AffineFrame("weighted", self._mean, math.sqrt(2) * std[:, None] * np.linalg.cholesky(correlation))

    def propose(self) -> Iterator[Proposal]:
        size = self.flow.size
        affordable = [m for m in range(2, _MOST_CUTOFF + 1, 2) if m == 2 or math.comb(size + m, m) <= _MOST_STATES]
        for cutoff in self.cutoffs(affordable, 2):
            yield Proposal(frame="affine", resolution=cutoff, memory=math.comb(size + cutoff, cutoff) * 60 * size**3)
            changes = [float(level.change) for level in self.levels if level.change is not None]
            if self.settings.cutoff is None and len(changes) > 4 and min(changes[-3:]) > min(changes[:-3]):
                return

    def refine(self, proposal: Proposal) -> Density:
        chart, basis = self.chart(proposal.resolution), HermiteBasis(self.flow.size, proposal.resolution)
        require_states(basis, 60 * self.flow.size**3)
        operator, error = generator(self.flow, chart, self.settings.tolerance / 10)
        checkpoint()
        matrix = sparse.csr_array(galerkin(operator, basis).real)
        # The first row is the conservation of mass, and is zero.
        rest = _solution(matrix[1:, 1:], -matrix[1:, [0]].toarray()[:, 0], basis.occupations.sum(axis=1)[1:])
        return self.level(chart, HermiteState(basis, np.append(1, rest)), {_SURROGATE: 2 * error})

    def check(self, level: Density) -> dict[str, float]:
        return check_by_paths(self.flow, self.cloud, level.mean, level.std)


def _solution(matrix: sparse.csr_array, target: Array, degrees: Array) -> Array:
    if len(target) <= _DIRECT_STATES:
        try:
            return np.linalg.solve(matrix.toarray(), target)
        except np.linalg.LinAlgError:
            raise ConvergenceError("the generator has more than one null vector") from None
    scaled = sparse.diags_array(1 / degrees) @ matrix
    found, failure = gmres(
        scaled,
        target / degrees,
        rtol=1e-9,
        restart=150,
        maxiter=12,
        callback=lambda _: checkpoint(),
        callback_type="pr_norm",
    )
    if failure:
        raise ConvergenceError("the iteration for the null vector did not converge")
    return np.asarray(found)
