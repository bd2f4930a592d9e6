"""A rating and a withheld response need nothing but the process's own declaration."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxfpt as fpt
from jaxfpt import extend

KEY = jax.random.key(0)


class RatedDraws(NamedTuple):
    time: jax.Array
    choice: jax.Array
    rating: jax.Array


@extend.model(free=("rate", "sure"))
@extend.process
class Rated(extend.BaseProcess):
    """An exponential time, a fair choice, and the rating 2 with the probability `sure`."""

    rate: float = extend.parameter(extend.POSITIVE, guess=2.0)
    sure: float = extend.parameter(extend.FRACTION, guess=0.5)

    @property
    def response_kind(self):
        return dataclasses.replace(super().response_kind, further=(extend.Part("rating", (1, 2)),))

    def log_density(self, t, choice):
        return jnp.log(self.rate / 2) - self.rate * t + 0 * choice

    def log_tail(self, t, choice, later):
        return jnp.log(jnp.where(later, jnp.exp(-self.rate * t), -jnp.expm1(-self.rate * t)) / 2)

    def logpdf(self, time, choice=None, rating=None):
        chance = 1.0 if rating is None else jnp.where(rating == 2, self.sure, 1 - self.sure)
        return super().logpdf(time, choice) + jnp.log(chance)

    def sample(self, key, shape=None):
        time, choice, rating = jax.random.uniform(key, (3, *shape))
        return RatedDraws(-jnp.log(time) / self.rate, 1 * (choice < 0.5), 1 + (rating < self.sure))


@extend.model(free=("rate", "withheld"))
@extend.process
class Withholding(extend.BaseProcess):
    rate: float = extend.parameter(extend.POSITIVE, guess=2.0)
    withheld: float = extend.parameter(extend.FRACTION, guess=0.5)

    choices = (1,)

    @property
    def response_kind(self):
        return dataclasses.replace(super().response_kind, withholds=True)

    def log_density(self, t, choice):
        return jnp.log(self.rate * (1 - self.withheld)) - self.rate * t

    def log_tail(self, t, choice, later):
        log_share = jnp.where(later, -self.rate * t, jnp.log(-jnp.expm1(-self.rate * t)))
        return jnp.log1p(-self.withheld) + log_share

    def log_never(self):
        return jnp.log(self.withheld)

    def draw(self, key, shape):
        time, held = jax.random.uniform(key, (2, *shape))
        return jnp.where(held < self.withheld, jnp.inf, -jnp.log(time) / self.rate), 1


@pytest.fixture(scope="module")
def rated():
    drawn = Rated(2.0, 0.8).sample(KEY, (600,))
    return pd.DataFrame({"rt": drawn.time, "choice": drawn.choice, "rating": drawn.rating})


def test_a_rating_is_fitted_saved_and_simulated(rated, tmp_path):
    fpt.fit(rated, model=Rated, lapse=0).save(tmp_path / "fit.json")
    result = fpt.load(tmp_path / "fit.json")
    expected = 1 / rated["rt"].mean(), np.mean(rated["rating"] == 2)
    np.testing.assert_allclose(result.table["estimate"], expected, 1e-5)
    assert np.mean(result.simulate(KEY)["rating"] == 2) == pytest.approx(expected[1], abs=0.06)


def test_a_misfit_of_the_ratings_alone_is_found(rated):
    test = fpt.goodness_of_fit(fpt.fit(rated, {"sure": 0.6}, Rated), rated)
    assert test.groups["finding"][0].startswith("ratings are higher")
    assert test.residuals["rating"].mean() > 0.2


def test_a_rating_is_on_its_scale_and_is_no_predictor(rated):
    with pytest.raises(ValueError, match="a rating must be a whole number from 1 to 2, but is 3"):
        fpt.fit(rated.assign(rating=rated["rating"] + 1), model=Rated)
    with pytest.raises(ValueError, match="'rating' is what the model explains"):
        fpt.fit(rated, {"rate": "C(rating)"}, Rated)


def test_a_withheld_response_is_neither_a_miss_nor_a_contaminant():
    time = np.asarray(Withholding(2.0, 0.3).sample(KEY, 600).time)
    trials = pd.DataFrame({"rt": time, "choice": 1}).mask(pd.Series(time == np.inf), axis=0)
    result = fpt.fit(trials, model=Withholding, lapse=0)
    expected = 1 / trials["rt"].mean(), trials["rt"].isna().mean()
    np.testing.assert_allclose(result.table["estimate"], expected, 1e-5)
    assert "deadline" not in result.specification
    assert result.simulate(KEY)["rt"].isna().mean() == pytest.approx(expected[1], abs=0.07)
    with_contaminants = fpt.fit(trials, model=Withholding)
    assert (with_contaminants.contaminants(trials)[trials["rt"].isna()] < 0.002).all()
    with pytest.raises(ValueError, match="explains the trials with no response"):
        fpt.fit(trials, model=Withholding, window=(None, 2.0))
