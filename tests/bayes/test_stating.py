"""Priors in words, and the notices about those that may not mean what was intended."""

import numpy as np
import pytest
from numpyro.distributions import Normal

import jaxfpt as fpt
from jaxfpt.bayes import building, prior_summary
from jaxfpt.design.model_options import ModelOptions

PLAIN, LINKED = "instruction", fpt.Free("instruction", link="log")


def built(trials, setting, prior):
    options = ModelOptions(params={"a": setting}, by="person", lapse=0.0)
    return building.build(trials, options, priors={"a_mu": prior})


@pytest.mark.parametrize(("setting", "scale"), [(PLAIN, "identity"), (LINKED, "log")])
def test_a_prior_is_stated_with_its_scale_and_the_order_of_its_terms(trials, setting, scale):
    found = prior_summary.stated(built(trials, setting, Normal(0.4, 0.3)).model)
    terms = "for Intercept and instruction[T.speed]"
    assert found["a_mu"] == f"Normal(loc=0.4, scale=0.3), scale {scale}, {terms}"
    assert found["a_tau"].endswith(terms)


def test_a_prior_for_a_level_that_also_covers_an_effect_gives_a_notice(trials):
    def about(setting, prior):
        return [x for x in built(trials, setting, prior).notices if "a_mu" in x]

    (plain,), (linked,) = about(PLAIN, Normal(0.4)), about(LINKED, Normal(0.4))
    assert "expects 0.4 for 'instruction[T.speed]' too" in linked
    assert "np.array([0.4, 0])" in linked
    assert "not of its log" in plain
    assert "not of its log" not in linked
    assert not about(LINKED, Normal(np.array([0.4, 0.0])))
    assert not about(LINKED, Normal(0.0))
    assert not about("0 + instruction", Normal(0.4))


def test_one_prior_on_two_scales_is_found(trials):
    none, plain, linked = (
        prior_summary.stated(built(trials, x, Normal(0.4)).model) for x in ("1", PLAIN, LINKED)
    )
    (doubt,) = prior_summary.on_other_scales(plain, none)
    assert "a_mu is on the identity scale in a, and on the log scale in b" in doubt
    assert not list(prior_summary.on_other_scales(linked, none))
