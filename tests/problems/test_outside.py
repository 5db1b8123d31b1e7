"""Problems defined outside the package, against closed forms and published numbers."""

import json
import math
import pickle

import numpy as np
import pytest
from scipy.special import gammaln

import hgcore as hg

# The lowest levels of p² + q⁴ (Hioe and Montroll, 1975).
QUARTIC = [1.0603620905, 3.7996730298, 7.4556979380]


class Quartic(hg.Problem):
    modes = 1

    def operator(self, frame=None):
        return hg.p(0) ** 2 + hg.q(0) ** 4


class Displaced(hg.Problem):
    """Its ground state has energy 3 and lies at q = 5."""

    notes = ("made up",)

    @property
    def modes(self):
        return 1

    def operator(self, frame=None):
        return hg.p(0) ** 2 + 9 * (hg.q(0) - 5) ** 2

    def coordinates(self, frame=None):
        return {"length": 2 * hg.q(0) + 1}


def coherent(basis, alpha):
    n = np.arange(basis.dimension)
    return np.exp(n * math.log(alpha) - alpha**2 / 2 - gammaln(n + 1) / 2)


class Swing(hg.Problem):
    """A coherent state in an oscillator, in which q = √2 α cos t."""

    modes = 1
    times = (0.4, 1.0)

    def __init__(self, alpha=0.5):
        self.alpha = alpha

    def operator(self, frame=None):
        return -1j * hg.number()

    def initial_state(self, basis, frame=None):
        return coherent(basis, self.alpha)

    def coordinates(self, frame=None):
        return {"x": 3 + 2 * hg.q(0)}


def kind(base=Swing, **members):
    return type("Kind", (base,), members)()


def quantum(result, quantity):
    return next(row["quantum"] for row in result["estimates"] if row["quantity"].startswith(quantity))


def test_two_members_suffice_to_solve_print_save_run_and_count(tmp_path):
    result = Quartic().solve(1e-8)
    assert result.converged
    assert result.eigenvalues == pytest.approx(QUARTIC[:1], abs=1e-8)
    assert "1.06036209" in str(result)
    result.save(tmp_path / "r.json")
    assert hg.load_result(tmp_path / "r.json").to_dict() == result.to_dict()
    report = hg.run(Quartic(), error=1e-4)
    assert quantum(report.to_dict()["results"][0], "energy") == pytest.approx(QUARTIC[0], abs=1e-3)
    assert "chosen by the classical solver" in str(report)
    counted = hg.estimate(Quartic(), cutoff=4, frame="none", minimize="qubits").to_dict()
    block = hg.block_encode(Quartic().operator(), hg.SymmetricEncoding(hg.HermiteBasis(1, 4)))
    assert counted["block"]["toffoli"] == block.resources().toffoli < counted["toffoli"]
    assert kind(Quartic, levels=3).solve(1e-8).eigenvalues == pytest.approx(QUARTIC, abs=1e-7)


def test_coordinates_and_notes_follow_a_fitted_frame():
    framed = Displaced().in_frame(cutoff=2)
    assert (framed.frame, framed.cutoff) == ("affine", 2)
    assert framed.solve().eigenvalues == pytest.approx([3], abs=1e-4)
    assert "made up" in Displaced().solve().notes
    reports = hg.run(Displaced(), cutoff=2, error=1e-4), hg.estimate(framed)
    assert quantum(reports[0].to_dict()["results"][0], "mean of length") == pytest.approx(11, abs=1e-2)
    for report in reports:
        for note in ("made up", "The affine frame was fitted classically."):
            assert note in json.loads(json.dumps(report.to_dict()))["notes"]
            assert note in str(report)
            assert note in report._repr_html_()


def test_a_problem_in_time_solves_saves_runs_and_is_counted(tmp_path):
    exact = 3 + math.sqrt(2) * np.cos(Swing.times)
    Swing().solve(1e-7).save(tmp_path / "r.json")
    result = hg.load_result(tmp_path / "r.json")
    assert (result.converged, result.names, result.valid_until) == (True, ["x"], 1.0)
    assert result.mean[:, 0] == pytest.approx(exact, abs=1e-7)
    assert result.std[:, 0] == pytest.approx([math.sqrt(2)] * 2, abs=1e-7)
    assert result.density("x", 1.0, [exact[1]]) == pytest.approx([(4 * math.pi) ** -0.5], abs=1e-6)
    results = hg.run(Swing(), cutoff=6, error=1e-5).to_dict()["results"]
    assert [quantum(outcome, "mean of x") for outcome in results] == pytest.approx(exact, abs=1e-4)
    assert "evolves to t = 1;" in str(hg.estimate(Swing(), cutoff=6))


def test_coordinates_need_not_be_positions_and_then_have_no_density(tmp_path):
    problem = kind(coordinates=lambda self, frame=None: {"p": hg.p(0), "n": hg.number()})
    problem.solve(1e-7).save(tmp_path / "r.json")
    result = hg.load_result(tmp_path / "r.json")
    assert result.mean[1] == pytest.approx([-math.sin(1) / math.sqrt(2), 0.25], abs=1e-7)
    assert result.std[1] == pytest.approx([math.sqrt(0.5), 0.5], abs=1e-7)
    with pytest.raises(hg.InputError):
        result.density("p", 1.0, [0.0])


class Relaxing(hg.Problem):
    """dX = -X dt + dW from N(1, 1/2). The state is the density over the root of the stationary one."""

    modes = 1
    times = (0.5,)

    def operator(self, frame=None):
        return -hg.number()

    def initial_state(self, basis, frame=None):
        return coherent(basis, math.sqrt(2))

    def moments(self, state, frame=None):
        c = (state.coefficients / state.coefficients[0]).real
        mean = c[1] / math.sqrt(2)
        return [mean], [[0.5 + c[2] / math.sqrt(2) - mean**2]]


def test_moments_that_are_not_those_of_the_squared_state():
    result = Relaxing().solve()
    assert result.converged
    assert [result.mean[0, 0], result.std[0, 0]] == pytest.approx([math.exp(-0.5), math.sqrt(0.5)])
    [outcome] = hg.run(Relaxing(), cutoff=4, error=1e-6).to_dict()["results"]
    assert quantum(outcome, "mean of x[0]") == pytest.approx(math.exp(-0.5), abs=1e-4)


def test_a_far_part_of_the_start_is_not_lost():
    def start(self, basis, frame=None):
        return coherent(basis, 0.1) + coherent(basis, 9.0)

    assert not kind(initial_state=start).solve(cutoff=12).converged
    result = kind(initial_state=start).solve()
    assert result.converged
    assert result.mean[1, 0] == pytest.approx(3 + math.sqrt(2) * 9.1 * math.cos(1), abs=1e-2)


def test_a_coupling_that_jumps_past_both_cutoffs_is_not_lost():
    """The vacuum is coupled to level 10 alone, so cutoffs 6 and 8 agree that nothing moves."""
    jump = (hg.adag(0) ** 10 + hg.a(0) ** 10) / math.sqrt(math.factorial(10))
    problem = kind(hg.Problem, modes=1, times=[1.0], operator=lambda self, frame=None: -0.1j * jump)
    result = problem.solve(cutoff=8)
    assert (result.converged, result.valid_until) == (False, 0)
    assert result.error_estimate == pytest.approx(0.1)


def test_a_start_may_be_a_state_of_any_cutoff():
    fock = hg.HermiteState(hg.HermiteBasis(1, 20), np.eye(21)[20])
    result = kind(initial_state=lambda self, basis, frame=None: fock).solve()
    assert result.converged
    assert result.std[:, 0] == pytest.approx([2 * math.sqrt(20.5)] * 2)


@pytest.mark.parametrize(
    ("members", "words"),
    [
        ({"times": [2, 1]}, "increasing"),
        ({"modes": 0}, "modes"),
        ({"frame": "affine"}, "frame"),
        ({"initial_state": lambda self, basis, frame=None: [1, 0]}, "coefficients"),
        ({"coordinates": lambda self, frame=None: [hg.q(0)]}, "dict"),
        ({"coordinates": lambda self, frame=None: {"a": hg.a(0)}}, "Hermitian"),
        ({"moments": lambda self, state, frame=None: 1.0}, "covariance"),
    ],
)
def test_a_faulty_hook_is_named(members, words):
    for action in (lambda problem: problem.solve(), lambda problem: hg.run(problem, cutoff=4)):
        with pytest.raises(hg.InputError, match=words):
            action(kind(**members))


def test_what_is_no_problem_is_refused():
    with pytest.raises(hg.InputError, match="must give modes"):
        kind(hg.Problem, operator=Quartic.operator).solve()
    with pytest.raises(hg.InputError, match="Problem"):
        hg.estimate("mild.toml")


def test_a_generator_that_is_not_normal_is_run():
    general = kind(operator=lambda self, frame=None: hg.adag(0))
    for result in hg.run(general, cutoff=2, error=1e-4).to_dict()["results"]:
        assert result["details"]["construction"] == "lchs" and result["fidelity"] > 1 - 1e-6


def test_the_hooks_of_a_built_in_kind_make_the_same_problem():
    built_in = hg.ODEProblem(lambda x: [-x[0]], hg.Gaussian(mean=[1.0], std=0.5), [0.3], names=["x"])
    hooks = {name: getattr(built_in, name) for name in ("modes", "times", "operator", "initial_state", "coordinates")}
    result = kind(hg.Problem, **hooks).solve(1e-5)
    assert [result.mean[0, 0], result.std[0, 0]] == pytest.approx([math.exp(-0.3), math.exp(-0.3) / 2], abs=1e-5)
    assert built_in.in_frame("prior", 20).solve().mean[0, 0] == pytest.approx(math.exp(-0.3), abs=1e-5)


def test_a_problem_whose_hooks_were_used_can_go_to_a_worker():
    problem = hg.SpectrumProblem(Quartic().operator())
    problem.operator()
    assert pickle.loads(pickle.dumps(problem)).solve().eigenvalues == pytest.approx(QUARTIC[:1], abs=1e-3)  # noqa: S301
