"""The families of priors. An argument is a number, one per parameter, or a function of earlier parameters."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

from hgcore._checks import Array
from hgcore.models._joint import JointBuilder
from hgcore.models._recording import External
from hgcore.models._symbolic import Symbolic


class Point(NamedTuple):
    """A parameter u, with log u and log(1 - u) where its bounds give them more exactly than u could."""

    value: Any
    log: Any
    log_complement: Any


class Elementwise(External):
    """One of SciPy's functions, on arguments of equal length."""

    def __init__(self, function: Callable[..., Any], size: int, seconds: float = 4e-7) -> None:
        self._function, self.size, self.cost = function, size, seconds * size

    def __call__(self, points: Array) -> Array:
        return np.asarray(self._function(*points.reshape(-1, self.size, points.shape[1])))


def _special(builder: JointBuilder, function: Callable[..., Any], *arguments: Any) -> Any:
    """A function that graphs lack. On numbers, which is the usual case, it costs nothing later."""
    if not any(isinstance(argument, Symbolic) for argument in arguments):
        return function(*arguments)
    size = max(np.size(argument) for argument in arguments)
    return builder.call(Elementwise(function, size), [np.broadcast_to(argument, size) for argument in arguments])


def student_t_potential(residual: Any, dof: Any) -> Any:
    """The negative log density at unit scale."""
    constant = special.gammaln(dof / 2) - special.gammaln((dof + 1) / 2) + np.log(dof * math.pi) / 2
    return constant + (dof + 1) / 2 * np.log1p(residual * residual / dof)


@dataclass(frozen=True)
class Prior(ABC):
    """Its fields are its arguments, by their names in a problem file."""

    support: ClassVar[tuple[float, float]] = (-math.inf, math.inf)
    signed: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def add(self, builder: JointBuilder, point: Point) -> None:
        """Adds the negative log density of each parameter to V."""

    @abstractmethod
    def tail(self, builder: JointBuilder, x: Any, side: int) -> Any:
        """The probability below x for side -1, and above it for +1."""


@dataclass(frozen=True)
class Normal(Prior):
    mean: Any
    std: Any
    signed = ("mean",)

    def add(self, builder: JointBuilder, point: Point) -> None:
        builder.add_normal(point.value - self.mean, self.std)

    def tail(self, builder: JointBuilder, x: Any, side: int) -> Any:
        return special.ndtr(side * (self.mean - x) / self.std)


@dataclass(frozen=True)
class Flat(Prior):
    def add(self, builder: JointBuilder, point: Point) -> None:
        pass

    def tail(self, builder: JointBuilder, x: Any, side: int) -> Any:
        """Up to a constant, which two bounds cancel."""
        return -side * x


@dataclass(frozen=True)
class LogUniform(Prior):
    support = (0.0, math.inf)

    def add(self, builder: JointBuilder, point: Point) -> None:
        builder.add(point.log)

    def tail(self, builder: JointBuilder, x: Any, side: int) -> Any:
        return -side * np.log(x)


@dataclass(frozen=True)
class LogNormal(Prior):
    mu: Any
    sigma: Any
    support, signed = (0.0, math.inf), ("mu",)

    def add(self, builder: JointBuilder, point: Point) -> None:
        builder.add_normal(point.log - self.mu, self.sigma)
        builder.add(point.log)

    def tail(self, builder: JointBuilder, x: Any, side: int) -> Any:
        return special.ndtr(side * (self.mu - np.log(x)) / self.sigma)


@dataclass(frozen=True)
class Cauchy(Prior):
    location: Any
    scale: Any
    signed = ("location",)

    def add(self, builder: JointBuilder, point: Point) -> None:
        builder.add(np.log1p(((point.value - self.location) / self.scale) ** 2) + np.log(math.pi * self.scale))

    def tail(self, builder: JointBuilder, x: Any, side: int) -> Any:
        return 0.5 + np.arctan(side * (self.location - x) / self.scale) / math.pi


@dataclass(frozen=True)
class StudentT(Prior):
    location: Any
    scale: Any
    dof: Any
    signed = ("location",)

    def add(self, builder: JointBuilder, point: Point) -> None:
        builder.add(student_t_potential((point.value - self.location) / self.scale, self.dof) + np.log(self.scale))

    def tail(self, builder: JointBuilder, x: Any, side: int) -> Any:
        return _special(builder, special.stdtr, self.dof, side * (self.location - x) / self.scale)


@dataclass(frozen=True)
class Exponential(Prior):
    rate: Any
    support = (0.0, math.inf)

    def add(self, builder: JointBuilder, point: Point) -> None:
        builder.add(self.rate * point.value - np.log(self.rate))

    def tail(self, builder: JointBuilder, x: Any, side: int) -> Any:
        return np.exp(-self.rate * x) if side > 0 else -np.expm1(-self.rate * x)


@dataclass(frozen=True)
class Gamma(Prior):
    shape: Any
    rate: Any
    support = (0.0, math.inf)

    def add(self, builder: JointBuilder, point: Point) -> None:
        constant = special.gammaln(self.shape) - self.shape * np.log(self.rate)
        builder.add(self.rate * point.value - (self.shape - 1) * point.log + constant)

    def tail(self, builder: JointBuilder, x: Any, side: int) -> Any:
        return _special(builder, special.gammaincc if side > 0 else special.gammainc, self.shape, self.rate * x)


@dataclass(frozen=True)
class InverseGamma(Prior):
    shape: Any
    scale: Any
    support = (0.0, math.inf)

    def add(self, builder: JointBuilder, point: Point) -> None:
        constant = special.gammaln(self.shape) - self.shape * np.log(self.scale)
        builder.add(self.scale / point.value + (self.shape + 1) * point.log + constant)

    def tail(self, builder: JointBuilder, x: Any, side: int) -> Any:
        return _special(builder, special.gammainc if side > 0 else special.gammaincc, self.shape, self.scale / x)


@dataclass(frozen=True)
class Beta(Prior):
    a: Any
    b: Any
    support = (0.0, 1.0)

    def add(self, builder: JointBuilder, point: Point) -> None:
        constant = special.gammaln(self.a) + special.gammaln(self.b) - special.gammaln(self.a + self.b)
        builder.add(constant - (self.a - 1) * point.log - (self.b - 1) * point.log_complement)

    def tail(self, builder: JointBuilder, x: Any, side: int) -> Any:
        return _special(builder, special.betaincc if side > 0 else special.betainc, self.a, self.b, x)


@dataclass(frozen=True)
class Laplace(Prior):
    """At unit scale about zero."""

    def add(self, builder: JointBuilder, point: Point) -> None:
        builder.add(np.abs(point.value) + math.log(2))

    def tail(self, builder: JointBuilder, x: Any, side: int) -> Any:
        smaller = np.exp(-np.abs(x)) / 2
        return np.where(side * x > 0, smaller, 1 - smaller)


@dataclass(frozen=True)
class Logistic(Prior):
    """At unit scale about zero."""

    def add(self, builder: JointBuilder, point: Point) -> None:
        builder.add(-special.log_expit(point.value) - special.log_expit(-point.value))

    def tail(self, builder: JointBuilder, x: Any, side: int) -> Any:
        return special.expit(-side * x)


FAMILIES: dict[str, type[Prior]] = {
    "normal": Normal,
    "flat": Flat,
    "uniform": Flat,
    "log-uniform": LogUniform,
    "lognormal": LogNormal,
    "cauchy": Cauchy,
    "student-t": StudentT,
    "exponential": Exponential,
    "gamma": Gamma,
    "inverse-gamma": InverseGamma,
    "beta": Beta,
}
