"""The hierarchical model does not depend on the order of a formula's terms; and the cap on t0."""

import itertools

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxfpt as fpt
from jaxfpt.bayes.model import Hierarchy, blocks_of
from jaxfpt.bayes.population import population
from jaxfpt.bayes.priors import priors_of
from jaxfpt.bayes.t0_bound import t0_bound_of
from jaxfpt.bayes.term_order import in_standard_order
from jaxfpt.design.model_options import ModelOptions
from jaxfpt.design.study import prepare


@pytest.fixture(scope="module")
def table(trials):
    rng, who = np.random.default_rng(0), np.arange(240) % 6
    return trials[:240].assign(
        who=who,
        age=rng.normal(size=6)[who],
        patient=np.where(who < 3, "yes", "no"),
        cond=rng.choice(["A", "B", "C"], 240),
        drug=rng.integers(2, size=240),
    )


def hierarchy(table, params, shared=(), **more):
    study = prepare(
        table,
        ModelOptions(params=params, by="who", lapse=more.pop("lapse", 0.0), pooled=True, **more),
    )
    study = in_standard_order(study)
    return study, population(study, shared)


def by_column(table, formula):
    """All that the model says of each column of the design, whatever its name and place."""
    _, (v, *_) = hierarchy(table, {"v": formula})
    (prior,) = priors_of([v], [1.0], None)
    facts = zip(v.varies, v.levels, prior.width.round(9), strict=True)
    return dict(
        zip((x.round(9).tobytes() for x in v.parameter.design.matrix.T), facts, strict=True)
    )


@pytest.mark.parametrize("intercept", ["0", "1"])
@pytest.mark.parametrize(
    "terms",
    [
        "age cond",
        "patient cond instruction",
        "age patient coh",
        "drug cond:instruction age",
        "coh:age coh:cond patient",
        "cond patient:cond age:cond",
    ],
)
def test_every_order_of_terms_and_factors_gives_one_model(table, intercept, terms):
    expected = by_column(table, " + ".join([intercept, *terms.split()]))
    for order in itertools.permutations(terms.split()):
        flipped = [":".join(term.split(":")[::-1]) for term in order]
        assert by_column(table, " + ".join([intercept, *flipped])) == expected, order


def test_cells_have_random_effects_and_what_only_tells_people_apart_has_none(table, caplog):
    _, (v, *_) = hierarchy(table, {"v": "0 + age + cond"})
    assert v.terms == ["age", "cond[A]", "cond[B]", "cond[C]"]
    assert v.varies.tolist() == v.levels.tolist() == [False, True, True, True]
    assert not caplog.records
    _, (v, *_) = hierarchy(table, {"v": "0 + patient + cond"})
    assert v.terms == ["cond[A]", "cond[B]", "cond[C]", "patient[T.yes]"]
    assert v.varies.tolist() == [True, True, True, False]
    assert "is coded with the terms 'cond[A]'" in caplog.text


@pytest.mark.parametrize(
    ("params", "more"),
    [
        ({"t0": "0 + age + instruction"}, {}),
        ({"d": "1"}, {}),
        ({"d": -0.1, "t0": fpt.Free("coh", link="log")}, {}),
        ({}, {"lapse": 0.1, "lapse_range": (0.6, 9)}),
    ],
    ids=str,
)
@pytest.mark.slow
def test_the_cap_on_t0_is_where_a_trial_becomes_impossible(table, params, more):
    study, people = hierarchy(table, params, **more)
    blocks, t0 = blocks_of(study, study.groups()), people[2]
    theta = np.full((6, len(study.specification.terms)), 0.04)
    caps = np.asarray(t0_bound_of(study, people, blocks).caps(blocks, jnp.asarray(theta)))
    assert np.isfinite(caps[:, t0.place]).all(0).tolist() == t0.levels.tolist()
    for margin in (-1e-3, 1e-3):
        at = jnp.asarray(np.where(np.isfinite(caps), caps + margin, theta))
        scores = Hierarchy(study, people, [], None).scores(blocks, at).rows.sum(1)
        totals = pd.Series(scores).groupby(blocks.group).sum()
        assert np.isfinite(totals).tolist() == [margin < 0] * 6
