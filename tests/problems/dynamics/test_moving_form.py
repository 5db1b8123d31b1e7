import json

import numpy as np
import pytest

import hgcore as hg
from hgcore.problems.dynamics.moving._form import MovingForm
from hgcore.problems.dynamics.moving._tilted import read_tilted_snapshot
from hgcore.saved._record import Record, as_json
from support.dynamics import ensemble_moments, flow_of

START = hg.Gaussian([1, 0], std=[0.2, 0.1])


def duffing(x):
    return [x[1], -x[0] - 0.3 * x[0] ** 3 - 0.5 * x[1]]


@pytest.mark.parametrize("noise", [None, [0, 0.5]])
def test_a_linear_flow_stays_in_the_vacuum(noise):
    form = MovingForm(flow_of(lambda x, t: [x[1] + np.sin(t), -2 * x[0] - 0.3 * x[1]], noise, START), 2)
    for time in (0, 0.7, 2):
        matrix = hg.galerkin(form.generator(time), hg.HermiteBasis(2, 4)).toarray()
        assert abs(matrix[:, 0]).max() < 1e-9 < abs(matrix).max()


@pytest.mark.slow
def test_an_ode_in_the_moving_frame_has_the_moments_of_its_trajectories():
    result = hg.ODEProblem(duffing, START, [1.0]).solve(cutoff=8, frame="moving")
    mean, std = ensemble_moments(duffing, START, [1.0])
    assert result.frame == "moving"
    assert np.maximum(abs(result.mean - mean), abs(result.std - std)).max() < 1e-3 * std.min()
    snapshot = read_tilted_snapshot(Record(json.loads(json.dumps(as_json(result._snapshots[0].record()))), "x"), 2)
    x = np.linspace(-3, 3, 1201)
    for j in range(2):
        density = snapshot.marginal(j, x) * 0.005
        assert [density.sum(), density @ x] == pytest.approx([1, mean[0, j]], abs=1e-4)
        assert density @ (x - mean[0, j]) ** 2 == pytest.approx(std[0, j] ** 2, rel=2e-3)


@pytest.mark.slow
def test_an_sde_by_its_generator_agrees_with_its_quasi_moments():
    problem = hg.SDEProblem(duffing, [0, 0.3], START, [1.0])
    result, automatic = problem.solve(cutoff=6, frame="moving"), problem.solve(1e-5)
    assert result.mean == pytest.approx(automatic.mean, abs=1e-4)
    assert result.std == pytest.approx(automatic.std, rel=1e-3)
    assert problem.operator("moving", time=0.5).degree == 4


def test_a_time_outside_the_frames_span_is_refused():
    with pytest.raises(hg.InputError, match="known from"):
        MovingForm(flow_of(duffing, None, START), 1).generator(2)
