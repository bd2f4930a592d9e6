import json
import os
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import jaxfpt as fpt
from tests.checks import KOLMOGOROV_LIMIT, kolmogorov, uniform_scores

KEY = jax.random.key(5)
PARAMS = {"v": "0 + coh", "a": "0 + instruction"}


@pytest.fixture(scope="module")
def result(trials):
    return fpt.fit(trials, PARAMS, by="person")


def test_simulated_trials_follow_their_own_groups_estimates(trials):
    slower = trials.assign(rt=trials["rt"] + 0.3 * (trials["person"] == "al"))
    result = fpt.fit(slower, {"v": "0 + coh", "a": "0 + instruction"}, by="person")
    simulated = result.simulate(KEY)
    assert_frame_equal(simulated[["person", "coh", "instruction"]], trials.iloc[:, :3])
    k, care, speed, t0 = (
        result.table["estimate"].to_numpy().reshape(2, 4)[1 * (trials["person"] == "bo")].T
    )
    model = fpt.DDM(
        k * trials["coh"], np.where(trials["instruction"] == "speed", speed, care), t0=t0
    )
    passage = simulated["rt"].to_numpy(), simulated["choice"].to_numpy()
    assert kolmogorov(uniform_scores(model, passage)) < KOLMOGOROV_LIMIT


def test_printing_shows_every_estimate(result):
    text = str(result)
    assert "DDM: v ~ 0 + coh, a ~ 0 + instruction, t0 ~ 1" in text
    assert "person = al, 200 trials" in text
    assert all(f"{value:.5f}" in text for value in result.table["estimate"])


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    "labels",
    [
        pd.Series(["é", "b", "c"]),
        pd.Series([7, 3, 2**60 + 1]),
        pd.Series([0.1, 2.0, np.inf]),
        pd.Series(pd.Categorical(["z", "a", "m"], ["z", "m", "unused", "a"], ordered=True)),
        pd.Series(pd.to_datetime(["2020-01-02", "2020-01-01", "2021-05-05"])),
    ],
)
def test_a_saved_result_opens_whole(trials, tmp_path, labels):
    which = np.minimum(np.arange(1000) // 499, 2)  # The last group is too small to fit.
    saved = fpt.fit(
        trials.assign(label=labels[which].reset_index(drop=True)), PARAMS, by="label", pooled=True
    )
    saved.save(tmp_path / "fit.json")
    document = json.loads((tmp_path / "fit.json").read_text(), parse_constant=pytest.fail)
    assert document["format"] == 1
    loaded = fpt.load(tmp_path / "fit.json")
    assert_frame_equal(loaded.table, saved.table, check_exact=True)
    assert_frame_equal(loaded.groups, saved.groups, check_exact=True)
    assert_frame_equal(loaded.simulate(KEY), saved.simulate(KEY), check_exact=True)
    assert str(loaded) == str(saved)
    assert loaded.to_json() == saved.to_json()


def test_a_file_in_format_1_opens():
    loaded = fpt.load(Path(__file__).with_name("format_1.json"))
    assert loaded.groups["n"].tolist() == [30, 30]
    assert loaded.table["term"].tolist() == ["coh", "Intercept", "Intercept"] * 2
    assert loaded.converged
    assert (loaded.simulate(KEY)["rt"] > 0).all()


@pytest.mark.slow
def test_a_loaded_model_function_must_be_passed_again(trials, tmp_path):
    def model(k, a, t0, coh):
        return fpt.DDM(k * coh, a, t0=t0)

    saved = fpt.fit(trials, dict.fromkeys(["k", "a", "t0"], "1"), model, pooled=True)
    saved.save(tmp_path / "fit.json")
    with pytest.raises(ValueError, match=r"load\(path, model="):
        fpt.load(tmp_path / "fit.json").simulate(KEY)
    assert_frame_equal(fpt.load(tmp_path / "fit.json", model).simulate(KEY), saved.simulate(KEY))


@pytest.mark.parametrize("code", ["open({!r}, 'w')", "np.save({!r}, coh)", "I(coh.to_csv({!r}))"])
def test_code_in_a_saved_formula_is_never_run(result, tmp_path, code):
    document = json.loads(result.to_json())
    document["specification"]["params"]["v"]["formula"] = code.format(str(tmp_path / "ran"))
    (tmp_path / "fit.json").write_text(json.dumps(document))
    with pytest.raises(ValueError, match="there is no function"):
        fpt.load(tmp_path / "fit.json").simulate(KEY)
    assert [path.name for path in tmp_path.iterdir()] == ["fit.json"]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:200], "cut short"),
        (lambda _: "[1]", "no 'format'"),
        (lambda text: text.replace('"format": 1', '"format": 99'), "format 99.*upgrade"),
        (lambda text: text.replace('"groups"', '"other"'), "'groups' is missing"),
        (lambda text: text.replace('"n": 200', '"n": 20'), "differ in length"),
    ],
)
def test_a_damaged_file_is_refused(result, tmp_path, damage, message):
    (tmp_path / "fit.json").write_text(damage(result.to_json()))
    with pytest.raises(ValueError, match=f"fit.json: .*{message}"):
        fpt.load(tmp_path / "fit.json")


def test_a_failed_save_leaves_the_old_file(result, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError("no space left")

    (tmp_path / "fit.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        result.save(tmp_path / "fit.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
