import base64
import json
import os
import zlib

import numpy as np
import pytest

import hgcore as hg
from support.operators import DATA, EXAMPLES, ROOT
from support.saved import readings

# Release 0.1.0 wrote the files in format_1/, and these are its own `readings` of them. Neither is ever made again.
RELEASED = json.loads((DATA / "format_1_readings.json").read_text())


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


@pytest.mark.parametrize("name", RELEASED)
def test_files_of_format_1_open_with_the_summary_they_were_saved_with(name):
    path = DATA / "format_1" / f"{name}.json"
    stored, summary = json.loads(path.read_text()), hg.load_result(path).to_dict()
    for key in stored.keys() - {"hgcore_format", "result"}:
        if key in ("mean", "std"):
            assert list(summary[key]) == list(stored[key])
            found, expected = (np.array(list(x[key].values()), float) for x in (summary, stored))
            np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-14)
        else:
            assert summary[key] == stored[key]


@pytest.mark.parametrize("name", RELEASED)
def test_files_of_format_1_give_what_their_release_read_from_them_and_survive_a_new_save(name, tmp_path):
    old = hg.load_result(DATA / "format_1" / f"{name}.json")
    old.save(tmp_path / "new.json")
    new = hg.load_result(tmp_path / "new.json")
    assert (new.to_dict(), str(new)) == (old.to_dict(), str(old))
    for found in (readings(old), readings(new)):
        assert found.keys() == RELEASED[name].keys()
        for key, expected in RELEASED[name].items():
            np.testing.assert_allclose(found[key], expected, rtol=1e-9, atol=1e-12, err_msg=key)


@pytest.mark.parametrize(
    ("name", "words"),
    [("linear", "closed form"), ("bent", "importance sampling"), ("spectrum", "Galerkin"), ("rates", "fixed frame")],
)
def test_files_of_format_1_gain_a_source(name, words):
    result = hg.load_result(DATA / "format_1" / f"{name}.json")
    assert words in result.source
    assert result.to_dict()["source"] == result.source
    assert result.source in str(result)


def document(name, folder):
    hg.load_result(DATA / "format_1" / f"{name}.json").save(folder / "result.json")
    return json.loads((folder / "result.json").read_text())


def places(item):
    """Each (container, key) of a record, leaving out the diagnostics' own names."""
    for key in item if isinstance(item, dict) else range(len(item)):
        yield item, key
        if isinstance(item[key], dict | list) and key != "diagnostics":
            yield from places(item[key])


@pytest.mark.parametrize("name", ["posterior", "weighted_basis", "spectrum", "rates"])
def test_the_schema_names_every_key_and_kind(name, tmp_path):
    schema = (ROOT / "docs" / "saved-results.md").read_text()
    for parent, key in places(document(name, tmp_path)["result"]):
        assert isinstance(key, int) or f"`{key}`" in schema
        assert key != "kind" or f'`"{parent[key]}"`' in schema


@pytest.mark.parametrize("name", ["posterior", "weighted_basis", "spectrum", "rates"])
def test_a_wrong_type_or_length_anywhere_is_refused(name, tmp_path, write):
    saved = document(name, tmp_path)
    for parent, key in places(saved["result"]):
        if key == "parameters" and parent[key] is None:  # unread when there are axes
            continue
        kept = parent[key]
        mistakes = [True]
        if key == "shape" and kept:
            mistakes.append([kept[0] + 1, *kept[1:]])
        for wrong in mistakes:
            parent[key] = wrong
            with pytest.raises(hg.InputError, match="damaged"):
                hg.load_result(write("damaged.json", json.dumps(saved)))
        parent[key] = kept


def packed(data, name, shape, compression="none"):
    return {"type": name, "shape": shape, "compression": compression, "data": base64.b64encode(data).decode()}


@pytest.mark.parametrize(
    ("place", "value", "cause"),
    [
        ("subspace.parameters", packed(np.array([0, 2], "<i8").tobytes(), "int64", [2]), "indices below 2"),
        ("frame.order", packed(bytes(16), "int64", [2]), "different indices"),
        ("frame.matrix", packed(bytes(32), "float64", [2, 2]), "positive diagonal"),
        ("frame.center", packed(np.array([0, np.nan]).tobytes(), "float64", [2]), "NaN"),
        ("frame.center", packed(zlib.compress(bytes(10**6)), "float64", [2], "zlib"), "do not end"),
        ("frame.center", packed(zlib.compress(bytes(16))[:-2], "float64", [2], "zlib"), "do not end"),
        ("frame.bends", [[], [{"coefficient": 1, "exponents": [0, 1]}]], "at most 1"),
        ("frame.kind", "spline", "a later hgcore"),
        ("state.coefficients", packed(zlib.compress(bytes(8)), "float64", [2**50], "zlib"), "match its shape"),
        ("state.cutoff", 5, "fit their basis"),
    ],
)
def test_damage_is_named(place, value, cause, tmp_path, write):
    saved, (part, key) = document("bent", tmp_path), place.split(".")
    saved["result"]["law"][part][key] = value
    with pytest.raises(hg.InputError, match=f"result.law.{part}.*{cause}"):
        hg.load_result(write("damaged.json", json.dumps(saved)))


def test_a_large_uniform_prior_takes_little_room(tmp_path):
    prior, path = hg.Gaussian(1, std=2, size=5000), tmp_path / "result.json"
    problem = hg.InverseProblem(lambda u: [u[7]], [3.0], prior, hg.Gaussian(std=2))
    problem.solve().save(path)
    assert len(json.dumps(json.loads(path.read_text())["result"])) < 4000
    assert hg.load_result(path).mean[6:9] == pytest.approx([1, 2, 1])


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
