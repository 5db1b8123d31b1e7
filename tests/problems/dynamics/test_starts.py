"""The survey finds every lump of a function."""

import numpy as np
import pytest

from hgcore._errors import InputError
from hgcore.problems.dynamics._starts import survey


def surveyed(function, size=1):
    with np.errstate(all="ignore"):
        return survey(function, size)


@pytest.mark.parametrize(
    ("size", "distance", "height", "unit"),
    [
        (1, 30, 0.01, 1),
        (1, 1000, 1e-6, 1),
        (1, 1000, 1e-20, 1e-9),
        (1, -30, 1e-6, 1e9),
        (2, 1000, 1e-6, 1),
        (5, 30, 0.01, 1e-4),
    ],
)
def test_a_second_spot_is_found_with_its_weight(size, distance, height, unit):
    place = distance * np.linspace(1, 0.4, size)[:, None]

    def spots(x):
        return np.exp(-((x / unit) ** 2).sum(axis=0) / 2) + height * np.exp(-((x / unit - place) ** 2).sum(axis=0) / 2)

    first, second = surveyed(spots, size).parts
    assert np.allclose(second.mean / unit, place[:, 0], atol=0.05)
    assert np.allclose(np.append(first.std, second.std) / unit, 0.5**0.5, rtol=0.05)
    assert second.log_weight == pytest.approx(np.log(height**2 * (np.pi * unit**2) ** (size / 2)), abs=0.05)


@pytest.mark.parametrize(
    ("function", "std"),
    [
        (lambda x: np.exp(-((x[0] - 3) ** 2) / 2) + np.exp(-((x[0] + 3) ** 2) / 2), 9.5**0.5),
        (lambda x: np.cos(20 * x[0]) * np.exp(-(x[0] ** 2) / 2), 0.5**0.5),
        (lambda x: np.cos(5 * x[0]) / np.cosh(x[0]), np.pi / 12**0.5),
        (lambda x: 1.0 * (abs(x[0] - 7) < 1), 3**-0.5),
        (lambda x: np.exp(x[0]) / (1 + np.exp(2 * x[0])), np.pi / 12**0.5),
        (lambda x: np.exp(-(((x[0] - 5) / 1e-3) ** 2) / 4), 1e-3),
    ],
)
def test_what_overlaps_is_one_part(function, std):
    [part] = surveyed(function).parts
    assert part.std[0] == pytest.approx(std, rel=0.1)


@pytest.mark.parametrize(
    ("function", "size"),
    [
        (lambda x: np.sin(x[0]), 1),
        (lambda x: np.exp(x[0]), 1),
        (lambda x: np.exp(-(x[0] ** 2)), 2),
        (lambda x: np.exp(-((x[0] - x[1]) ** 2)), 2),
    ],
)
def test_a_function_that_does_not_decay_is_refused(function, size):
    with pytest.raises(InputError, match="decay"):
        surveyed(function, size)


def test_zero_has_no_parts_and_signs_are_seen():
    assert not surveyed(lambda x: 0 * x[0]).parts
    assert not surveyed(lambda x: x[0] * np.exp(-(x[0] ** 2))).is_positive
