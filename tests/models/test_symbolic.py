import copy
import math
import time

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, special

from hgcore.models._derivatives import jacobian
from hgcore.models._graph import Graph, is_sound
from hgcore.models._identities import ELEMENTWISE
from hgcore.models._kernels import OPERATIONS
from hgcore.models._recording import BlackBox, record

U = np.array([0.7, -0.3, 1.9, 0.43, -1.2, 2.6])
T = np.linspace(0, 3, 6)
A = np.random.default_rng(0).normal(size=(4, 6))
FRAME = pd.DataFrame(A.T, columns=list("abcd"))


def flat(result):
    return np.concatenate([flat(part) for part in result]) if isinstance(result, list | tuple) else np.ravel(result)


def check(model, point=U):
    """Values against NumPy, and two orders of derivatives against differences."""
    graph = record(model, np.ones(len(point)))
    assert isinstance(graph, Graph), graph.notes
    assert is_sound(graph)
    with np.errstate(all="ignore"):
        assert np.allclose(graph.at(point), flat(model(point.copy())).astype(float), 1e-12, 1e-14, equal_nan=True)
        for _ in range(2):
            steps, slopes = 1e-5 * np.eye(len(point)), jacobian(graph)
            differences = (graph(point[:, None] + steps) - graph(point[:, None] - steps)).ravel() / 2e-5
            defined = np.isfinite(differences)
            assert np.allclose(slopes.at(point)[defined], differences[defined], 1e-6, 1e-7)
            graph = slopes


NAMES = {*ELEMENTWISE, *OPERATIONS, "add", "subtract", "negative", "fabs", "float_power", "gammaln"}
NAMES -= {"input", "sum", "where", "lgamma", "invert", "bitwise_and", "bitwise_or"}


@pytest.mark.parametrize("name", sorted(NAMES))
def test_every_ufunc(name):
    ufunc = getattr(np, name, None) or getattr(special, name)
    if ufunc.nin == 1:
        check(ufunc)
    else:
        check(lambda u: [ufunc(u[:3, None], u[3:]), ufunc(u, A[0]), ufunc(A[0], u), ufunc(u, 2), ufunc(2, u)])


def stepped(u):
    x, path = u[:2].copy(), []
    for _ in range(30):
        x += 0.05 * np.array([x[1], -u[2] * np.sin(x[0])])
        path.append(x.copy())
    return np.array(path)[:, 0]


def assigned(u):
    out = np.zeros_like(u, dtype=float)
    out[0], out[1:3] = u[1] ** 2, [u[0], 2]
    out[3:] += u[:3] * u[3:]
    out[T > 2] *= 2
    view = out[::2]
    view -= 1
    return out


def unaliased(u):
    for other in (+u, u**1, u.copy(), copy.copy(u), copy.deepcopy(u), u.flatten(), u.astype(float), u.clip(-9, 9)):
        other += 1
    total = first = u[0]
    total += 1
    return u, total, first


def accumulated(u):
    total = 0
    for k in range(6):
        total += u[k] * T**k
    return total


IDIOMS = [
    stepped,
    assigned,
    unaliased,
    accumulated,
    lambda u: [u[0] * math.exp(-t) + u[1] ** 2 for t in T],
    lambda u: np.exp(np.array([u[0], u[1] * u[2]])),
    lambda u: np.array([[u[0], 1], [0, u[1]]]) @ u[2:4],
    lambda u: np.array([u[0] * T, u[1] + T]).sum(axis=0),
    lambda u: np.asarray(u) * np.asarray(u)[::-1],
    lambda u: [sum(u), sum(x * x for x in u), math.prod(u)],
    lambda u: [np.cumsum(u), u.cumprod(), np.diff(u), np.diff(u, 2), np.diff(u, prepend=0), np.prod(u), u[:5].prod()],
    lambda u: [np.outer(u, T), np.outer(u, u), np.inner(u, T), np.vdot(u, u), np.dot(A, u), np.dot(2, u), u.dot(u)],
    lambda u: [np.einsum("ij,j->i", A, u), np.einsum("i,i", u, u), np.tensordot(A, u, 1), np.kron(u[:2], u[2:])],
    lambda u: [np.linalg.norm(u), np.linalg.norm(u, 1), np.linalg.norm(u, np.inf), np.linalg.norm(A * u, axis=1)],
    lambda u: [np.clip(u, 0, 1), u.clip(min=0), np.clip(u, a_min=None, a_max=1), np.clip(T, u[0], u[2])],
    lambda u: [u.reshape(2, 3) @ u.reshape((3, 2)), u.reshape(2, 3, order="F").T @ A[:2], A[:, :2] @ u.reshape(2, -1)],
    lambda u: [(A * u).sum((0, 1)), (A * u).sum(-1, keepdims=True), np.mean(A * u, 0), u.var(ddof=1), np.std(A * u, 1)],
    lambda u: [u.max(), np.min(A * u, axis=0), np.add.reduce(u), np.multiply.outer(u, T), np.average(u, weights=T)],
    lambda u: [sparse.csr_array(A) @ u, sparse.coo_matrix(A) @ np.exp(u), u[:4] @ sparse.csc_array(A)],
    lambda u: sparse.csr_matrix(A).dot(u),
    lambda u: [u[0] + u[1] * FRAME.a, FRAME.b * u, np.exp(FRAME.c * u[0]), FRAME.T @ u, u @ FRAME, FRAME.a.dot(u)],
    lambda u: np.where(FRAME.a > 0, u[0], u[1] * FRAME.b),
    lambda u: [u * np.ma.array(T), np.ma.array(T) * u[0], np.ma.array(T) + u],
    lambda u: [u[[0, 0, 5]], u[np.array([[1, 2], [2, 2]])], u[T > 1], u[pd.Series([1, 1, 0])], u[..., None], u[-1]],
    lambda u: [u**0, u**-2, u[0] ** np.arange(4), u ** np.arange(-2, 4), u[0] ** T, 0 ** u[0], T ** u[3], 2**u],
    lambda u: [(T / u[0]) ** u[3], np.sqrt(T * u[0]), 1 / (1 + np.exp(2000 * u[0]))],
    lambda u: [1.5, u[0], u[0], np.ones(2)],
    lambda u: 3.0,
    lambda u: [np.sum(u[:0]), u[:0], np.prod(u[:1])],
    lambda u: [np.where((u > 0) & (T < 2) | ~(u < 2), u, -1), (u > 0) * u, np.where(T > 1, u, 0), np.sum(u > 0)],
    lambda u: [np.polyval(u, T), np.polyval([1, 2, 3], u), np.polynomial.polynomial.polyval(T, u)],
    lambda u: [np.concatenate([u, [1]]), np.hstack([u[0], 1, T]), np.stack([u, T], 1), np.append(u, 1), np.r_[0, u]],
    lambda u: [np.vstack([u, T]), np.column_stack([T, u]), np.roll(u, 1), np.flip(u), np.tile(u, 2), u.repeat(2)],
    lambda u: [np.diag(u), np.trace(np.outer(u, u)), np.cross(u[:3], u[3:]), np.insert(u, 1, 0), np.delete(u, 1)],
    lambda u: [np.full_like(u, 2), np.ones_like(u), np.full(3, u[0]), np.full_like(u, u[1]), *np.split(u, 2)],
    lambda u: [np.convolve(u, [1, 2]), np.trapezoid(u, T), np.pad(u, 1), np.resize(u, 8)],
    lambda u: [np.atleast_2d(u), np.squeeze(u[None]), np.take(u, [1]), np.broadcast_to(u[0], 3), np.real(u)],
]


@pytest.mark.parametrize("model", IDIOMS, ids=map(str, range(len(IDIOMS))))
def test_python_as_people_write_it(model):
    check(model)


def test_curvature_at_a_tie():
    check(lambda u: [np.logaddexp(u[0], u[1]), special.log_expit(u[2]), special.gammaln(u[0])], np.array([0.5, 0.5, 0]))


@pytest.mark.parametrize("name", ["pennylane.numpy", "jax.numpy"])
def test_constants_of_other_frameworks(name):
    other = pytest.importorskip(name)
    half, steps = other.array(0.5), other.arange(6.0)
    graph = record(lambda u: [u[0] * half, half * u[0], steps * u, u @ steps, half - u], np.ones(6))
    assert isinstance(graph, Graph), graph.notes
    assert np.allclose(graph.at(U), flat([U[0] / 2, U[0] / 2, np.arange(6) * U, U @ np.arange(6), 0.5 - U]))


def test_what_lies_under_a_mask_is_not_used():
    graph = record(lambda u: u[0] * np.ma.array([1, 2], mask=[0, 1]), np.ones(1))
    assert np.array_equal(graph.at(np.array([3.0])), [3, np.nan], equal_nan=True)


def test_a_slow_black_box_is_timed_in_few_calls():
    calls = []

    def slow(u):
        calls.append(1)
        time.sleep(0.01)
        return math.exp(u[0])

    assert isinstance(record(slow, np.ones(2)), BlackBox)
    assert len(calls) <= 9


def test_one_bad_point_does_not_fail_a_vectorized_black_box():
    def root(u):
        if np.any(np.asarray(u, float) < -50):
            raise ValueError
        return 2 * u

    box = record(root, np.ones(1))
    assert "many points" in box.notes[0]
    assert np.array_equal(box(np.array([[1.0, -99]])), [[2, np.nan]], equal_nan=True)
