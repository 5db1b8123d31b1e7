import operator
from decimal import Decimal
from fractions import Fraction

import autograd
import numpy as np
import pennylane as qp
import pennylane.numpy as pnp
import pytest

import hgcore as hg
from support.frameworks import DeviceArray, Tensor, Tracer

MAKES = [np.array, np.float32, pnp.array, DeviceArray, Tensor, Fraction, Decimal]
ARITHMETIC = [operator.add, operator.sub, operator.mul, operator.truediv]
H = hg.q(0) ** 2 + hg.p(1)


def same(found, expected):
    return type(found) is hg.Polynomial and found.terms == expected.terms


@pytest.mark.parametrize("make", MAKES)
@pytest.mark.parametrize("combine", [*ARITHMETIC, operator.pow])
def test_a_scalar_of_any_make_on_the_right(make, combine):
    assert same(combine(H, make(2.0)), combine(H, 2))


@pytest.mark.parametrize("make", MAKES)
@pytest.mark.parametrize("combine", ARITHMETIC)
def test_a_scalar_of_any_make_on_the_left(make, combine):
    right = 4 * H**0 if combine is operator.truediv else H
    assert same(combine(make(0.75), right), combine(0.75, right))


@pytest.mark.parametrize("make", [np.array, pnp.array, DeviceArray])
def test_scalars_in_vectors_and_sums_over_modes(make):
    assert same(hg.q({0: make(0.5), 1: make(2j)}), hg.q([0.5, 2j]))
    assert same(hg.q(make(3)), hg.q(3))
    assert same(hg.hopping(4, make(1j)), hg.hopping(4, 1j))
    weights = hg.one_body(lambda j: make(0.5) * j ** make(2) / make(2.0) + make(1.0), 3)
    assert np.allclose(hg.galerkin(weights, hg.HermiteBasis(3, 1)).diagonal(), [0, 1, 1.25, 2])


@pytest.mark.parametrize("make", [np.array, pnp.array])
def test_arrays_of_coefficients(make):
    basis, weights = hg.HermiteBasis(2, 1), make([0.5, 2.0])
    found = hg.galerkin(weights @ np.array([hg.q(0), hg.q(1)]), basis)
    assert np.allclose(found.toarray()[0], np.array([0, 0.5, 2]) / np.sqrt(2))
    assert same(sum(x * hg.q(j) for j, x in enumerate(weights)), 0.5 * hg.q(0) + 2 * hg.q(1))
    assert (weights * H)[1] == 2 * H and (weights + H)[1] == 2 + H and (H - weights)[1] == H - 2


def test_an_unsigned_number_is_subtracted_without_wrapping():
    assert same(H - np.uint8(3), H - 3)


@pytest.mark.parametrize("traced", [Tracer(2.0), Tensor(2.0, requires_grad=True)])
@pytest.mark.parametrize("combine", ARITHMETIC)
def test_a_traced_coefficient_is_refused(traced, combine):
    for pair in [(H, traced), (traced, H)]:
        with pytest.raises(hg.InputError, match="gradient would be lost"):
            combine(*pair)


@pytest.mark.parametrize(
    "build",
    [
        lambda x: H * x,
        lambda x: H - x,
        lambda x: H**x,
        lambda x: hg.q([x, 1]),
        lambda x: hg.hopping(2, x),
        lambda x: hg.one_body(lambda j: j * x, 2),
    ],
)
@pytest.mark.parametrize("grad", [autograd.grad, qp.grad])
def test_differentiating_through_an_operator_is_refused(build, grad):
    with pytest.raises(hg.InputError, match="gradient would be lost"):
        grad(lambda x: hg.theory.operator_constant(build(x)))(pnp.array(2.0))


def test_a_box_on_the_left_gives_no_gradient_either():
    # Autograd unboxes the number before hgcore sees it, so the refusal may be its own.
    with pytest.raises(TypeError, match=r"differentiate|gradient would be lost"):
        autograd.grad(lambda x: hg.theory.operator_constant(x * H))(2.0)


@pytest.mark.parametrize("wrong", [None, "2", [2], {}, np.ma.masked, 10**400, pnp.array(np.nan)])
@pytest.mark.parametrize("combine", [*ARITHMETIC, operator.pow])
def test_what_is_no_coefficient(wrong, combine):
    for pair in [(H, wrong), (wrong, H)]:
        with pytest.raises(hg.HGError):
            combine(*pair)
