"""Wu et al.'s Lindblad equation on a Hermite basis: a frame for it, its solution, and that solution's error."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import expm

from hgcore._checks import Array, finite_array, require_memory, whole
from hgcore._deadline import OutOfTimeError, checkpoint
from hgcore._display import Table, Tabular
from hgcore._errors import ConvergenceError, InputError
from hgcore.algebra._polynomial import Polynomial, q
from hgcore.frames._affine import AffineFrame, envelope
from hgcore.hermite._basis import HermiteBasis
from hgcore.hermite._functions import hermite_functions
from hgcore.hermite._galerkin import galerkin
from hgcore.models._fields import values_at
from hgcore.problems.dynamics._engine import spread
from hgcore.problems.dynamics._equations import Flow
from hgcore.problems.dynamics._route import Answer

# A frame follows a trajectory's narrowing only this far: beyond, the start and the early times would not fit.
_NARROWEST = 0.25
_STEP_ERROR = 1e-10
_WORKING_MATRICES = 24  # the integrator's stages, and the products within one


def covering_chart(flow: Flow, times: Array, reference: Answer) -> AffineFrame:
    """The density sets the range of positions. One trajectory, which the drift squeezes, sets that of momenta."""
    stds = spread(reference.covariance)
    is_known = np.isfinite(reference.mean).all(axis=1) & (stds > 0).all(axis=1)
    known = int(np.cumprod(is_known).sum())
    if not known:
        return AffineFrame("amplitude", flow.initial.mean, np.diag(math.sqrt(2) * flow.initial.std))
    center, wide, _ = envelope(reference.mean[:known], stds[:known])
    # Rows of this have the norms 1 / width; displacements leave it alone.
    sharpness = np.linalg.inv(flow.initial.factor).T
    first = narrow = 1 / np.linalg.norm(sharpness, axis=1)
    for mean, std, length in zip(reference.mean[: known - 1], stds, np.diff(times), strict=False):
        ahead, behind = (values_at(flow.drift, mean[:, None] + sign * np.diag(std), 0) for sign in (1, -1))
        slopes = (ahead - behind) / (2 * std)
        if not np.isfinite(slopes).all():
            break
        sharpness = expm(-length * slopes.T) @ sharpness
        narrow = np.fmin(narrow, 1 / np.linalg.norm(sharpness, axis=1))
    return AffineFrame("amplitude", center, np.diag(np.sqrt(2 * wide * np.maximum(narrow, _NARROWEST * first))))


def require_matrices(basis: HermiteBasis, count: int) -> None:
    size = 8 * (_WORKING_MATRICES + count) * basis.dimension**2
    require_memory(size, f"density matrices of {basis} are too large", "use a lower cutoff")


def density_matrices(
    hamiltonian: Polynomial, jumps: Sequence[Polynomial], basis: HermiteBasis, start: Array, times: Sequence[float]
) -> Iterator[Array]:
    """At each time, until the deadline. Every operator is projected first, so the trace and positivity are kept.

    Both -iH and -iL are real and antisymmetric, so the matrices are real.
    """
    from scipy.integrate import DOP853

    drift, *kicks = (sparse.csr_array(galerkin(-1j * operator, basis).real) for operator in (hamiltonian, *jumps))
    damped = sum((kick @ kick / 2 for kick in kicks), drift)

    def rate(_: float, entries: Array) -> Array:
        checkpoint()
        matrix = entries.reshape(len(start), -1)
        half = damped @ matrix + sum(kick @ (kick @ matrix).T for kick in kicks) / 2
        return np.ravel(half + half.T)

    entries, now = np.outer(start, start).ravel(), 0.0
    try:
        for time in times:
            if time > now:
                stepper = DOP853(rate, now, entries, time, rtol=_STEP_ERROR, atol=_STEP_ERROR / len(start))
                while stepper.status == "running":
                    stepper.step()
                if stepper.status == "failed":
                    return
                entries, now = stepper.y, time
            yield entries.reshape(len(start), -1)
    except OutOfTimeError:
        return


@dataclass(frozen=True, eq=False, repr=False)
class LindbladSolution(Tabular):
    """What `Lindblad.solve` returns. Arrays have the times on their first axis, and are NaN at a time not reached.

    Attributes:
        errors: At each time, the largest error of a mean or a std, in standard deviations: the distance from the
            problem's own solver, which shares no basis with this one, plus that solver's error estimate.
        matrices: The density matrix on `basis`, at each time that was reached.
        chart: Its variables z, with x = chart.center + chart.matrix · z.
    """

    names: list[str]
    times: Array
    mean: Array
    std: Array
    errors: Array
    tolerance: float
    basis: HermiteBasis
    matrices: list[Array]
    chart: AffineFrame
    notes: list[str]

    @property
    def converged(self) -> bool:
        return bool(self.errors.max() <= self.tolerance)

    def density(self, points: Any, index: int | None = None) -> Array:
        """The diagonal ρ(x, x) at points that are rows, at `times[index]`; by default at the last time."""
        place, x = len(self.times) - 1 if index is None else whole(index, "index"), finite_array(points, "points")
        if place >= len(self.times) or x.ndim != 2 or x.shape[1] != self.basis.modes:
            raise InputError(f"give points as rows of {self.basis.modes}, and an index below {len(self.times)}")
        if place >= len(self.matrices):
            raise ConvergenceError(f"t = {self.times[place]:g} was not reached")
        scale = np.diag(self.chart.matrix)
        values = np.ones((self.basis.dimension, len(x)))
        for z, levels in zip(((x - self.chart.center) / scale).T, self.basis.occupations.T, strict=True):
            values *= hermite_functions(self.basis.cutoff, z)[levels]
        return np.asarray((values * (self.matrices[place] @ values)).sum(axis=0) / scale.prod())

    def _table(self) -> Table:
        rows = [
            [f"{time:g}", name, f"{self.mean[k, j]:.6g}", f"{self.std[k, j]:.6g}", f"{self.errors[k]:.1e}"]
            for k, time in enumerate(self.times)
            for j, name in enumerate(self.names)
        ]
        verdict = "converged" if self.converged else "NOT converged"
        title = f"The Lindblad equation at cutoff {self.basis.cutoff}: {verdict} to {self.tolerance:g}"
        return Table(title, ["time", "variable", "mean", "std", "error"], rows, self.notes)

    def __repr__(self) -> str:
        return f"<a Lindblad solution at cutoff {self.basis.cutoff}, error {self.errors.max():.1e}>"


def spreads(chart: AffineFrame, basis: HermiteBasis, matrices: list[Array], count: int) -> tuple[Array, Array]:
    """The means and the standard deviations at `count` times, of which the first have matrices."""
    moments = np.full((2, count, basis.modes), math.nan)
    for j in range(basis.modes):
        for power in (1, 2):
            observable = galerkin(q(j) ** power, basis).real
            moments[power - 1, : len(matrices), j] = [observable.multiply(matrix).sum() for matrix in matrices]
    first, second = moments
    scale = np.diag(chart.matrix)
    return chart.center + scale * first, scale * np.sqrt(second - first**2)
