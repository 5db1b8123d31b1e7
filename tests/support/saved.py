"""What a user can read from a result, as plain numbers, to compare with those recorded beside a saved file."""

import numpy as np

import hgcore as hg


def _state(state, points):
    values = state(points[:, : state.basis.modes])
    return [*values.real, *values.imag]


def _posterior(result, points):
    found = {"state": _state(result.state, points), "covariance": result.covariance}
    found["expectation"] = result.expectation(lambda u: [u[0] ** 4, u[0] * u[len(result.mean) - 1] ** 2])
    found["sample"] = result.sample(2, seed=1)
    for j, name in enumerate(result.names):
        found[f"density {name}"] = result.density(name, result.mean[j] + result.std[j] * points[:, 0])
        found[f"quantile {name}"] = result.quantile(name, [0.05, 0.5, 0.95])
    return found | result.diagnostics


def _trajectory(result, points):
    found = {"covariance": result.covariance, "errors": result.errors, "rates_error": result.rates_error}
    for time, state in zip(result.times, result.states, strict=False):
        solution = result.solution(time, points[:, : len(result.names)])
        found[f"state {time}"] = _state(state, points)
        found[f"solution {time}"] = [*solution.real, *solution.imag]
        found[f"density {time}"] = result.density(result.names[-1], time, points[:, 0])
    return found | result.diagnostics


def _spectrum(result, points):
    states = [_state(state, points) for state in result.states]
    return {"states": states, "errors": result.errors, "center": result.center, "scale": result.scale}


def readings(result):
    read = {hg.Posterior: _posterior, hg.Trajectory: _trajectory, hg.Spectrum: _spectrum}[type(result)]
    points = np.array([[-0.9, 0.3, 0.5], [0.7, -0.4, 0.1]])
    found = read(result, points) | {"history": result.history, "error_estimate": result.error_estimate}
    return {name: np.ravel(values).tolist() for name, values in found.items()}
