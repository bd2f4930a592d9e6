import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxfpt as fpt
from tests.checks import KOLMOGOROV_LIMIT, kolmogorov, standard_score

KEY = jax.random.key(0)
A, T0, SIGMA = 1.2, 0.2, 0.8


def given_arrival(v):
    scale = (A / SIGMA) ** 2
    return stats.invgauss(A / abs(v) / scale, T0, scale) if v else stats.levy(T0, scale)


@pytest.mark.parametrize("v", [2.0, 0.0, -0.3, 50.0])
def test_every_method_matches_scipy(v):
    model, law = fpt.Wald(v, A, T0, SIGMA), given_arrival(v)
    arrival = min(1, np.exp(2 * min(v, 0) * A / SIGMA**2))
    p = np.array([1e-9, 0.01, 0.5, 0.99, 1 - 1e-6])
    time = np.asarray(model.quantile(p))
    assert_allclose(law.cdf(time), p, rtol=1e-9)
    assert_allclose(model.pdf(time), arrival * law.pdf(time), rtol=1e-10)
    assert_allclose(model.cdf(time), arrival * p, rtol=1e-9)
    assert_allclose(np.exp(model.logsf(time)), 1 - arrival * p, rtol=1e-8)
    assert_allclose(
        [model.probability(), model.cdf(np.inf), 1 - np.exp(model.logsf(np.inf))], arrival
    )
    assert_allclose([model.mean(1), model.variance(1)], law.stats(), rtol=1e-12)
    assert np.isinf(model.mean()) == (v <= 0)
    assert (model.pdf(T0), model.pdf(1.0, 0), model.probability(0)) == (0, 0, 0)

    drawn = np.asarray(model.sample(KEY, 400_000).time)
    assert kolmogorov(law.cdf(drawn[drawn < np.inf])) < KOLMOGOROV_LIMIT
    assert abs((drawn < np.inf).mean() - arrival) <= 4.5 * np.sqrt(
        arrival * (1 - arrival) / drawn.size
    )
    assert np.isfinite(model.sample(KEY, 1000, given=1).time).all()


def test_gradients_of_draws_and_quantiles():
    slopes = jax.jacfwd(lambda v: fpt.Wald(v, A).sample(KEY, 400_000).time)(2.0)
    assert standard_score(slopes, -A / 4) < 4.5

    def median(v):
        return fpt.Wald(v, A).quantile(0.5)

    assert_allclose(jax.grad(median)(2.0), (median(2.00001) - median(1.99999)) / 2e-5, rtol=1e-7)


def test_fit_recovers_a_shifted_wald():
    time, choice = map(np.asarray, fpt.Wald(2.0, A, T0).sample(KEY, 3000))
    table = fpt.fit(pd.DataFrame({"rt": time, "choice": choice}), model=fpt.Wald).table
    assert (np.abs(table["estimate"] - [2.0, A, T0]) < 4 * table["se"]).all()


def test_there_is_no_lower_boundary_to_condition_on():
    with pytest.raises(ValueError, match="only that boundary absorbs"):
        fpt.Wald(1.0, 1.0).quantile(0.5, 0)
