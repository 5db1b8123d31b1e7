import json
import os

import numpy as np
import pytest

import hgcore as hg
from support.operators import DATA, EXAMPLES


def correlated():
    prior = hg.Gaussian([0, 1, 2], covariance=np.eye(3) + 0.3)
    return hg.InverseProblem(
        lambda u: [u[1] - 0.5 * (u[0] + u[2] - 2) ** 2], [0.5], prior, hg.Gaussian(std=0.7), names=list("αβγ")
    )


def test_a_posterior_reopens_whole(tmp_path):
    (saved := correlated().solve()).save(tmp_path / "result.json")
    loaded = hg.load_result(tmp_path / "result.json")
    assert loaded.to_dict() == saved.to_dict()
    assert (str(loaded), loaded.history, loaded.diagnostics) == (str(saved), saved.history, saved.diagnostics)
    assert np.array_equal(loaded.sample(5, 1), saved.sample(5, 1))
    assert loaded.quantile("γ", 0.9) == saved.quantile("γ", 0.9)


@pytest.mark.parametrize(("name", "cutoff"), [("spectrum", 6), ("pde", 10), ("sde", 0), ("fokker-planck", 12)])
def test_other_results_reopen_whole(tmp_path, name, cutoff):
    (saved := hg.load_problem(EXAMPLES / f"{name}.toml").solve(cutoff=cutoff)).save(tmp_path / "result.json")
    loaded = hg.load_result(tmp_path / "result.json")
    assert loaded.to_dict() == saved.to_dict()
    assert all(np.array_equal(x.coefficients, y.coefficients) for x, y in zip(loaded.states, saved.states, strict=True))


@pytest.mark.parametrize("name", ["posterior", "spectrum", "trajectory"])
def test_files_of_format_1_open_with_the_numbers_they_were_saved_with(name):
    path = DATA / "format_1" / f"{name}.json"
    stored, summary = json.loads(path.read_text()), hg.load_result(path).to_dict()
    for key in stored.keys() - {"hgcore_format", "result"}:
        if key in ("mean", "std"):
            assert np.allclose(list(summary[key].values()), list(stored[key].values()), rtol=1e-12)
        else:
            assert summary[key] == stored[key]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('{"hgcore_format": 99}', "upgrade"),
        ('{"hgcore_format": 1, "result": {"eval": {}}}', "damaged"),
        ('{"hgcore_format": 1, "res', "damaged"),
        ("[]", "not a saved"),
    ],
)
def test_other_files_are_refused(write, content, cause):
    with pytest.raises(hg.InputError, match=cause):
        hg.load_result(write("result.json", content))


def test_an_interrupted_save_leaves_the_old_file_and_nothing_else(write, tmp_path, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    result, path = hg.SpectrumProblem(hg.number()).solve(), write("result.json", "old")
    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        result.save(path)
    assert [(entry.name, entry.read_text()) for entry in tmp_path.iterdir()] == [("result.json", "old")]
