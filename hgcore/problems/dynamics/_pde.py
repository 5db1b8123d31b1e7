"""Linear PDEs, as Python users state them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hgcore._checks import Array, finite_array, one_of
from hgcore._errors import HGError, InputError
from hgcore.algebra._polynomial import Polynomial, as_polynomial, require_modes
from hgcore.hermite._basis import HermiteBasis, require_states
from hgcore.hermite._state import HermiteState
from hgcore.models._fields import with_time
from hgcore.models._gaussian import Gaussian, sized
from hgcore.models._operators import Operator
from hgcore.models._tracing import trace_operator
from hgcore.problems._hooks import checked_times
from hgcore.problems._names import name_count
from hgcore.problems.dynamics._equations import Ensemble, LinearPDE
from hgcore.problems.dynamics._problem import DynamicsProblem
from hgcore.problems.dynamics._starts import Survey, survey

# The shares of the last time at which a source is tried for its sign. They are uneven, as it may oscillate.
_SOURCE_TIMES = (0.03, 0.37, 0.71, 1.0)


@dataclass(frozen=True)
class _Values:
    """A user's function of points, with its results checked."""

    function: Any
    name: str

    def __call__(self, points: Array, time: float = 0.0) -> Array:
        try:
            with np.errstate(all="ignore"):
                values = np.ravel(with_time(self.function, self.name)(points, time))
            return finite_array(np.broadcast_to(values, points.shape[1]), self.name, allow_complex=True)
        except (TypeError, ValueError, IndexError) as fault:
            raise InputError(f"{self.name} must give one finite number per column of x: {fault}") from None


def _surveyed(function: Callable[[Array], Array], size: int, name: str) -> Survey:
    try:
        with np.errstate(all="ignore"):
            return survey(function, size)
    except HGError as fault:
        raise type(fault)(str(fault) if name in str(fault) else f"{name}: {fault}") from None


def _is_positive(equation: LinearPDE, end: float) -> bool:
    """Whether the start and the source are real, and none of them negative."""
    start, size, surveys = equation.start, equation.size, []
    if equation.source is not None:
        at_times = (partial(equation.source, time=end * share) for share in _SOURCE_TIMES)  # type: ignore[call-arg]
        surveys = [_surveyed(source, size, "the source") for source in at_times]
    if not isinstance(start, Ensemble):
        surveys.append(_surveyed(equation.initial_values, size, "the initial function"))
        if equation.source is None and not surveys[-1].parts:
            raise InputError("the initial function is zero wherever it was tried, within about 1000 of the origin")
    return all(found.is_positive for found in surveys)


class PDEProblem(DynamicsProblem):
    """du/dt = L u + source for a differential operator L, with ∂_j = 1j * p(j).

    The tolerance also bounds the relative error of u in the 2-norm.

    Args:
        operator: A `Polynomial`; or a function of the positions x, and of t if it takes two arguments, that mixes
            them with polynomials and NumPy's functions: `lambda x, t: -p(0) ** 2 - np.cos(x[0] - t)`.
        initial: A `Gaussian`, whose `std` may be 0; a function of x, whose first axis is the variables; or a
            `HermiteState`.
        statistics: "density" takes u as a density, and "amplitude" takes |u|²; a Gaussian start is then that
            density. By default "density" if L, the start and the source are real and the last two are not negative.
        source: A function of x, and of t if it takes two arguments.
        weights: For a weighted cutoff; see `HermiteBasis`.
    """

    def __init__(
        self,
        operator: Polynomial | Callable[..., Any],
        initial: Gaussian | Callable[[Array], Any] | HermiteState,
        times: Any,
        *,
        names: Sequence[str] | None = None,
        statistics: str | None = None,
        weights: Any = None,
        source: Callable[..., Any] | None = None,
    ) -> None:
        if not isinstance(initial, Gaussian) and not callable(initial):
            raise InputError("initial must be a Gaussian, a function or a HermiteState")
        own = initial.size if isinstance(initial, Gaussian) else 1
        own = initial.basis.modes if isinstance(initial, HermiteState) else own
        polynomial = Polynomial() if callable(operator) else as_polynomial(operator)
        size = name_count(names) if names is not None else max(own, polynomial.modes)
        require_states(HermiteBasis(size, 2), 1000)
        require_modes(polynomial, size)
        if isinstance(initial, HermiteState) and own != size:
            raise InputError(f"the initial state has {own} modes where {size} are needed")
        whole = Operator(size, polynomial)
        if callable(operator):
            whole = trace_operator(with_time(operator, "the operator"), size)
        start: Any = initial if isinstance(initial, HermiteState) else _Values(initial, "the initial function")
        if isinstance(initial, Gaussian):
            start = Ensemble.of(sized(initial, size, "initial"))
        forcing = None if source is None else _Values(source, "the source")
        is_positive = _is_positive(LinearPDE(whole, start, "plain", forcing), checked_times(times).max(initial=0))
        chosen = statistics or ("density" if is_positive and whole.is_real else "amplitude")
        if one_of(chosen, "statistics", ("density", "amplitude")) == "density" and not whole.is_real:
            raise InputError("a complex operator has no density; use statistics 'amplitude'")
        if chosen == "amplitude" and isinstance(start, Ensemble) and start.is_singular:
            raise InputError("an amplitude cannot start with a std of 0, as a point has no root")
        reading = "plain" if chosen == "density" else "amplitude"
        super().__init__(LinearPDE(whole, start, reading, forcing), times, names, weights)
