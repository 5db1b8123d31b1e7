"""From a function that builds an operator out of positions, momenta and time, to that `Operator`."""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from hgcore._checks import whole
from hgcore._errors import InputError
from hgcore.algebra._expansions import Monomial
from hgcore.algebra._polynomial import MAX_DEGREE, Polynomial, as_polynomial, q, require_modes
from hgcore.models._derivatives import with_derivatives
from hgcore.models._graph import Graph
from hgcore.models._kernels import OPERATIONS
from hgcore.models._operators import Operator, Term, coefficient_functions
from hgcore.models._recording import flattened
from hgcore.models._symbolic import Symbolic, variables
from hgcore.models._tape import Tape

_NOT_A_FUNCTION = "only functions of the positions and of time can be put inside {}, and no momentum or derivative"


def _times(x: Any, y: Any) -> Any:
    """A plain zero stays one, so that a real function is known to be real."""
    return 0.0 if any(not isinstance(part, Symbolic) and not part for part in (x, y)) else x * y


class _Complex(NamedTuple):
    """Each part is a `Symbolic` or a float."""

    real: Any
    imag: Any

    @property
    def is_real(self) -> bool:
        return not isinstance(self.imag, Symbolic) and not self.imag

    @property
    def is_constant(self) -> bool:
        return not any(isinstance(part, Symbolic) for part in self)

    def plus(self, other: "_Complex") -> "_Complex":
        return _Complex(self.real + other.real, self.imag + other.imag)

    def times(self, other: "_Complex") -> "_Complex":
        real = _times(self.real, other.real) - _times(self.imag, other.imag)
        return _Complex(real, _times(self.real, other.imag) + _times(self.imag, other.real))

    def slope(self, inputs: Symbolic, variable: int) -> "_Complex":
        directions = np.where(np.arange(len(inputs)) == variable, 0, -1)

        def of(part: Any) -> Any:
            if not isinstance(part, Symbolic):
                return 0.0
            return with_derivatives(inputs.tape.graph(part.rows, inputs.rows), inputs, directions)[1][0, 0]

        return _Complex(of(self.real), of(self.imag))


_Terms = dict[tuple[Monomial, Monomial], _Complex]


def _add(terms: _Terms, left: Monomial, value: _Complex, right: Monomial) -> None:
    key = tuple(sorted(left)), tuple(sorted(right))
    terms[key] = terms[key].plus(value) if key in terms else value


def _passed(orders: Monomial, value: _Complex, inputs: Symbolic) -> list[tuple[_Complex, Monomial]]:
    """∂^orders c as a sum of terms c' ∂^b, by Leibniz's rule."""
    terms: list[tuple[_Complex, Monomial]] = [(value, ())]
    for j in orders:
        terms = [new for c, right in terms for new in ((c, (*right, j)), (c.slope(inputs, j), right))]
    return terms


class Traced(NDArrayOperatorsMixin):
    """An operator under construction. NumPy's functions apply to it while it is a function of x and t."""

    __array_priority__ = 1000

    def __init__(self, inputs: Symbolic, polynomial: Polynomial, terms: _Terms | None = None) -> None:
        self.inputs, self.polynomial, self.terms = inputs, polynomial, terms or {}

    def __bool__(self) -> bool:
        raise InputError("an operator cannot branch on its variables; use np.where")

    def lifted(self, value: Any) -> "Traced":
        if isinstance(value, Traced):
            return value
        polynomial = as_polynomial(value)
        require_modes(polynomial, len(self.inputs) - 1)
        return Traced(self.inputs, polynomial)

    def polynomial_terms(self) -> _Terms:
        parts = coefficient_functions(self.polynomial, self.inputs)
        return {((), orders): _Complex(*pair) for orders, pair in parts.items()}

    def function(self, inside: str) -> _Complex:
        parts = [*self.polynomial_terms().items(), *self.terms.items()]
        if any(left or right for (left, right), _ in parts):
            raise InputError(_NOT_A_FUNCTION.format(inside))
        return reduce(_Complex.plus, (value for _, value in parts), _Complex(0.0, 0.0))

    def real_function(self, inside: str) -> Any:
        if not (value := self.function(inside)).is_real:
            raise InputError(f"{inside} cannot take a complex function; only exp can")
        return value.real

    def _of(self, real: Any, imag: Any = 0.0) -> "Traced":
        if (value := _Complex(real, imag)).is_constant:
            return self.lifted(complex(real, imag))
        return Traced(self.inputs, Polynomial(), {((), ()): value})

    def plus(self, other: "Traced") -> "Traced":
        terms = dict(self.terms)
        for (left, right), value in other.terms.items():
            _add(terms, left, value, right)
        return Traced(self.inputs, self.polynomial + other.polynomial, terms)

    def times(self, other: "Traced") -> "Traced":
        pairs = [(self.terms, other.terms)]
        if other.terms:
            pairs.append((self.polynomial_terms(), other.terms))
        if self.terms:
            pairs.append((self.terms, other.polynomial_terms()))
        terms: _Terms = {}
        for ours, theirs in pairs:
            for (left, first), c in ours.items():
                for (second, right), d in theirs.items():
                    if d.is_constant:
                        _add(terms, left, c.times(d), first + second + right)
                    elif c.is_constant:
                        _add(terms, left + first + second, c.times(d), right)
                    else:
                        for slope, rest in _passed(first + second, d, self.inputs):
                            _add(terms, left, c.times(slope), rest + right)
        return Traced(self.inputs, self.polynomial * other.polynomial, terms)

    def inverse(self) -> "Traced":
        if not self.terms and not self.polynomial.degree:
            return self.lifted(1 / self.polynomial)
        value = self.function("a denominator")
        if value.is_real:
            return self._of(1 / value.real)
        square = value.real**2 + value.imag**2
        return self._of(value.real / square, -value.imag / square)

    def power(self, exponent: "Traced") -> "Traced":
        number = exponent.real_function("an exponent")
        if isinstance(number, Symbolic) or not float(number).is_integer():
            return self._of(np.power(self.real_function("a power that is not whole"), number))
        if number < 0:
            return self.power(self.lifted(-number)).inverse()
        if not self.terms:
            return self.lifted(self.polynomial**number)
        if whole(int(number), "a power") > MAX_DEGREE:
            raise InputError(f"the power of an operator is limited to {MAX_DEGREE}")
        return reduce(Traced.times, [self] * int(number), self.lifted(1))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *given: Any, **options: Any) -> Any:
        # `total += term` asks for the result in place; a new object serves as well.
        if method != "__call__" or options.keys() - {"out"}:
            return NotImplemented
        if any(isinstance(value, np.ndarray) and value.ndim for value in given):
            return np.frompyfunc(ufunc, len(given), 1)(*map(_boxed, given))
        name, (x, *others) = ufunc.__name__, map(self.lifted, given)
        if name in ("add", "subtract"):
            return x.plus(others[0] if name == "add" else -others[0])
        if name in ("multiply", "divide"):
            return x.times(others[0] if name == "multiply" else others[0].inverse())
        if name in ("negative", "positive"):
            return x.times(self.lifted(-1 if name == "negative" else 1))
        if name in ("power", "square"):
            return x.power(others[0] if others else self.lifted(2))
        if name == "exp" and not (value := x.function(name)).is_real:
            size = np.exp(value.real)
            return self._of(size * np.cos(value.imag), size * np.sin(value.imag))
        return self._of(ufunc(*(part.real_function(name) for part in (x, *others))))

    def __array_function__(self, function: Any, types: Any, given: Any, options: Any) -> Any:
        if function is not np.where:
            return NotImplemented
        condition, chosen, otherwise = map(self.lifted, given)
        pairs = zip(chosen.function("where"), otherwise.function("where"), strict=True)
        test = condition.real_function("where")
        return self._of(*(x if x is y or _is_same_number(x, y) else np.where(test, x, y)[()] for x, y in pairs))

    def __getattr__(self, name: str) -> Callable[[], Any]:
        # NumPy applies a function to an array of objects by calling each one's method of that name.
        if isinstance(getattr(np, name, None), np.ufunc):
            return lambda: getattr(np, name)(self)
        raise AttributeError(name)


def _is_same_number(x: Any, y: Any) -> bool:
    return _Complex(x, y).is_constant and x == y


def _boxed(value: Any) -> Any:
    if not isinstance(value, Traced):
        return value
    box = np.empty((), object)
    box[()] = value
    return box


def _is_finite(graph: Graph) -> bool:
    """An infinity that is only compared with is no coefficient: derivatives guard against overflow that way."""
    compares = np.isin(graph.operations, [OPERATIONS.index("less"), OPERATIONS.index("less_equal")])
    used = np.append(graph.operands[~np.repeat(compares, np.diff(graph.starts))], graph.outputs)
    is_known = not np.isnan(graph.offsets).any()
    return bool(is_known and np.isfinite(graph.weights).all() and np.isfinite(graph.offsets[used]).all())


def trace_operator(build: Callable[[Any, Any], Any], size: int) -> Operator:
    """`build` is given an array of the positions, and the time. It may mix them with any `Polynomial`."""
    tape = Tape()
    inputs = variables(tape, size + 1)
    time = Traced(inputs, Polynomial(), {((), ()): _Complex(inputs[size], 0.0)})
    positions = np.empty(size, object)
    for j in range(size):
        positions[j] = Traced(inputs, q(j))
    with np.errstate(all="ignore"):
        built = time.lifted(build(positions, time))
    terms = [
        Term(left, tape.graph(flattened(tape, list(value)).rows, inputs.rows), right)
        for (left, right), value in built.terms.items()
    ]
    if not all(_is_finite(term.coefficient) for term in terms):
        raise InputError("the operator has a coefficient that is not finite")
    return Operator(size, built.polynomial, tuple(terms))
