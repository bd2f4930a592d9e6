"""What is certainly a mistake is refused, the advice is taken, and sound trials pass."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxfpt as fpt
from benchmarks.notices import DESIGNS, check, refusals
from jaxfpt.design.model_options import ModelOptions
from jaxfpt.design.study import prepare
from jaxfpt.models import attentional, dmc, shrinking_spotlight

COUNT = 400
SIDE, WHO = np.resize([-1, 1], COUNT), np.arange(COUNT) // 100


def drawn(v, a=1.4, t0=0.35, **columns):
    rt, choice = fpt.DDM(v + np.zeros(COUNT), a, t0=t0).sample(jax.random.key(0))
    return pd.DataFrame({"rt": np.array(rt), "choice": np.array(choice), **columns})


@pytest.fixture(scope="module")
def clean():
    return drawn(1.0)


def starting_with(column, values):
    return np.r_[values, np.asarray(column)[len(values) :]]


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.slow
def test_sound_people_are_never_refused(design):
    assert refusals(design, 15) == []


@pytest.mark.parametrize(
    ("times", "words"),
    [
        ([999], r"time in row 1 \(index 0\) is exactly 999 s"),
        ([99, 99], "2 times, first in row 1 "),
        ([9.999], r"9.999 s \(9999 ms\)"),
        ([0.999] * 20, r"0.999 s \(999 ms\)"),
        ([1.5] * 20 + [7.0], "exactly 1.5 s"),
        ([0.001] * 20, "exactly 0.001 s"),
    ],
)
def test_a_code_among_the_times_is_refused(clean, times, words):
    with pytest.raises(ValueError, match=words):
        fpt.fit(clean.assign(rt=starting_with(clean["rt"].round(3), times)))


def test_real_times_of_999_ms_and_a_coarse_clock_are_no_codes(clean):
    assert check(clean.assign(rt=starting_with(clean["rt"], [0.999, 0.999, 30.0]))) == []
    frames = np.ceil(pd.concat([clean] * 10, ignore_index=True)["rt"] * 60) / 60
    assert check(pd.DataFrame({"rt": (frames - 0.001).round(3), "choice": frames.index % 2})) == []


@pytest.mark.slow
def test_the_advice_on_a_code_gives_the_fit_of_the_missed_trials(clean):
    coded = clean.assign(rt=starting_with(clean["rt"], [999, 999]))
    with pytest.raises(ValueError, match=r"missing=\{'rt': CODE\}, missed=True"):
        fpt.fit(coded)
    followed = fpt.read_trials(coded, missing={"rt": 999}, missed=True)
    assert fpt.fit(followed, deadline=2).loglik == pytest.approx(
        fpt.fit(coded.mask(coded["rt"] > 2), deadline=2).loglik
    )


@pytest.mark.parametrize(
    ("levels", "code", "formula", "is_refused"),
    [
        ([20, 45, 70], 999, "x", True),
        ([20, 45, 70], -99, "scale(x)", True),
        ([1, 4, 7], 99, "log(x)", True),
        ([-3, 0, 3], -9999, "0 + x", True),
        ([20, 45, 70], 99, "x", False),
        ([333, 666], 999, "x", False),
        ([1, 4, 7], 99, "I(x)", False),
        ([1, 4, 7], 99, "C(x)", False),
        ([1, 4, 7], -999, "known + known:x", False),
    ],
)
def test_a_code_in_a_covariate_is_refused_where_it_counts(clean, levels, code, formula, is_refused):
    x = starting_with(np.resize(levels, COUNT), [levels[0], code, code])
    table = clean.assign(x=x, known=1 * (x != code))
    if is_refused:
        with pytest.raises(ValueError, match=rf"'x' holds {code} in row 2 .*I\(x\)"):
            check(table, {"v": formula})
    else:
        assert check(table, {"v": formula}) == []


def test_a_code_in_an_argument_of_a_function_is_refused(clean):
    table = clean.assign(coh=starting_with(WHO / 4, [999]))
    with pytest.raises(ValueError, match="'coh' holds 999 in row 1 "):
        check(table, {"k": "1"}, lambda k, coh: fpt.DDM(k * coh, 1.4))


@pytest.mark.parametrize(
    ("factor", "name", "by", "words"),
    [
        (1000, "who", "who", "s for who = 2, but"),
        (0.001, "who", "who", "s for who = 2. Divide"),
        (0.001, "file", None, "s for file = 2. Divide"),
        (1000, "session", None, r"s from row 2\d\d "),
    ],
)
def test_one_person_in_another_unit_is_refused(clean, factor, name, by, words):
    table = clean.assign(rt=clean["rt"] * np.where(WHO == 2, factor, 1), **{name: WHO})
    with pytest.raises(ValueError, match=f"not all in one unit.*{words}"):
        check(table, by=by, pooled=True)


@pytest.mark.parametrize(
    ("params", "words"),
    [
        ({"v": "0 + drug"}, r"forced to be 0 wherever drug is 0.*C\(drug\).*'0 \+ I\(drug\)'"),
        ({"v": "drug - 1"}, "forced to be 0"),
        ({"v": "0 + coh:drug"}, "forced to be 0"),
        ({"v": "0 + given"}, "wherever given is False"),
        ({"v": "0 + difficulty"}, "proportional"),
        ({"a": "0 + dose"}, "proportional"),
    ],
)
def test_conditions_that_are_taken_for_numbers_are_refused(dosed, params, words):
    with pytest.raises(ValueError, match=words):
        check(dosed, params)


@pytest.fixture(scope="module")
def dosed():
    drug = np.arange(COUNT) % 2
    table = drawn(0.3 + 2.5 * drug, drug=drug, placebo=1 - drug, given=drug == 1, coh=WHO / 8)
    return table.assign(dose=drug + 1, difficulty=2 - drug, sign=SIDE)


@pytest.mark.parametrize(
    "formula", ["C(drug)", "I(drug)", "1 + drug", "coh", "sign", "coh + coh:drug", "drug + placebo"]
)
def test_numbers_that_force_nothing_or_are_meant_pass(dosed, formula):
    assert check(dosed, {"v": f"0 + {formula}"}) == []


def test_codes_that_may_be_amounts_get_a_notice(dosed):
    assert "C(dose)" in check(dosed, {"v": "0 + dose"})[0]


@pytest.fixture(scope="module")
def keyed(clean):
    rt, choice = clean["rt"], clean["choice"]
    return clean.assign(
        key=np.where(choice, "f", "j"),
        letter=np.where(choice, "f", "j"),
        side=SIDE > 0,
        right=choice == (SIDE > 0),
        who=WHO,
        hand=np.where(choice == WHO % 2, "left", "right"),
        confidence=(2 * choice - 1) * np.linspace(1, 2, COUNT),
        speed=1 / rt,
        tenths=rt.round(1),
        is_slow=rt > 1,
        third=pd.qcut(rt, 3, ["quick", "middling", "slow"]).astype(str),
        standard=rt / rt.groupby(WHO).transform("mean"),
        half=rt > rt.groupby(SIDE).transform("quantile", 0.3),
    )


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"params": {"v": "0 + key"}}, "column 'key' is a copy of the choice"),
        ({"params": {"v": "0 + letter"}}, "column 'letter' is a copy of the choice"),
        ({"params": {"t0": "confidence"}}, "column 'confidence' is a copy of the choice"),
        ({"params": {"t0": "side", "a": "right"}}, "columns 'right' and 'side' are a copy"),
        ({"params": {"t0": "hand"}, "by": "who"}, "column 'hand' is a copy of the choice"),
        ({"by": "key"}, "column 'key' is a copy of the choice"),
        *(({"params": {"a": x}}, "response time") for x in ("speed", "tenths", "is_slow", "third")),
        ({"params": {"a": "standard"}, "by": "who"}, "'standard' is a copy of the response time"),
        ({"params": {"a": "side + half"}}, "'half' is a copy of the response time"),
        ({"by": "third"}, "'third' is a copy of the response time"),
    ],
)
def test_a_copy_of_the_response_is_refused(keyed, arguments, words):
    with pytest.raises(ValueError, match=words):
        fpt.fit(keyed, **arguments)


def test_the_stimulus_of_someone_who_makes_no_error_is_no_copy():
    table = drawn(8.0 * SIDE, 2.0, side=SIDE, pressed=SIDE)
    assert (table["choice"] == (SIDE > 0)).all()
    assert check(table, {"v": "0 + side", "t0": "side"}) == []
    with pytest.raises(ValueError, match="a name with 'stimulus' in it"):
        check(table, {"v": "0 + pressed"})
    rare = table[(SIDE > 0) | (WHO == 0)].rename(columns={"side": "stimulus"})
    assert check(rare, {"v": "0 + stimulus"}) == []


def test_conditions_whose_times_do_not_overlap_are_no_bins():
    table = drawn(3.0, 1.0, 0.3 + (SIDE > 0), is_late=SIDE > 0)
    assert table["rt"][SIDE < 0].max() < table["rt"][SIDE > 0].min()
    assert check(table, {"t0": "is_late"}) == []


@pytest.fixture(scope="module")
def flanked():
    return drawn(2.5 + 1.2 * SIDE, congruence=SIDE)


def test_the_amplitude_of_a_conflict_follows_the_congruence_by_default(flanked):
    specification = prepare(flanked, ModelOptions(model=dmc, lapse=0.0)).specification
    (amplitude,) = [x for x in specification.estimated if x.name == "amplitude"]
    np.testing.assert_array_equal(amplitude.design.matrix[:, 0], SIDE)
    with pytest.raises(ValueError, match="follows the column 'congruence'"):
        check(flanked.drop(columns="congruence"), model=dmc)
    with pytest.raises(ValueError, match="has no conflict"):
        check(flanked, {"amplitude": "1"}, dmc)
    assert check(flanked[SIDE < 0], {"amplitude": "1"}, dmc) == []


@pytest.mark.parametrize("model", [dmc, shrinking_spotlight])
def test_a_miscoded_conflict_task_is_refused_unless_its_codes_are_stated(flanked, model):
    assert check(flanked, model=model) == []
    with pytest.raises(ValueError, match=r"choices are there.*upper=0"):
        check(flanked.assign(choice=1 - flanked["choice"]), model=model)
    for codes, words in ((1 * (SIDE > 0), "never negative"), (-SIDE, "is reversed")):
        with pytest.raises(ValueError, match=words):
            check(flanked.assign(congruence=codes), model=model)
        stated = {"congruence": fpt.Column("congruence", {-1: -1, 0: 0, 1: 1})}
        params = {"amplitude": "0 + I(congruence)"} if model is dmc else stated
        assert check(flanked.assign(congruence=codes), params, model) == []


def test_miscoded_gaze_is_refused():
    left, right = np.random.default_rng(0).integers(1, 6, (2, COUNT))
    looks = np.outer(SIDE, [-1, 1])
    table = drawn(0.6 * (left - right) + SIDE, left=left, right=right, looks=list(looks))
    table["onsets"] = [[0, 0.2]] * COUNT
    assert check(table, model=attentional) == []
    assert (
        check(table.assign(left=left - 9, right=right - 9, looks=list(-looks)), None, attentional)
        == []
    )
    for change, words in [
        ({"looks": list(-looks)}, "against the last fixation"),
        ({"looks": list(looks.clip(0))}, "never on the right"),
        ({"left": right, "right": left}, "lower value is chosen"),
    ]:
        with pytest.raises(ValueError, match=words):
            check(table.assign(**change), model=attentional)
