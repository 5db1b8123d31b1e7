"""Inverse problems and stationary densities, as Python users state them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from hgcore._checks import Array, brief, finite_array, listed, real, whole
from hgcore._errors import HGError, InputError, WrongTypeError
from hgcore.models._frozen import add_frozen, as_gaussian
from hgcore.models._gaussian import Gaussian, is_correlated, joined, marginal, sized, with_density
from hgcore.models._graph import Graph
from hgcore.models._joint import Joint, JointBuilder
from hgcore.models._likelihoods import Observation
from hgcore.models._parameters import add_gaussian, add_parameter
from hgcore.models._priors import Flat
from hgcore.models._recording import External, record
from hgcore.models._symbolic import Symbolic
from hgcore.problems._names import variable_names
from hgcore.problems.posterior._data import Measurements, measurements, pandas_index
from hgcore.problems.posterior._log_density import reaches_the_wall, with_residuals
from hgcore.problems.posterior._reference import Reference
from hgcore.problems.posterior._solving import DensityProblem
from hgcore.problems.posterior._statement import Statement
from hgcore.problems.posterior._stating import gaussian_statement, stated
from hgcore.solvers._refinement import Settings


def _count(function: Graph | External) -> int:
    return len(function.outputs) if isinstance(function, Graph) else function.size


def _require_same_order(forward: Callable[[Any], Any], typical: Array, index: list[Any] | None) -> None:
    """Values are paired by position, while pandas users expect them to be paired by label."""
    if index is None:
        return
    with np.errstate(all="ignore"):
        own = pandas_index(forward(typical.copy()))
    if own is not None and own != index and set(own) == set(index):
        raise InputError("the model's values and the data have the same row labels in different orders; sort both")


@dataclass(frozen=True, eq=False)
class _Model:
    """The recorded forward model with its noise, which is a Gaussian or gives the standard deviations."""

    forward: Graph | External
    noise: Gaussian | Graph | External
    data: Measurements

    def _kept(self, values: Symbolic) -> Symbolic:
        return values if self.data.kept is None or values.size == 1 else values[self.data.kept]

    def __call__(self, builder: JointBuilder, u: Symbolic) -> list[Observation]:
        noise, model = self.noise, self._kept(builder.call(self.forward, u))
        data = Observation("normal", self.data.values, self.data.label, model)
        if not isinstance(noise, Gaussian):
            return [replace(data, spread=self._kept(builder.call(noise, u)))]
        shifted = model + noise.mean if noise.mean.any() else model
        return [replace(data, model=shifted, spread=noise.std, correlated=noise if is_correlated(noise) else None)]


def _model(forward: Callable[[Any], Any], data: Any, noise: Any, typical: Array) -> _Model:
    measured = measurements(data)

    def recorded(function: Callable[[Any], Any], name: str) -> Graph | External:
        found = record(function, typical, name)
        if _count(found) not in (1, measured.rows):
            raise InputError(f"{name} returns {_count(found)} value(s) for {measured.rows} of data")
        _require_same_order(function, typical, pandas_index(data))
        return found

    gaussian = as_gaussian(noise)
    if gaussian is None and callable(noise):
        return _Model(recorded(forward, "the model"), recorded(noise, "the noise"), measured)
    if gaussian is None:
        if noise is None or hasattr(noise, "logpdf") or isinstance(noise, str):
            raise WrongTypeError(
                f"noise must be a Gaussian, standard deviations or a function of u, not {brief(noise)}"
            )
        spread = finite_array(noise, "noise")
        if spread.ndim > 1:
            raise InputError("noise as a matrix is ambiguous; give Gaussian(covariance=...)")
        gaussian = with_density(Gaussian(std=spread))
    kept = marginal(sized(gaussian, measured.rows, "the noise"), measured.kept)
    return _Model(recorded(forward, "the model"), kept, measured)


def _parameters(builder: JointBuilder, priors: list[Any]) -> tuple[Symbolic, Gaussian | None]:
    """The vector of all parameters, and their prior if it is one Gaussian."""
    parts, gaussians = [], []
    for k, prior in enumerate(priors):
        try:
            gaussians.append(gaussian := as_gaussian(prior))
            parts.append(add_frozen(builder, prior) if gaussian is None else add_gaussian(builder, "u", gaussian))
        except HGError as fault:
            raise type(fault)(f"{'prior' if len(priors) == 1 else f'prior[{k}]'}: {fault}") from None
    return Symbolic(builder.tape, np.concatenate([part.rows for part in parts])), joined(gaussians)


class InverseProblem(DensityProblem):
    """The posterior of u, given data = forward(u) + normal noise, and a prior.

    `forward` is first called with a symbolic u, on which arithmetic, indexing, `v @ u`, `A @ u` and NumPy's
    elementary functions work. With a Gaussian prior, only the directions that it uses are then solved for,
    however long u is. A function that needs numbers is called with numbers.

    Args:
        forward: From the vector of parameters to the predicted data.
        prior: A Gaussian, or a list of independent parts: Gaussians and frozen `scipy.stats` distributions. A
            part whose arguments are lists stands for that many parameters.
        noise: A Gaussian; or the standard deviation, or one per datum, as numbers or as a function of u.
        names: Of the parameters; by default `u[0]`, `u[1]`, ...
    """

    def __init__(
        self,
        forward: Callable[[Any], Any],
        data: Any,
        prior: Gaussian | Sequence[Any],
        noise: Gaussian | Callable[[Any], Any] | float | Sequence[float] | Array,
        *,
        names: Sequence[str] | None = None,
    ) -> None:
        builder, gaussian = JointBuilder(), with_density(prior) if isinstance(prior, Gaussian) else None
        if gaussian is None:
            priors: list[Any] = list(prior) if isinstance(prior, list | tuple) else [prior]
            if not priors:
                raise InputError("prior must list at least one distribution")
            u, gaussian = _parameters(builder, priors)
        if gaussian is None:
            typical = builder.typical(u, 1e-3)
        else:
            typical = gaussian.mean + 1e-3 * gaussian.std * (gaussian.mean == 0)
        labels = None if names is None else variable_names(names, len(typical), "u")
        model = _model(forward, data, noise, typical)
        if gaussian is None:
            super().__init__(stated(builder, model(builder, u), labels, model.data.notes))
        else:
            super().__init__(gaussian_statement(gaussian, model, labels, model.data.notes))


def inverse_problem_of(statement: Statement) -> InverseProblem:
    """For problem files, which can state more than the constructor does."""
    problem = InverseProblem.__new__(InverseProblem)
    DensityProblem.__init__(problem, statement)
    return problem


def _ends(pair: Any) -> tuple[float | None, float | None]:
    ends = [None, None] if pair is None else listed(pair, "its bounds", "a pair (lower, upper)")
    if len(ends) != 2:
        raise InputError(f"its bounds must be a pair (lower, upper), not {brief(pair)}")
    lower, upper = (
        None
        if end is None or (isinstance(end, float | np.floating) and end == side * math.inf)
        else real(end, "a bound")
        for end, side in zip(ends, (-1, 1), strict=True)
    )
    return lower, upper


def _variable(builder: JointBuilder, name: str, pair: Any, start: float | None) -> Symbolic:
    try:
        lower, upper = _ends(pair)
        variable = add_parameter(builder, name, Flat(), 1, (lower, upper), start)
    except HGError as fault:
        raise type(fault)(f"{name}: {fault}") from None
    if lower is not None and upper is not None:
        # Between two bounds a flat prior is normalized, but exp(-V) has no such factor.
        builder.add(-math.log(upper - lower))
    return variable


class StationaryProblem(DensityProblem):
    """The density exp(-V) / Z of any confining potential: the stationary state of its Fokker-Planck equation.

    Variables that enter V only linearly within squares, such as x in `(x - y**2)**2 * exp(-y)`, are integrated exactly.

    Args:
        potential: V, as a function of the vector of variables; see `InverseProblem`. It is any negative log
            density, and may be infinite where the density is zero.
        variables: Their names, or their number.
        bounds: A pair (lower, upper) for each variable, with None for no bound.
        start: A point where V is finite, from which the search for the modes begins.
    """

    frames = ("auto", "none", "affine", "polynomial")

    def __init__(
        self,
        potential: Callable[[Any], Any],
        variables: Sequence[str] | int,
        *,
        bounds: Sequence[tuple[float | None, float | None] | None] | None = None,
        start: Sequence[float] | Array | None = None,
    ) -> None:
        size = whole(len(variables) if isinstance(variables, Sequence) else variables, "variables", 1)
        names = variable_names(variables if isinstance(variables, Sequence) else None, size, "x")
        pairs = [None] * size if bounds is None else listed(bounds, "bounds", "a list of pairs (lower, upper)")
        if len(pairs) != size:
            raise InputError(f"bounds must have {size} pair(s) (lower, upper), one per variable, not {len(pairs)}")
        first = None if start is None else np.atleast_1d(finite_array(start, "start"))
        if first is not None and first.shape != (size,):
            raise InputError(f"start must have {size} number(s), one per variable, not the shape {first.shape}")
        builder = JointBuilder()
        x = [_variable(builder, names[j], pairs[j], None if first is None else first[j]) for j in range(size)]
        typical = builder.typical(np.concatenate(x), 0.5) if first is None else first
        function = record(potential, typical, "the potential")
        if _count(function) != 1:
            raise InputError(f"the potential must return one value, not {_count(function)}")
        if first is not None and not np.isfinite(value := function(first[:, None])[0, 0]):
            raise InputError(f"the potential is {value} at start; give a point where it is finite")
        builder.add(builder.call(function, x))
        builder.is_least_squares, builder.is_normalized = False, True
        self._as_written = Statement(builder.joint(), size, names)
        super().__init__(self._as_written)

    @cached_property
    def _in_squares(self) -> Joint | None:
        return with_residuals(self._as_written.joint)

    def _reference(self, settings: Settings) -> Reference:
        whole = super()._reference(settings)
        # A given cutoff or a named frame asks for the ground state in all the variables.
        if settings.frame != "auto" or settings.cutoff is not None or self._in_squares is None:
            return whole
        split = replace(whole, statement=replace(self._as_written, joint=self._in_squares))
        return whole if split.target.size and reaches_the_wall(split.solution) else split
