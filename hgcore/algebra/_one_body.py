"""Sums over all modes whose circuits grow with log N: diagonal weights and hopping on a ring."""

import cmath
import numbers
from collections.abc import Callable, Mapping
from typing import Any

from hgcore._checks import brief, plain_scalar, real, whole
from hgcore._errors import InputError, WrongTypeError
from hgcore.algebra._factors import Levels, Shift, Weight
from hgcore.algebra._polynomial import Polynomial, as_polynomial, number, total
from hgcore.algebra._vectors import mode_count
from hgcore.algebra._wick import Accumulator

_MAX_POWER = 16
_ALLOWED = "a weight formula may use + - * /, whole powers, and numpy's exp, cos and sin of a linear argument"


class _Formula:
    """A sum of c · j^power · exp(rate · j), traced from the user's function of the mode index."""

    def __init__(self, terms: dict[tuple[int, complex], complex]) -> None:
        self.terms = terms

    @staticmethod
    def of(value: Any) -> "_Formula":
        value = plain_scalar(value, "a number in a weight formula")
        if isinstance(value, _Formula):
            return value
        if not isinstance(value, numbers.Complex):
            raise TypeError(value)
        return _Formula({(0, 0j): complex(value)})

    def __add__(self, other: Any) -> "_Formula":
        sums: Accumulator[tuple[int, complex]] = Accumulator()
        sums.add([*self.terms.items(), *_Formula.of(other).terms.items()])
        return _Formula(sums.result())

    def __mul__(self, other: Any) -> "_Formula":
        sums: Accumulator[tuple[int, complex]] = Accumulator()
        for (power, rate), value in _Formula.of(other).terms.items():
            sums.add((((power + k, rate + z), c) for (k, z), c in self.terms.items()), value)
        return _Formula(sums.result())

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "_Formula":
        return self * -1

    def __sub__(self, other: Any) -> "_Formula":
        return self + -_Formula.of(other)

    def __rsub__(self, other: Any) -> "_Formula":
        return -self + _Formula.of(other)

    def __truediv__(self, other: Any) -> "_Formula":
        return self * _Formula.of(1 / plain_scalar(other, "a number in a weight formula"))

    def __pow__(self, exponent: int) -> "_Formula":
        exponent = whole(exponent, "a power in a weight formula")
        if exponent > _MAX_POWER:
            raise InputError(f"a power in a weight formula is limited to {_MAX_POWER}")
        return self * self ** (exponent - 1) if exponent else _Formula.of(1)

    def __rpow__(self, base: complex) -> "_Formula":
        return (self * cmath.log(base)).exp()

    def __eq__(self, other: object) -> bool:
        raise TypeError("a branch on the mode index")

    def __bool__(self) -> bool:
        raise TypeError("a branch on the mode index")

    def exp(self) -> "_Formula":
        if set(self.terms) - {(0, 0j), (1, 0j)}:
            raise TypeError("a nonlinear argument")
        return _Formula({(0, self.terms.get((1, 0j), 0j)): cmath.exp(self.terms.get((0, 0j), 0))})

    def cos(self) -> "_Formula":
        return ((self * 1j).exp() + (self * -1j).exp()) / 2

    def sin(self) -> "_Formula":
        return ((self * 1j).exp() - (self * -1j).exp()) / 2j


def one_body(weight: Callable[[Any], Any] | Mapping[int, float], modes: int) -> Polynomial:
    """Σ_j w(j) a†_j a_j over all `modes` modes, at a circuit cost that grows with log(modes).

    Args:
        weight: A few real levels, `{first mode: level}`, each holding up to the next; or a formula
            in the mode index made of polynomials and numpy's exp, cos and sin of linear arguments,
            such as `lambda j: 1 + (j / modes) ** 2`.
        modes: The number of modes of the basis in which the operator will be used.
    """
    count = mode_count(modes)
    if isinstance(weight, Mapping):
        levels = {0: 0.0} | {whole(j, "a level's first mode"): real(x, "a level") for j, x in weight.items()}
        if max(levels) >= count:
            raise InputError(f"a level starts at mode {max(levels)}, but the modes end at {count - 1}")
        starts = tuple(sorted(levels))
        peak = max(map(abs, levels.values()))
        if not peak:
            return Polynomial()
        return Polynomial({(Levels(count, starts, tuple(levels[j] / peak for j in starts)),): complex(peak)})
    if not callable(weight):
        raise WrongTypeError(f"weight must be a function of the mode or {{first mode: level}}, not {brief(weight)}")
    pieces = []
    try:
        mode_index = _Formula({(1, 0j): 1})
        for (power, rate), value in _Formula.of(weight(mode_index)).terms.items():
            body = Weight(count, power, rate)
            scale = value * 2.0 ** (body.bits * power) * cmath.exp(rate * body.origin)
            pieces.append(scale * (Polynomial({(body,): 1}) if power or rate else number()))
    except InputError:
        raise
    except (TypeError, AttributeError):
        raise InputError(_ALLOWED) from None
    except (OverflowError, ZeroDivisionError) as fault:
        raise InputError(f"the weight formula is not finite over {count} modes: {fault}") from None
    return total(pieces)


def hopping(modes: int, amplitude: complex = 1.0) -> Polynomial:
    """Σ_j (t a†_{j+1} a_j + t* a†_j a_{j+1}) on a ring of all `modes` modes, with t the amplitude."""
    forward = Polynomial({(Shift(mode_count(modes), 1),): 1}) * as_polynomial(amplitude)
    return forward + forward.adjoint()
