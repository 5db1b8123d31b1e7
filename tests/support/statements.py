"""Problem files written in a line, and their densities integrated on a grid."""

import numpy as np
from scipy.integrate import trapezoid

import hgcore as hg

NO_DATA = '{ log_likelihood = "0" }'


def inverse(write, parameters, observations=NO_DATA, more="", table=None):
    text = f'kind = "inverse"\nparameters = {{ {parameters} }}\nobservations = [{observations}]\n{more}\n'
    if table is not None:
        write("d.csv", table)
        text += '[data]\nfile = "d.csv"\n'
    return hg.load_problem(write("p.toml", text))


def joint_of(problem):
    return problem._statement.joint


def potential(joint, points):
    terms = joint.terms(joint.calls.completed(np.asarray(points, float)))
    with np.errstate(all="ignore"):
        values = (terms[:-1] ** 2).sum(axis=0) / 2 + terms[-1]
    return np.where(np.isnan(values), np.inf, values)


def on_a_grid(problem, points=20_001, reach=5.0):
    """The evidence and the parameters' means by the trapezoidal rule, which shares nothing with the solver."""
    statement = problem._statement
    joint = statement.unreduced().joint if statement.reduction and problem.modes == 1 else statement.joint
    axis = np.linspace(-reach, reach, points)
    grid = np.array(np.meshgrid(*[axis] * joint.size, indexing="ij")).reshape(joint.size, -1)
    density = np.exp(-potential(joint, np.sinh(grid))) * np.cosh(grid).prod(axis=0)
    values = np.where(density > 0, joint.parameters(np.sinh(grid)), 0)
    sums = np.vstack([density, values * density]).reshape(-1, *[points] * joint.size)
    for _ in range(joint.size):
        sums = trapezoid(sums, axis)
    return sums[0], sums[1:] / sums[0]
