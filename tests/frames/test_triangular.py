import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from hgcore.frames._axes import bent_last
from hgcore.frames._regression import regress_frame
from hgcore.frames._triangular import Stage
from hgcore.frames._triangular_fit import fit_frame, plain_frames
from hgcore.hermite._rules import HeavyTails, calibrated, normal_points

Z = normal_points(2, 4000, 0)
EVEN = np.full(Z.shape[1], 1 / Z.shape[1])
BANANA = np.array([Z[0], Z[0] ** 2 / 2 + 0.1 * Z[1]])


def log_density(frame, points):
    z, log_jacobian = frame.inverse(points)
    return stats.norm.logpdf(z).sum(axis=0) - log_jacobian


def banana(points):
    return stats.norm.logpdf(points[0]) + stats.norm.logpdf(points[1], points[0] ** 2 / 2, 0.1)


@given(st.floats(-1, 1), st.floats(-0.8, 0.8), st.floats(0, 0.6))
def test_a_stage_inverts_and_knows_its_slope(skew, log_tail, power):
    stage, z = Stage(0, np.zeros(1), np.zeros(1), skew, log_tail, power), np.linspace(-4, 4, 20)
    t, log_slope = stage.stretched(z)
    assert np.allclose(stage.standardized(t), [z, log_slope], atol=1e-8)
    assert np.allclose((stage.stretched(z + 1e-6)[0] - stage.stretched(z - 1e-6)[0]) / 2e-6, np.exp(log_slope))


def test_regression_follows_a_banana_further_than_the_likelihood_does():
    likely = fit_frame(BANANA, EVEN, [0, 1])[0]
    exact = regress_frame([likely], BANANA, banana(BANANA), EVEN)[0]
    far = np.array([[-6, 6], [18.1, 17.8]])
    before, after = (np.abs(log_density(frame, far) - banana(far)).max() for frame in (likely, exact))
    assert after < min(before / 2, 0.5)
    assert np.allclose(exact(exact.inverse(BANANA)[0])[0], BANANA)


def test_a_student_t_keeps_its_power_law():
    law = stats.t(3)
    points = law.ppf(stats.norm.cdf(Z[:1]))
    frame = regress_frame([fit_frame(points, EVEN, [0])[0]], points, law.logpdf(points[0]), EVEN)[0]
    far = np.array([[30.0, 100.0]])
    assert log_density(frame, far) == pytest.approx(law.logpdf(far[0]), abs=1)


def test_the_variable_that_bends_with_the_others_comes_last():
    z = normal_points(3, 4000, 0)
    assert bent_last(np.array([z[0] + z[2] ** 2, z[1], z[2]]), EVEN)[-1] == 0


def test_a_turned_frame_finds_tails_at_an_angle():
    laws, mixing = [stats.t(3), stats.t(5)], np.array([[1.0, 0.8], [-0.5, 2.0]])
    points = mixing @ [law.ppf(stats.norm.cdf(z)) for law, z in zip(laws, Z, strict=True)]

    def true(y):
        return sum(law.logpdf(x) for law, x in zip(laws, np.linalg.solve(mixing, y), strict=True)) - np.log(2.4)

    frames = [fit_frame(points, EVEN, [0, 1])[0], *plain_frames(points, EVEN)]
    frame, far = regress_frame(frames, points, true(points), EVEN)[0], np.hstack([50 * mixing, -50 * mixing])
    assert frame.turn is not None
    assert log_density(frame, far) == pytest.approx(true(far), abs=1.5)
    assert np.allclose(frame(frame.inverse(far)[0])[0], far)


def test_a_ridge_of_constant_width_is_exact_far_out():
    frame = regress_frame(plain_frames(BANANA, EVEN), BANANA, banana(BANANA), EVEN)[0]
    far = np.array([[-12, 12], [72.1, 71.8]])
    assert log_density(frame, far) == pytest.approx(banana(far), abs=0.5)


def test_a_rule_widens_only_the_variable_whose_far_points_matter():
    least = HeavyTails(0.6, 0.02)
    z = least.points(2, 4000, 0)
    adapted = least.adapted(z, np.exp(stats.norm.logpdf(z, 0, [[3], [0.7]]).sum(axis=0) - least.log_density(z)), least)
    assert adapted.scale[0, 0] > adapted.scale[1, 0] == 0.6


def test_calibrated_volumes_leave_only_the_departure_from_a_gaussian_to_chance():
    tails, errors = HeavyTails(0.6, 0.02), []
    for seed in range(8):
        z = tails.points(6, 1000, seed)
        plain = -tails.log_density(z) - np.log(z.shape[1])
        density = stats.norm.logpdf(z, 0.02).sum(axis=0)
        errors.append([np.exp(volumes + density) @ z[0] - 0.02 for volumes in (plain, calibrated(z, plain))])
    before, after = np.linalg.norm(errors, axis=0)
    assert after < before / 10


def test_few_points_keep_their_volumes():
    z = normal_points(6, 100, 0)
    assert (calibrated(z, np.zeros(z.shape[1])) == 0).all()
