"""Programs written for a release, and results saved by one, keep working.

Each folder here was written by `record.py`. That of 0.1.0 is from commit 899ac1a, and that of
0.2.0 from ef31c2a.
"""

import itertools
import json
from pathlib import Path

import arviz
import jax
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxfpt as fpt
from tests.released import record

HERE = Path(__file__).parent
INTERFACES, RESULTS = sorted(HERE.glob("*/interface.json")), sorted(HERE.glob("*/*.result.json"))
# The defaults that have changed, each with its step in CHANGELOG.md.
UPGRADES = {
    ("lapse", "0.0", "'auto'"),
    ("match_case", "False", "None"),
    ("progress", "False", "None"),
}
# The arguments that must now be named, likewise.
NOW_NAMED = {"jaxfpt.from_hddm": {"sv", "sz", "st"}, "jaxfpt.from_hssm": {"sv", "sz", "st"}}
# With one boundary, no choice means the only one.
SAME = {("choice", "1", "None")}


def short(path):
    return f"{path.parent.name}/{path.name}"


def breaks(released, now):
    """Why a call that suited the released parameters may fail or change; empty if none can."""
    present = {name: (kind, default) for name, kind, default in now}
    positional = [[name for name, kind, _ in x if kind.startswith("POS")] for x in (released, now)]
    found = [] if positional[1][: len(positional[0])] == positional[0] else ["the order changed"]
    for name, kind, default in released:
        new_kind, new_default = present.pop(name, (None, None))
        if new_kind != kind and (kind, new_kind) != ("KEYWORD_ONLY", "POSITIONAL_OR_KEYWORD"):
            found.append(f"{name} is gone, or is passed in another way")
        elif (
            default not in (None, new_default)
            and (name, default, new_default) not in UPGRADES | SAME
        ):
            found.append(f"the default of {name} changed")
    required = [x for x, (kind, default) in present.items() if not (default or "VAR" in kind)]
    return found + [f"{name} is new and required" for name in required]


@pytest.mark.parametrize(
    "changed",
    [
        lambda b, a=1, *, c=2: None,
        lambda a, b=3, *, c=2: None,
        lambda a, b=1: None,
        lambda a, new=0, b=1, *, c=2: None,
        lambda a, b=1, *, c=2, new: None,
        lambda a, *, b=1, c=2: None,
    ],
)
def test_the_comparison_of_signatures_sees_each_kind_of_break(changed):
    released = record.parameters(lambda a, b=1, *, c=2: None)
    assert breaks(released, record.parameters(changed))
    assert not breaks(released, record.parameters(lambda a, b=1, c=2, new=0, **more: None))


@pytest.mark.parametrize("path", INTERFACES, ids=short)
def test_every_released_call_and_flag_still_means_the_same(path):
    released, now = json.loads(path.read_text()), record.interface()
    assert not released["names"].keys() - now["names"].keys()
    # The signature of an enumeration is Python's own, and differs between its versions.
    released["names"].pop("jaxfpt.Fault", None)
    for function, arguments in NOW_NAMED.items():
        released["names"][function] = [
            (name, "KEYWORD_ONLY" if name in arguments else kind, default)
            for name, kind, default in released["names"][function]
        ]
    found = {x: breaks(old, now["names"][x]) for x, old in released["names"].items() if old}
    assert not {name: causes for name, causes in found.items() if causes}
    for flag, old in released["flags"].items():
        new = now["flags"][flag]
        assert set(old.pop("choices")) <= set(new.pop("choices")), flag
        if flag.endswith(" --lapse"):
            old["default"] = None  # It is that of `fit`, and no longer 0.
        assert old == new, flag
    added = now["flags"].keys() - released["flags"].keys()
    commands = {flag.split()[0] for flag in released["flags"]}
    assert not [x for x in added if now["flags"][x]["required"] and x.split()[0] in commands]


@pytest.mark.parametrize(
    "path",
    [pytest.param(x, marks=[pytest.mark.slow] * x.name.startswith("leaky")) for x in RESULTS],
    ids=short,
)
def test_a_released_result_opens_whole_and_predicts_as_it_did(path):
    result, saved = fpt.load(path), json.loads(path.read_text())
    again = json.loads(result.to_json())
    tables = (x.get(name) or [] for x in (saved, again) for name in ("conditions", "history"))
    for column in itertools.chain(*tables):
        # pandas 2 has no type of its own for text.
        column["dtype"] = column["dtype"].replace("object", "str")
    for row in again["table"]:
        assert row.pop("converged") in {group["converged"] for group in saved["groups"]}
        link = saved["specification"]["params"].get(row["parameter"], {}).get("link")
        assert row.pop("link", "identity") == (link or "identity")
    assert {key: again[key] for key in saved} == saved
    expected = pd.read_csv(str(path).replace("result.json", "predicted.csv"))
    found = result.predict(quantiles=[0.5])[list(expected)]
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, atol=1e-5)
    assert len(result.simulate(jax.random.key(1))) == result.groups["n"].sum()


@pytest.mark.parametrize("path", sorted(HERE.glob("*/posterior.nc")), ids=short)
def test_a_released_posterior_opens_and_gives_the_same_summary(path):
    posterior, expected = arviz.from_netcdf(path), pd.read_csv(path.with_suffix(".summary.csv"))
    columns = ["parameter", "term", "quantity", "estimate", "se", "lower", "upper"]
    found = fpt.bayes.summary(posterior)
    pd.testing.assert_frame_equal(found[columns], expected[columns], check_dtype=False)
    assert len(fpt.bayes.summary(posterior, people=True)) == 6
    assert fpt.bayes.predictive_check(posterior)["median"].notna().all()


@pytest.mark.parametrize("path", sorted(HERE.glob("*/posterior.nc")), ids=short)
def test_a_released_posterior_gives_conclusions_once_it_has_its_trials(path):
    bare, trials = arviz.from_netcdf(path), record._trials()[:60]
    # The draws for a key differ between releases, and so the responses are taken from the file.
    trials = trials.assign(**{x: bare["observed_data"][x].values for x in ("rt", "choice")})
    if "conditions" not in bare["posterior"].attrs:
        with pytest.raises(ValueError, match=r"saved without its trials.*load\(path, trials\)"):
            fpt.cell_means(bare)
    with pytest.raises(ValueError, match="must be those that were fitted"):
        fpt.bayes.load(path, trials[::-1])
    posterior = fpt.bayes.load(path, trials)
    slope = float(bare["posterior"]["v_mean"].mean())
    means = fpt.cell_means(posterior).query("parameter == 'v'")
    assert means["estimate"].tolist() == pytest.approx(slope * means["coh"].to_numpy(float))
    assert fpt.bayes.contrast(posterior, "v[0.5] - v[0.1]")["estimate"][0] == pytest.approx(
        0.4 * slope
    )
    assert fpt.bayes.predictive_check(bare, trials)["coh"].nunique() == 3
    assert fpt.compare({"one": posterior, "same": posterior}, "person")["frequency"][0] == 0.5
    assert fpt.plots.accuracy(bare, trials, "coh", ax=Figure().subplots()).collections


def test_a_release_has_been_recorded():
    assert INTERFACES
    assert len(RESULTS) >= len(record.FITS)
