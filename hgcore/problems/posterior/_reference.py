"""What every way of solving a density starts from: its structure, and its quadrature when that is asked for."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hgcore._checks import Array
from hgcore.algebra._polynomial import MAX_DEGREE
from hgcore.models._gaussian import Gaussian
from hgcore.models._structure import row_degrees
from hgcore.models._symbolic import applied, variables
from hgcore.models._tape import Tape
from hgcore.problems.posterior._moments import Nodes
from hgcore.problems.posterior._reduction import Reduction, standardized
from hgcore.problems.posterior._solution import Solution, solve_by_quadrature
from hgcore.problems.posterior._statement import Statement
from hgcore.problems.posterior._target import Target
from hgcore.solvers._refinement import Settings

# Errors are judged in y. A parameter that mixes several y may be off by more than any one of them.
_MIXING = 4
# Enough draws of the eliminated coordinates to fit a frame to about a hundredth of its width.
_DRAWS = 16_384


@dataclass(frozen=True, eq=False)
class Reference:
    """The settings are those of the quadrature."""

    statement: Statement
    settings: Settings

    @property
    def size(self) -> int:
        return self.statement.joint.size

    @property
    def is_mixed(self) -> bool:
        return self.statement.reduction is not None and self.statement.reduction.is_mixed

    @property
    def margin(self) -> float:
        """The error of the user's parameters, over that of the joint density's."""
        return _MIXING if self.is_mixed else 1

    @cached_property
    def scaling(self) -> Reduction:
        """The statement's reduction, or else each plain coordinate's shift and scale; the others stay as they are."""
        if self.statement.reduction is not None:
            return self.statement.reduction
        joint, size = self.statement.joint, self.size
        # Two points far apart keep the scale's digits beside a large shift.
        at_zero, far = joint.parameters(np.outer(joint.is_plain, [0.0, 2.0**20])).T
        shift, scale = np.where(joint.is_plain, at_zero, 0), np.where(joint.is_plain, (far - at_zero) / 2**20, 1)
        return Reduction(Gaussian(shift, std=scale), np.eye(size), np.arange(size), None)

    @property
    def is_plain(self) -> bool:
        """Whether `scaling` leads all the way to the user's parameters."""
        return self.statement.reduction is not None or bool(self.statement.joint.is_plain.all())

    @cached_property
    def degree(self) -> int | None:
        """Of V; None if it is no polynomial whose Hamiltonian can be written down."""
        joint = self.statement.joint
        if joint.calls.functions:
            return None
        degrees = row_degrees(joint.terms, np.ones(joint.size, int))[joint.terms.outputs]
        degree = max(2 * degrees[:-1].max(initial=0), degrees[-1])
        return int(degree) if 2 * degree - 2 <= MAX_DEGREE else None

    @cached_property
    def target(self) -> Target:
        return Target.of(self.statement.joint, dense=self.is_mixed)

    @cached_property
    def whole_target(self) -> Target:
        return Target.of(self.statement.joint, eliminate=False)

    @cached_property
    def solution(self) -> Solution:
        settings = replace(self.settings, tolerance=self.settings.tolerance / self.margin)
        reduction, joint = self.statement.reduction, self.statement.joint
        if reduction is None or not self.target.size:
            return solve_by_quadrature(self.target, settings)
        # Mirror images, aliases and the notes on modes are about the user's parameters, not their standardized values.
        own, tape = standardized(reduction), Tape()
        shift, scale = np.where(own < 0, 0, reduction.prior.mean[own]), np.where(own < 0, 1, reduction.prior.std[own])
        parameters = tape.graph((shift + scale * applied(joint.parameters, variables(tape, self.size))).rows)
        found = solve_by_quadrature(replace(self.target, joint=replace(joint, parameters=parameters)), settings)
        mean, variance = (found.moments.mean - shift) / scale, found.moments.variance / scale**2
        return replace(found, target=self.target, moments=replace(found.moments, mean=mean, variance=variance))

    @cached_property
    def whole_cloud(self) -> Nodes:
        """The solution's cloud over all the coordinates, with draws of the eliminated ones, and V at each point."""
        target, cloud = self.target, self.solution.cloud
        if target.size == self.size:
            return cloud
        cloud, random = cloud[cloud.weights > 1e-14], np.random.default_rng(0)
        copies, parts = math.ceil(_DRAWS / 2 / len(cloud.potential)), []
        for points in np.array_split(cloud.points, 1 + len(cloud.potential) // 512, axis=1):
            law = target.eliminate(points)[1]
            normals = random.standard_normal((copies, len(law.mean) + 1, points.shape[1]))
            moves = np.einsum("jcp,njcp->njp", law.loadings, normals[:, target.layout.partners])
            parts.append(np.stack([target.coordinates(points, law.mean + move) for move in [*moves, *-moves]], axis=1))
        whole: Array = np.concatenate(parts, axis=2).reshape(self.size, -1)
        potential = self.whole_target.potential(whole)
        log_weights = np.tile(cloud.log_weights, 2 * copies) - math.log(2 * copies)
        return Nodes(whole, log_weights + potential, potential)[np.isfinite(potential)]
