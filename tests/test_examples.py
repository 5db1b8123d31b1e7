import runpy

import numpy as np
import pytest

import hgcore as hg
from support.dynamics import monte_carlo
from support.operators import ROOT


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def test_the_variational_energy_reaches_the_displaced_oscillator():
    assert example("variational_energy")["energy"] == pytest.approx(-(0.35**2), abs=1e-3)


def test_the_gap_closes_by_kramers_law():
    gaps = example("closing_gap")["gaps"]
    assert gaps[4.0][0] == pytest.approx(gaps[4.0][1], rel=0.05)
    assert gaps[0.25][0] > 1


@pytest.mark.slow
def test_the_signs_approach_the_ising_model():
    found = example("ising")
    errors = [abs(value - np.tanh(0.6)) for value in found["correlations"].values()]
    assert found["exact"] == pytest.approx(np.tanh(0.6))
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 0.08


@pytest.mark.slow
def test_the_bravyi_setting_agrees_with_monte_carlo():
    found = example("bravyi_setting")
    damping, weighted = found["damping"], found["weighted"]
    start = hg.Gaussian(mean=0.6 * 0.6 ** np.arange(24), covariance=0.5 / damping)

    def drift(x):
        return -2 * damping[:, None] * x - np.array(found["transport"](x))

    mean, _, error = monte_carlo(drift, np.full(24, 2**0.5), start, 0.3, 100_000)
    assert np.abs((weighted.mean[0] - mean) / error).max() < 4
    assert np.abs(weighted.mean - found["full"].mean).max() < 1e-4


@pytest.mark.slow
def test_the_symmetric_registers_win_a_phi4_chain_only_while_it_holds_few_bosons():
    found = example("phi4_chain")
    # By perturbation theory: pairs from each bond, and fours from each site. The frequency squared is 1.156.
    density = 0.05**2 / (8 * 1.156**2) + 3 * 0.01**2 / (8 * 1.156**3)
    assert found["grounds"]["weak"].expectation(hg.number()).real / 8 == pytest.approx(density, rel=0.03)
    rows = found["rows"]
    assert rows["strong", 16384][0] > 3 * rows["strong", 4096][0]
    for coupling, wins in (("weak", True), ("strong", False)):
        _, (_, symmetric), (_, grid) = rows[coupling, 16384]
        assert (symmetric < grid) == wins
