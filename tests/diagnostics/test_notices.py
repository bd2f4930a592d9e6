"""A fit says when not to believe it, and the advice that it gives leads to the right answer."""

import html
import re
import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import jaxfpt as fpt
from jaxfpt import plots

KEY = jax.random.key(0)


def drawn(model, count=None, key=KEY, **columns):
    rt, choice = model.sample(key, count)
    return pd.DataFrame({"rt": np.array(rt), "choice": np.array(choice), **columns})


def about(result, words):
    """The one notice that has these words."""
    (found,) = [notice for notice in result.notices if words in notice]
    return found


def estimates(result):
    return result.table.groupby("parameter")["estimate"].first()


@pytest.fixture(scope="module")
def clean():
    return drawn(fpt.DDM(1.5, 1.4, t0=0.35), 200)


def with_times(table, **times):
    table = table.copy()
    for row, time in times.items():
        table.loc[int(row.removeprefix("row")), "rt"] = time
    return table


def test_a_sound_fit_has_no_notices(clean, trials, caplog):
    assert fpt.fit(clean).notices == []
    assert fpt.fit(trials, {"v": "0 + coh", "a": "0 + instruction"}, by="person").notices == []
    assert not caplog.records


@pytest.mark.parametrize("count", [28, 200])
@pytest.mark.parametrize("time", [0.005, 0.15, 30.0])
def test_one_contaminant_is_named_with_the_estimates_that_the_others_give(clean, count, time):
    # Among few trials a sound one from far in the tail would rightly be named too, so the trials
    # are spread evenly over the distribution.
    evenly = clean.sort_values("rt").iloc[((np.arange(count) + 0.5) * 200 / count).astype(int)]
    table = with_times(evenly.sort_index().reset_index(drop=True), row7=time)
    notice = about(fpt.fit(table), "Leaving")
    assert f"row 8 (index 7, {time:g} s)" in notice
    assert "lapse" in notice
    named = list(map(int, re.findall(r"index (\d+)", notice)))
    assert named == [7]
    whole, others = estimates(fpt.fit(table)), estimates(fpt.fit(table.drop(named)))
    changes = re.findall(r"(\w+) from (\S+) to (\d\S*\d)", notice)
    assert changes
    for name, before, after in changes:
        assert float(before) == pytest.approx(whole[name], rel=0.01, abs=1e-6)
        assert float(after) == pytest.approx(others[name], rel=0.01)


def test_guesses_that_hide_each_other_are_all_named_and_a_lapse_ends_the_notice(clean):
    table = with_times(clean, row3=0.02, row50=0.11, row90=0.16, row120=0.2)
    named = re.findall(r"index (\d+)", about(fpt.fit(table), "decide the fit"))
    assert named == ["3", "50", "90", "120"]
    mended = fpt.fit(table, lapse="1")
    assert mended.notices == []
    assert estimates(mended)["t0"] == pytest.approx(0.35, abs=0.02)


def test_rows_are_those_of_the_users_table_after_others_are_left_out(clean):
    table = pd.concat([clean.assign(who="b"), with_times(clean, row9=0.01).assign(who="a")])
    table.index = [f"trial {i}" for i in range(400)]
    table.loc[["trial 2", "trial 203"], ["rt", "choice"]] = np.nan
    result = fpt.fit(table, by="who")
    assert "for who = a: row 210 (index 'trial 209', 0.01 s)" in about(result, "decides")
    assert "deadline=" in about(result, "Left out 2 of 400")


@pytest.mark.parametrize("count", [30, 250])
@pytest.mark.optimised
def test_fewer_than_two_in_a_hundred_clean_fits_have_influential_trials(count):
    rng, who = np.random.default_rng(count), np.repeat(np.arange(1000), count)
    v, a, t0 = rng.uniform([0.3, 0.8, 0.15], [3, 2.5, 0.5], (1000, 3))[who].T
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        result = fpt.fit(drawn(fpt.DDM(v, a, t0=t0), who=who), by="who")
    assert sum("decide" in notice for notice in result.notices) < 20


def test_the_5_ms_response_of_the_first_monkey_is_named(real_data):
    trials = fpt.read_trials(real_data / "roitman_rts.csv", choice="correct")
    result = fpt.fit(trials, {"v": "0 + coh"}, by="monkey")
    assert f"index {trials['rt'].idxmin()}, 0.005 s" in about(result, "fit for monkey = 1")
    assert "for monkey = 1," in about(result, "t0 is on a bound")


@pytest.mark.slow
def test_a_solved_model_names_its_contaminant_too(clean):
    result = fpt.fit(with_times(clean, row7=0.1), {"leak": 1.0}, fpt.models.leaky)
    assert "index 7, 0.1 s" in about(result, "decides the fit")


@pytest.mark.parametrize(
    ("times", "words"),
    [
        ([999], "exactly 999 s"),
        ([9999] * 40, "40 times, first in row 1 "),
        ([9.999], "9.999 s (9999 ms)"),
        ([0.999] * 12, "0.999 s (999 ms)"),
        ([3.0] * 12, "exactly 3 s"),
        ([1.5] * 12 + [1.6, 1.7], "exactly 1.5 s"),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_code_among_the_times_is_named(clean, times, words):
    table = clean.assign(rt=np.r_[times, clean["rt"][len(times) :].round(3)])
    assert words in about(fpt.fit(table), "looks like a code")


def test_a_real_time_of_999_ms_and_a_coarse_clock_are_no_codes(clean):
    assert fpt.fit(with_times(clean, row0=0.999, row1=0.999)).notices == []
    coarse = fpt.fit(clean.assign(rt=np.ceil(clean["rt"] * 60) / 60))
    assert coarse.notices == []


@pytest.mark.slow
def test_the_advice_on_a_code_gives_the_fit_of_the_missed_trials(clean):
    late = clean["rt"] > 1.1
    # The code of the time is that of a response as well.
    coded = clean.assign(rt=clean["rt"].mask(late, 2), choice=2 - clean["choice"])
    assert "missing={'rt': CODE}" in about(fpt.fit(fpt.read_trials(coded, upper=1)), "a code")
    for missing in ({"rt": 2}, "rt=2"):
        followed = fpt.read_trials(coded, upper=1, missing=missing, missed=True)
        assert fpt.fit(followed, deadline=1.1).loglik == pytest.approx(
            fpt.fit(clean, deadline=1.1).loglik
        )


@pytest.mark.parametrize(("factor", "size"), [(1e-3, "short"), (60, "long")])
def test_times_on_the_wrong_scale_are_told_for_their_group(clean, factor, size):
    table = pd.concat([clean.assign(who=1), clean.assign(who=2, rt=factor * clean["rt"])])
    assert "s for who = 2, which" in about(fpt.fit(table, by="who"), f"implausibly {size}")


def test_a_neuron_may_be_fast_and_has_only_one_response(clean):
    assert fpt.fit(clean[["rt"]] / 100, {"t0": 0}, fpt.Wald).notices == []


def test_one_response_throughout_is_told(clean):
    assert "the lower boundary" in about(fpt.fit(clean.assign(choice=0)), "Only one response")


def test_a_bound_and_a_failure_each_have_their_remedy(clean):
    assert "Widen" in about(fpt.fit(clean, {"a": fpt.Free(high=1.0)}), "a is on a bound")
    with pytest.warns(RuntimeWarning):
        failed = fpt.fit(clean, max_steps=2)
    assert "starts=" in about(failed, "did not converge")


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("0 + drug", "forced to be 0 wherever drug is 0"),
        ("drug - 1", "write C(drug)"),
        ("0 + coh:drug", "forced to be 0"),
        ("0 + given", "wherever given is False"),
        ("0 + dose", "proportional to its values 1 and 2"),
        ("0 + C(drug)", None),
        ("drug", None),
        ("0 + coh", None),
        ("0 + sign", None),
        ("0 + coh + coh:drug", None),
        ("0 + drug + placebo", None),
    ],
)
def test_codes_of_conditions_are_told_only_where_they_force_a_value(clean, formula, words):
    drug, coh = np.arange(200) % 2, np.resize([0, 0.25, 0.5], 200)
    table = clean.assign(drug=drug, placebo=1 - drug, given=drug == 1, dose=drug + 1, coh=coh)
    result = fpt.fit(table.assign(sign=2 * drug - 1), {"v": formula})
    found = [notice for notice in result.notices if "taken as a number" in notice]
    assert len(found) == (words is not None)
    assert words is None or words in found[0]


@pytest.fixture(scope="module")
def inattentive():
    """A tenth of the trials are lapses over 3 s, and the deadline is 1.5 s."""
    rng, table = np.random.default_rng(0), drawn(fpt.DDM(2.0, 1.4, t0=0.3), 4000)
    lapsed = rng.random(4000) < 0.1
    table.loc[lapsed, "rt"] = rng.uniform(0, 3, lapsed.sum())
    table.loc[lapsed, "choice"] = rng.integers(2, size=lapsed.sum(), dtype=np.int32)
    return table.mask(table["rt"] > 1.5)


@pytest.mark.slow
def test_too_few_fitted_misses_are_told_and_a_lapse_range_mends_the_drift(inattentive):
    biased = fpt.fit(inattentive, lapse="1", deadline=1.5)
    notice, (a, lapse, t0, v) = about(biased, "misses"), estimates(biased)
    fitted = 100 * (1 - lapse) * np.exp(fpt.DDM(v, a, t0=t0).logsf(1.5))
    assert f"misses {fitted:.1f}% " in notice
    assert f"but {100 * inattentive['rt'].isna().mean():.1f}% " in notice
    assert "lapse_range=(0, 3)" in notice
    mended = fpt.fit(inattentive, lapse="1", deadline=1.5, lapse_range=(0, 3))
    assert mended.notices == []
    errors = [(x.table["estimate"] - [2, 1.4, 0.3, 0.1]) / x.table["se"] for x in (biased, mended)]
    assert abs(errors[0][0]) > 5
    assert errors[1].abs().max() < 3


@pytest.mark.slow
def test_a_deadline_whose_misses_were_removed_is_told():
    table = drawn(fpt.DDM(0.5, 2.0, t0=0.3), 1000).query("rt < 1.5")
    assert "window=" in about(fpt.fit(table, deadline=1.5), "but 0.0% had no response")


@pytest.fixture(scope="module")
def keyed(clean):
    side, who = np.arange(200) % 2, np.arange(200) // 100
    return clean.assign(
        key=np.where(clean["choice"], "f", "j"),
        side=side,
        right=side == clean["choice"],
        who=who,
        hand=np.where(who == clean["choice"], "left", "right"),
        confidence=(2 * clean["choice"] - 1) * np.linspace(1, 2, 200),
    )


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"params": {"t0": "0 + key"}}, "column 'key' is"),
        ({"params": {"t0": "confidence"}}, "column 'confidence' is"),
        ({"params": {"t0": "side", "a": "right"}}, "columns 'right' and 'side' are"),
        ({"params": {"t0": "hand"}, "by": "who"}, "column 'hand' is"),
        ({"by": "key"}, "column 'key' is"),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_copy_of_the_choice_stops_simulation_even_after_saving(keyed, arguments, words, tmp_path):
    fitted = fpt.fit(keyed, **arguments)
    fitted.save(tmp_path / "fit.json")
    assert "estimate d" in about(fitted, f"{words} a copy of the choice")
    for result in (fitted, fpt.load(tmp_path / "fit.json")):
        for use in (result.simulate, lambda _, result=result: result.predict()):
            with pytest.raises(ValueError, match="copy of the choice"):
                use(KEY)
    with pytest.raises(ValueError, match="copy of the choice"):
        fpt.bootstrap(fitted, KEY, 5)


@pytest.mark.slow
def test_a_stimulus_that_is_nearly_always_followed_is_no_copy():
    for count, speed in ((60, 6.0), (400, 2.5)):
        side = np.resize([-1, 1], count)
        table = drawn(fpt.DDM(speed * side, 1.6, t0=0.3), side=side)
        assert (table["choice"] == (side > 0)).mean() > 0.97
        assert len(fpt.fit(table, {"v": "0 + side"}).simulate(KEY)) == count


@pytest.mark.slow
def test_notices_are_logged_printed_saved_and_reported(clean, tmp_path, caplog):
    table = with_times(clean, row7=0.1)
    result = fpt.fit(table)
    notice = about(result, "decides")
    assert caplog.messages == result.notices
    assert notice in " ".join(str(result).split())
    result.save(tmp_path / "fit.json")
    assert fpt.load(tmp_path / "fit.json").notices == result.notices
    plots.report(result, table, tmp_path / "fit.html", notices=[notice])
    assert (tmp_path / "fit.html").read_text(encoding="utf-8").count(html.escape(notice)) == 1


def test_a_checkpoint_keeps_the_notices(clean, tmp_path):
    table = with_times(clean, row7=0.1)
    first, resumed = (fpt.fit(table, checkpoint=tmp_path / "done") for _ in range(2))
    assert resumed.notices == first.notices != []
