"""The Galerkin ground state of a density's Hamiltonian: the choice of its frame, and its rising cutoffs."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hgcore._budget import rising_cutoffs
from hgcore._checks import Array
from hgcore._deadline import OutOfTimeError, checkpoint
from hgcore._errors import ConvergenceError, TooLargeError
from hgcore.algebra._modes import position_terms
from hgcore.algebra._witten import WittenPotential
from hgcore.frames._polynomial import PolynomialFrame
from hgcore.frames._triangular import TriangularFrame
from hgcore.hermite._basis import HermiteBasis, indexing, require_states
from hgcore.hermite._galerkin import multiplication_matrix
from hgcore.hermite._rules import gauss_hermite
from hgcore.hermite._state import HermiteState, averages
from hgcore.problems._base import STATED_FRAMES
from hgcore.problems.posterior._constant_frames import affine_frame, bent_frames, stated_frame
from hgcore.problems.posterior._expansion import Expansion, in_fitted_frame, in_polynomial_frame
from hgcore.problems.posterior._mixture import Component, Mixture, log_normal, rule_tails
from hgcore.problems.posterior._moments import Moments, Nodes
from hgcore.problems.posterior._projection import largest_basis, placed, project
from hgcore.problems.posterior._reference import Reference
from hgcore.problems.posterior._solution import Solution
from hgcore.solvers._eigen import Eigenstates, checked, lowest, lowest_above
from hgcore.solvers._matrices import SMALL, GalerkinMatrix, on_cluster
from hgcore.solvers._refinement import Level, Method, Proposal, Settings

_CHECK = "check against the true density"
MOST_ACTIVE = 100
_DENSE_STATES = 6000
_FIRST_CUTOFF, _LAST_CUTOFF = {1: 8, 2: 6, 3: 4}, {1: 400, 2: 110, 3: 32}
# Frames are compared in a basis of about this size.
_PILOT_STATES, _PILOT_CUTOFF = 200, 24
_SCALE_STEP, _SCALE_STEPS = 0.85, 5
# An affine frame with this energy at the first cutoff is not traded for one of higher degree.
_GOOD_ENERGY = 6e-4
# Nor is any frame, unless the next has this share of its energy.
_BETTER = 0.7
_NODES, _NODE_SECONDS = 32_768, 1.0


def _is_dense(expansion: Expansion, basis: HermiteBasis) -> bool:
    limit = SMALL if on_cluster() else _DENSE_STATES if basis.modes <= 3 else 2000
    return basis.modes <= 5 and basis.dimension <= limit and (2 * expansion.potential.degree) ** basis.modes < 10**6


def _lowest_levels(expansion: Expansion, cutoff: int, tolerance: float, start: Eigenstates | None) -> Eigenstates:
    basis = HermiteBasis(expansion.size, cutoff)
    well, count = WittenPotential(expansion.potential, basis.modes).scaled(1.0), min(2, basis.dimension)
    tolerances = np.array([min(1e-4, max(tolerance / 300, 1e-11)), 1e-2])[:count]
    if not _is_dense(expansion, basis):
        require_states(basis, 400)
        terms = position_terms(well, cutoff)
        terms |= {((j,), (j,)): 2 + terms.get(((j,), (j,)), 0) for j in range(basis.modes)}
        return lowest(GalerkinMatrix(terms, basis), count, tolerances, start)
    checkpoint(basis.dimension**3 / 2)
    matrix = multiplication_matrix(well, basis)
    matrix.flat[:: len(matrix) + 1] += 2 * indexing(basis).levels
    try:
        return lowest_above(matrix, basis, -0.1, count, tolerances)
    except ConvergenceError as fault:
        if isinstance(fault, OutOfTimeError) or start is not None:
            raise
        # There is nothing else to report yet. The signs of error will show what this is worth.
        return checked(basis, matrix.__matmul__, np.linalg.eigh(matrix)[1][:, :count])


def _energy(expansion: Expansion, cutoff: int) -> float:
    """Zero in a perfect frame. A fitted potential's error counts too, since no cutoff removes it."""
    try:
        return abs(float(_lowest_levels(expansion, cutoff, 1e-3, None).values[0])) + 10 * (expansion.error or 0) ** 2
    except (ConvergenceError, TooLargeError):
        return math.inf


def _rescaled(expansion: Expansion, cutoff: int, energy: float) -> tuple[Expansion, float]:
    """Walks the overall scale downhill in energy. Shrinking the frame shrinks every level, which is no gain."""
    for step in (_SCALE_STEP, 1 / _SCALE_STEP):
        scale = 1.0
        for _ in range(_SCALE_STEPS):
            trial = _energy(expansion.scaled(scale * step), cutoff) / (scale * step) ** 2
            if not 1e-12 < trial < 0.95 * energy:
                break
            scale, energy = scale * step, trial
        if scale != 1:
            return expansion.scaled(scale), energy
    return expansion, energy


def choose_expansion(reference: Reference, settings: Settings) -> Expansion:
    """For a named frame or a given cutoff."""
    name, size, wanted = settings.frame, reference.size, settings.tolerance / 8
    if name == "auto" and not (reference.degree is not None and reference.is_plain and size <= MOST_ACTIVE):
        assert settings.cutoff is not None
        truncation = project(reference.solution).truncations[: settings.cutoff + 1].min()
        return in_fitted_frame(reference, wanted, float(truncation))
    if size > MOST_ACTIVE and (name not in STATED_FRAMES or reference.degree is None):
        raise TooLargeError(
            f"the {name} frame would be fitted in all {size:,} active directions, and can be in {MOST_ACTIVE}; "
            'use frame = "auto"'
        )
    if name in STATED_FRAMES:
        return in_polynomial_frame(reference, stated_frame(reference, name), wanted)
    pilot = largest_basis(size, _PILOT_STATES, min(_PILOT_CUTOFF, settings.cutoff or _PILOT_CUTOFF)).cutoff
    affine, pilot = in_polynomial_frame(reference, affine_frame(reference), wanted), max(pilot, 2)
    rivals = [] if name == "polynomial" else [affine]
    if name == "polynomial" or (name == "auto" and _energy(affine, _FIRST_CUTOFF.get(size, 2)) > _GOOD_ENERGY):
        for frame in bent_frames(reference):
            with suppress(ConvergenceError, TooLargeError):
                rivals.append(in_polynomial_frame(reference, frame, wanted))
    best, least = affine, math.inf
    for rival in rivals or [affine]:
        energy = _energy(rival, pilot)
        # In many variables each solve is slow, and only the winner's scale is tuned.
        tuned, energy = _rescaled(rival, pilot, energy) if size <= 3 else (rival, energy)
        if energy < _BETTER * least:
            best, least = tuned, energy
    return best if size <= 3 else _rescaled(best, pilot, least)[0]


@dataclass(eq=False)
class GroundState(Level):
    expansion: Expansion
    levels: Eigenstates

    @cached_property
    def state(self) -> HermiteState:
        vector = self.levels.vectors[:, 0]
        return HermiteState(self.levels.basis, vector if vector[0].real >= 0 else -vector)

    @property
    def energy(self) -> float:
        return float(self.levels.values[0])

    @property
    def gap(self) -> float:
        return float(self.levels.values[1]) - self.energy if len(self.levels.values) > 1 else 2.0

    @property
    def is_exactly_read(self) -> bool:
        """Whether the parameters are polynomials in the frame's variables, so that their moments need no rule."""
        return isinstance(self.expansion.frame, PolynomialFrame) and self.expansion.reference.is_plain

    def _nodes(self, x: Array, log_volumes: Array) -> Nodes:
        """Of the state's density, with the mass of the true one."""
        assert self.expansion.frame is not None
        points, log_jacobian = placed(self.expansion.frame, x)
        log_density = 2 * np.log(np.abs(self.state(x.T))) + self.expansion.reference.solution.moments.log_mass
        return Nodes(points, log_volumes + log_jacobian, log_jacobian - log_density)

    @cached_property
    def solution(self) -> Solution:
        """The quadrature's solution, with the state's density in place of the true one."""
        reference, frame, size = self.expansion.reference, self.expansion.frame, self.expansion.size
        true = reference.solution
        if frame is None:
            return true
        target = reference.whole_target if isinstance(frame, PolynomialFrame) else reference.target
        count = int(np.clip(_NODE_SECONDS / (target.cost + 3e-9 * self.state.basis.dimension), 512, _NODES))
        mean, covariance = averages(self.state).position_moments
        root, tails = np.linalg.cholesky(covariance), rule_tails(size)
        z = tails.points(size, count if size > 1 else min(count, 4096), 0)
        log_volumes = np.log(np.diag(root)).sum() - tails.log_density(z) - math.log(z.shape[1])
        rule = cloud = self._nodes(mean[:, None] + root @ z, log_volumes)
        if (each := self.state.basis.cutoff + 10) ** size <= count:
            z, log_weights = gauss_hermite(size, each)
            rule = self._nodes(z / math.sqrt(2), log_weights - log_normal(z) - size * math.log(2) / 2)
        values = target.values(rule.points)
        moments = replace(Moments.of(rule.log_weights, values.mean, values.variance), log_mass=true.moments.log_mass)
        if isinstance(frame, PolynomialFrame):
            center, spread = frame.moments(self.state)
            frame = TriangularFrame.of_gaussian(center, np.linalg.cholesky(spread))
        mixture, owners = Mixture((Component(frame, moments.log_mass),)), np.zeros(len(cloud.potential), int)
        own = replace(true, target=target, mixture=mixture, moments=moments, source="the Hermite ground state")
        return replace(own, rule=rule, cloud=cloud, owners=owners)

    @cached_property
    def distance(self) -> float:
        """Of the state's means and standard deviations from the quadrature's, in standard deviations."""
        reference, frame = self.expansion.reference, self.expansion.frame
        true = reference.solution.moments
        if not (self.is_exactly_read and isinstance(frame, PolynomialFrame)):
            return float(np.abs(self.solution.moments.differences(true)).max())
        mean, covariance = frame.moments(self.state)
        variance = np.diag(covariance)
        if reference.statement.reduction is None:
            scaling = reference.scaling.prior
            mean, variance = scaling.mean + scaling.std * mean, scaling.std**2 * variance
        return float(np.abs(Moments(true.log_mass, mean, variance).differences(true)).max())


class Galerkin(Method[Proposal, GroundState]):
    """Raises the cutoff in one frame. The quadrature of the true density is its independent check."""

    exhausted = "this frame did not reach the tolerance at a workable cutoff"

    def __init__(self, expansion: Expansion, settings: Settings) -> None:
        self._expansion, self._settings = expansion, settings
        self._levels: list[GroundState] = []

    def _has_stalled(self) -> bool:
        """Exact in its own frame and still wrong: the frame misses part of the density, or the polynomial does."""
        if len(self._levels) < 2:
            return False
        before, now = self._levels[-2:]
        is_settled = abs(now.distance - before.distance) < 0.01 * now.error
        return is_settled and now.signs["ground energy"] < 1e-6 * now.error

    def propose(self) -> Iterator[Proposal]:
        size, given = self._expansion.size, self._settings.cutoff
        rising = rising_cutoffs(size, _FIRST_CUTOFF.get(size, 2), _LAST_CUTOFF.get(size, 60), 2 if size < 8 else 1)
        for cutoff in rising if given is None else [given]:
            basis = HermiteBasis(size, cutoff)
            memory = basis.dimension * (20 * basis.dimension if _is_dense(self._expansion, basis) else 600)
            count = len(self._levels)
            yield Proposal(frame=self._expansion.name, resolution=cutoff, memory=memory)
            if len(self._levels) == count or self._has_stalled():
                return

    def refine(self, proposal: Proposal) -> GroundState:
        cutoff, start = proposal.resolution, self._levels[-1].levels if self._levels else None
        level = GroundState(self._expansion, _lowest_levels(self._expansion, cutoff, self._settings.tolerance, start))
        level.signs = {
            "ground energy": abs(level.energy) / min(max(level.gap, 1e-300), 2.0),
            "weight near the cutoff": float(level.state.number_distribution()[max(cutoff - 1, 1) :].sum()),
            _CHECK: self._expansion.reference.margin * level.distance,
        }
        self._levels.append(level)
        return level

    def check(self, level: GroundState) -> dict[str, float]:
        reference = self._expansion.reference
        return {_CHECK: reference.margin * (level.distance + reference.solution.error)}
