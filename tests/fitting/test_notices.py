"""What only the user can judge gets a notice, which is logged and kept."""

import html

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


@pytest.fixture(scope="module")
def clean():
    return drawn(fpt.DDM(1.5, 1.4, t0=0.35), 200)


def test_a_sound_fit_has_no_notices(clean, trials, caplog):
    assert fpt.fit(clean).notices == []
    assert fpt.fit(trials, {"v": "0 + coh", "a": "0 + instruction"}, by="person").notices == []
    assert not caplog.records


@pytest.mark.parametrize(("factor", "size"), [(0.05, "short"), (50, "long")])
def test_times_on_an_implausible_scale_are_told_for_their_group(clean, factor, size):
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


@pytest.mark.slow
def test_notices_are_logged_printed_saved_and_reported(clean, tmp_path, caplog):
    table = clean.assign(choice=1)
    result = fpt.fit(table)
    notice = about(result, "Only one response")
    assert caplog.messages == result.notices
    assert notice in " ".join(str(result).split())
    result.save(tmp_path / "fit.json")
    assert fpt.load(tmp_path / "fit.json").notices == result.notices
    plots.report(result, table, tmp_path / "fit.html", notices=[notice])
    assert (tmp_path / "fit.html").read_text(encoding="utf-8").count(html.escape(notice)) == 1


def test_a_checkpoint_keeps_the_notices(clean, tmp_path):
    table = clean.assign(choice=1)
    first, resumed = (fpt.fit(table, checkpoint=tmp_path / "done") for _ in range(2))
    assert resumed.notices == first.notices != []
