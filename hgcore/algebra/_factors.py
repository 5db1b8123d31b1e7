"""The factors of a structured polynomial: affine linear forms, one-body operators and sums over sites."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from hgcore._checks import Array, require_memory
from hgcore._values import Value
from hgcore.algebra._vectors import ExplicitVector, OpaqueError, Vector, combine, explicit

HALF_ROOT = math.sqrt(0.5)
Part: TypeAlias = tuple[Vector, complex, complex]


class LinearForm(Value):
    """`constant + Σ (x q(v) + y p(v))` over the `parts` (v, x, y), each v a unit vector."""

    constant: complex
    parts: tuple[Part, ...]

    @cached_property
    def ladders(self) -> tuple[Part, ...]:
        """The same form as `constant + Σ (c a†(v) + d a(v))`, by parts (v, c, d)."""
        return tuple((v, (x + 1j * y) * HALF_ROOT, (x - 1j * y) * HALF_ROOT) for v, x, y in self.parts)

    @cached_property
    def mode(self) -> int | None:
        """The form's only mode, if it has just one."""
        vector = self.parts[0][0]
        alone = len(self.parts) == 1 and isinstance(vector, ExplicitVector) and len(vector.modes) == 1
        return vector.length - 1 if alone else None

    @cached_property
    def is_position(self) -> bool:
        return not any(y for _, _, y in self.parts)

    @cached_property
    def sort_key(self) -> tuple[object, ...]:
        return tuple((v.sort_key, x.real, x.imag) for v, x, _ in self.parts), self.constant.real


def linear_form(constant: complex, parts: Iterable[Part]) -> tuple[complex, LinearForm | None]:
    """A scale and a form with leading coefficient 1; no form if only the constant is left."""
    given = list(parts)
    listed = [(v, x, y) for v, x, y in given if isinstance(v, ExplicitVector)]
    if len({v for v, _, _ in listed}) > 1:
        given = [part for part in given if not isinstance(part[0], ExplicitVector)]
        given.append((combine([(x, v) for v, x, _ in listed]), 1, 0))
        given.append((combine([(y, v) for v, _, y in listed]), 0, 1))
    merged: dict[Vector, tuple[complex, complex]] = {}
    for vector, x, y in given:
        scale, unit = vector.unit()
        old_x, old_y = merged.get(unit, (0j, 0j))
        merged[unit] = old_x + scale * x, old_y + scale * y
    kept = [(v, x, y) for v, (x, y) in merged.items() if x or y]
    kept.sort(key=lambda part: part[0].sort_key)
    if not kept:
        return constant, None
    _, first_x, first_y = kept[0]
    scale = first_x or first_y
    return scale, LinearForm(constant / scale, tuple((v, _over(x, scale), _over(y, scale)) for v, x, y in kept))


def _over(value: complex, scale: complex) -> complex:
    """Division that is exact for the ratios that tell q, p, a and a† apart."""
    for ratio in (1 + 0j, 1j, -1j):
        if value == ratio * scale:
            return ratio
    return value / scale


class OneBody(Value):
    """The operator Σ h_ij a†_i a_j, for a matrix h of norm at most 1 with one entry per column."""

    def entries(self, modes: int) -> tuple[Array, Array]:
        """For each column j of h, the row and the value of its entry."""
        require_memory(48 * modes, f"a sum over {modes} modes is too long to list", "use fewer modes")
        return self.columns(np.arange(modes))

    def columns(self, modes: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def adjoint(self) -> "OneBody":
        return self

    def transposed(self) -> "OneBody":
        return self

    def times(self, vector: Vector) -> Vector:
        if not isinstance(vector, ExplicitVector):
            raise OpaqueError("a one-body operator can be normal-ordered only against listed vectors")
        rows, values = self.columns(vector.modes)
        return explicit(rows, values * vector.values)


class Number(OneBody):
    """h = I: the number operator, on however many modes there are."""

    def columns(self, modes: Array) -> tuple[Array, Array]:
        return modes, np.ones(len(modes))

    def times(self, vector: Vector) -> Vector:
        return vector


class SizedOneBody(OneBody):
    """A one-body operator defined on exactly `modes` modes."""

    modes: int


class Weight(SizedOneBody):
    """h_jj = (j / 2^bits)^power · exp(rate · (j - origin)); the origin keeps it at most 1."""

    power: int
    rate: complex

    @property
    def bits(self) -> int:
        return max(1, (self.modes - 1).bit_length())

    @property
    def origin(self) -> int:
        return (1 << self.bits) - 1 if self.rate.real > 0 else 0

    def columns(self, modes: Array) -> tuple[Array, Array]:
        growth = np.exp(self.rate * (modes - self.origin)) if self.rate else 1.0
        return modes, (modes / 2.0**self.bits) ** self.power * growth

    def adjoint(self) -> OneBody:
        return replace(self, rate=self.rate.conjugate())


class Levels(SizedOneBody):
    """h_jj = values[k] from mode starts[k] up to the next start; starts[0] is 0."""

    starts: tuple[int, ...]
    values: tuple[float, ...]

    def columns(self, modes: Array) -> tuple[Array, Array]:
        return modes, np.array(self.values)[np.searchsorted(self.starts, modes, side="right") - 1]


class Shift(SizedOneBody):
    """h moves mode j to mode j + step around a ring."""

    step: int

    def columns(self, modes: Array) -> tuple[Array, Array]:
        return (modes + self.step) % self.modes, np.ones(len(modes))

    def adjoint(self) -> OneBody:
        return replace(self, step=-self.step)

    transposed = adjoint


class SiteSum(Value):
    """Σ_j Π a†_(j+c) Π a_(j+d) around a ring of `modes` sites, over the offsets c of its `creators` and d of its
    `annihilators`. It is always the only factor of its term."""

    modes: int
    creators: tuple[int, ...]
    annihilators: tuple[int, ...]

    @staticmethod
    def of(modes: int, creators: Sequence[int], annihilators: Sequence[int]) -> "SiteSum":
        """With the offsets counted from the site that keeps them smallest, so that equal sums are equal values."""

        def counted_from(origin: int) -> tuple[int, tuple[int, ...], tuple[int, ...]]:
            up, down = (tuple(sorted((site - origin) % modes for site in side)) for side in (creators, annihilators))
            return max(up + down), up, down

        _, up, down = min(map(counted_from, {*creators, *annihilators}))
        return SiteSum(modes, up, down)

    @property
    def degree(self) -> int:
        return len(self.creators) + len(self.annihilators)

    def adjoint(self) -> "SiteSum":
        return SiteSum.of(self.modes, self.annihilators, self.creators)


Factor: TypeAlias = LinearForm | OneBody | SiteSum
Term: TypeAlias = tuple[Factor, ...]
