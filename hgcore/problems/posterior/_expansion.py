"""A density as a polynomial potential in one frame, and the Hamiltonian and coordinates that circuits get from it."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from hgcore._checks import Array
from hgcore._errors import ConvergenceError
from hgcore.algebra._polynomial import Polynomial, q
from hgcore.algebra._real import RealPolynomial
from hgcore.algebra._vectors import Vector, unit_vector
from hgcore.algebra._witten import witten_hamiltonian
from hgcore.frames._polynomial import PolynomialFrame
from hgcore.problems._base import FramedProblem
from hgcore.problems._names import variable_names
from hgcore.problems.posterior._moments import Nodes
from hgcore.problems.posterior._potential import exact_potential, fit_potential, fit_squares, oscillator, polynomial_of
from hgcore.problems.posterior._projection import Frame, chord, largest_basis, monomials, pulled_back
from hgcore.problems.posterior._reference import Reference

# The parameters that get a coordinate.
_READ_OUT = 16
_READ_OUT_POINTS, _READ_OUT_TERMS, _READ_OUT_DEGREE = 2000, 130, 6
_READ_OUT_SECONDS = 0.3
# The highest degree of a fitted V. A frame of constant Jacobian leaves more to it than a triangular one does.
_LAST_DEGREE = 16
_LAST_TRIANGULAR_DEGREE = 8
# A component whose middle is within so many standard deviations of the heaviest one's bulk is part of the same mode.
_JOINED = 2.0
# A potential whose error is within this factor of the state's is about as good.
_AS_GOOD = 2.0
# In Hermite variables, how far off another mode may be for one polynomial to be tried on both.
_NEAR = 7.0


@dataclass(frozen=True, eq=False)
class Expansion:
    """A frame of constant Jacobian is over all the coordinates, and a triangular one over the free ones.

    Attributes:
        frame: None if no coordinate is free.
        error: The distance of the root of exp(-potential) from the true one, or None if the potential is exact.
        weight: Of the part of the density that the potential stands for.
    """

    reference: Reference
    frame: Frame | None
    potential: RealPolynomial
    error: float | None = None
    weight: float = 1.0

    @property
    def name(self) -> str:
        return "affine" if self.frame is None else self.frame.name

    @property
    def size(self) -> int:
        return 1 if self.frame is None else len(self.frame.center)

    def scaled(self, scale: float) -> "Expansion":
        assert isinstance(self.frame, PolynomialFrame)
        return replace(self, frame=self.frame.scaled(scale), potential=self.potential.scaled(scale))

    @property
    def directions(self) -> list[Vector]:
        """The mode of each variable. The order of a frame of constant Jacobian does not renumber them."""
        if isinstance(self.frame, PolynomialFrame):
            directions = self.reference.scaling.directions()
            return [directions[j] for j in self.frame.order]
        return [unit_vector(j) for j in range(self.size)]

    def misfit(self) -> Polynomial:
        return (self.potential - oscillator(self.size)).operator([q(direction) for direction in self.directions])

    @property
    def notes(self) -> list[str]:
        if self.error is None:
            return []
        notes = [
            f"the potential was replaced by a polynomial of degree {self.potential.degree}, "
            f"whose root density is {self.error:.1e} from the true one"
        ]
        if self.weight < 1 - 1e-6:
            notes.append(
                f"the density has several modes, and this Hamiltonian's ground state is the heaviest one's part alone, "
                f"which has {self.weight:.6g} of the weight"
            )
        return notes


def in_polynomial_frame(reference: Reference, frame: PolynomialFrame, wanted: float) -> Expansion:
    """Exact if the model is a polynomial; only otherwise is the quadrature needed."""
    if reference.degree is None:
        nodes = pulled_back(frame, reference.whole_cloud)
        fit = fit_squares(reference.statement.joint, frame, nodes, wanted)
        fit = fit or fit_potential(nodes, wanted, _LAST_DEGREE, is_whitened=False)
        return Expansion(reference, frame, fit.polynomial, fit.error)
    potential = exact_potential(reference.statement.joint.terms, frame.images())
    if not all(map(math.isfinite, potential.terms.values())):
        raise ConvergenceError("the potential overflows in this frame")
    return Expansion(reference, frame, potential)


def _heaviest_part(reference: Reference) -> tuple[Nodes, float]:
    """The cloud of the heaviest mode's share of the density, and the weight of that share."""
    solution, size = reference.solution, reference.target.size
    components, cloud = solution.mixture.components, solution.cloud
    middles = np.hstack([part.frame(np.zeros((size, 1)))[0] for part in components])
    is_joined = np.linalg.norm(components[0].frame.inverse(middles)[0], axis=0) < math.sqrt(size) + _JOINED
    if is_joined.all():
        return cloud, 1.0
    own = cloud[is_joined[solution.owners]]
    logs = solution.mixture.log_densities(own.points)[0]
    log_share = logsumexp(logs[is_joined], axis=0) - logsumexp(logs, axis=0)
    masses = np.array([part.log_mass for part in components])
    weight = math.exp(logsumexp(masses[is_joined]) - logsumexp(masses))
    return Nodes(own.points, own.log_volumes - log_share, own.potential - log_share), weight


def in_fitted_frame(reference: Reference, tolerance: float, truncation: float) -> Expansion:
    """In the frame of the quadrature's heaviest component, about as good as a state at that distance from the truth."""
    if not reference.target.size:
        return Expansion(reference, None, oscillator(1))
    frame, (part, weight) = reference.solution.mixture.components[0].frame, _heaviest_part(reference)
    wanted = max(tolerance, _AS_GOOD * truncation)
    fit = fit_potential(pulled_back(frame, part), wanted, _LAST_TRIANGULAR_DEGREE, is_whitened=True)
    if weight == 1:
        return Expansion(reference, frame, fit.polynomial, fit.error)
    error = chord(1 - weight * max(1 - fit.error**2 / 2, 0) ** 2)
    cloud = pulled_back(frame, reference.solution.cloud)
    if cloud.weights[np.linalg.norm(cloud.points, axis=0) < _NEAR].sum() > (1 + weight) / 2:
        # The other modes may be near enough for one polynomial to hold them all.
        whole = fit_potential(cloud, wanted, _LAST_TRIANGULAR_DEGREE, is_whitened=True)
        if _AS_GOOD * whole.error < error:
            return Expansion(reference, frame, whole.polynomial, whole.error)
    return Expansion(reference, frame, fit.polynomial, error, weight)


def _exact_coordinates(expansion: Expansion, count: int) -> list[Polynomial]:
    assert isinstance(expansion.frame, PolynomialFrame)
    reference, images = expansion.reference, expansion.frame.images()
    constants, slopes, noise = reference.scaling.forms(np.eye(count, reference.statement.modes))
    variables = [q(direction) for direction in expansion.directions]
    return [
        (constant + RealPolynomial.sum(x * float(w) for x, w in zip(images, row, strict=True))).operator(variables)
        + q(math.sqrt(2) * untouched)
        for constant, row, untouched in zip(constants, slopes, noise, strict=True)
    ]


def _conditional_means(expansion: Expansion, count: int) -> tuple[Nodes, Array, Array]:
    """Some nodes in the Hermite variables, and at each the mean and the variance of the first parameters."""
    reference, frame = expansion.reference, expansion.frame
    if isinstance(frame, PolynomialFrame):
        target, nodes = reference.whole_target, reference.whole_cloud
    else:
        target, nodes = (
            reference.target,
            reference.solution.cloud if expansion.weight == 1 else _heaviest_part(reference)[0],
        )
    points = int(np.clip(_READ_OUT_SECONDS / target.cost, 128, min(_READ_OUT_POINTS, 5e6 / reference.size + 128)))
    nodes = nodes[np.random.default_rng(0).permutation(np.flatnonzero(nodes.weights > 1e-10))[:points]]
    _, means, variances = target.values(nodes.points)
    if (reduction := reference.statement.reduction) is not None:
        constants, slopes, noise = reduction.forms(np.eye(count, reference.statement.modes))
        means, variances = constants[:, None] + slopes @ means, slopes**2 @ variances + (noise**2).sum(axis=1)[:, None]
    nodes = replace(nodes, points=np.zeros((1, 1))) if frame is None else pulled_back(frame, nodes)
    return nodes, means[:count], variances[:count]


def _fitted_coordinates(expansion: Expansion, count: int) -> tuple[list[Polynomial], float]:
    """Each of the lowest degree that is as good as the potential; and the worst error, in standard deviations."""
    nodes, means, variances = _conditional_means(expansion, count)
    roots, centers = np.sqrt(nodes.weights), means @ nodes.weights
    stds = np.sqrt(((means - centers[:, None]) ** 2 + variances) @ nodes.weights) + 1e-300
    values = ((means - centers[:, None]) / stds[:, None] * roots).T
    basis = largest_basis(expansion.size, min(_READ_OUT_TERMS, len(roots) / 5), _READ_OUT_DEGREE)
    design = (monomials(np.clip(nodes.points, -1e6, 1e6), basis.occupations) * roots).T
    design, lengths = design / np.linalg.norm(design, axis=0), np.linalg.norm(design, axis=0)
    fits, errors = [], []
    for degree in range(basis.cutoff + 1):
        terms = math.comb(expansion.size + degree, degree)
        solved = np.linalg.lstsq(design[:, :terms], values, rcond=1e-12)[0]
        fits.append(np.where(np.abs(solved) > 1e-10, solved, 0) / lengths[:terms, None])
        errors.append(np.linalg.norm(design[:, :terms] @ solved - values, axis=0) / (1 - (terms - 1) / len(roots)))
    wanted = max(min(expansion.error or 0, 0.01), expansion.reference.settings.tolerance)
    degrees = np.argmax(errors <= np.maximum(wanted, 1.5 * np.min(errors, axis=0)), axis=0).tolist()
    variables, operators = [q(direction) for direction in expansion.directions], []
    for j, degree in enumerate(degrees):
        fitted = polynomial_of(basis.occupations[: len(fits[degree])], stds[j] * fits[degree][:, j])
        operators.append((fitted + float(centers[j])).operator(variables))
    return operators, max(float(errors[degree][j]) for j, degree in enumerate(degrees))


def framed(expansion: Expansion) -> FramedProblem:
    statement, notes = expansion.reference.statement, expansion.notes
    count, fitted = min(statement.modes, _READ_OUT), None
    if not (isinstance(expansion.frame, PolynomialFrame) and expansion.reference.is_plain):
        fitted, error = _fitted_coordinates(expansion, count)
        notes.append(
            "each coordinate is a polynomial fit of a parameter's mean given the frame's variables, "
            f"good to {error:.1e} standard deviations"
        )
    if not isinstance(expansion.frame, PolynomialFrame) and (exact := len(expansion.reference.target.layout.linear)):
        notes.append(f"{exact:,} of the parameters are Gaussian given the others, so their modes stay in the vacuum")

    def coordinates() -> dict[str, Polynomial]:
        names = (statement.names or variable_names(None, count, "u"))[:count]
        return dict(zip(names, fitted or _exact_coordinates(expansion, count), strict=True))

    return FramedProblem(
        modes=statement.modes,
        frame=expansion.name,
        polynomial=witten_hamiltonian(expansion.potential, expansion.directions),
        variables=coordinates,
        notes=[f"{note[0].upper()}{note[1:]}." for note in notes],
    )
