import arviz
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from numpyro.distributions import LKJ, LKJCholesky, Normal

import jaxfpt as fpt
from jaxfpt import bayes
from jaxfpt.bayes import covariance, tables


def test_the_prior_of_the_partial_correlations_is_numpyros_lkj():
    @jax.jit
    def both(partials):
        def entries(x):
            return covariance.root_of(x, 4)[np.tril_indices(4, -1)]

        theirs = LKJCholesky(4, 2.5).log_prob(covariance.root_of(partials, 4))
        theirs += jnp.linalg.slogdet(jax.jacfwd(entries)(partials))[1]
        return covariance.log_lkj(partials, 4, 2.5), theirs

    for partials in np.random.default_rng(0).normal(size=(3, 6)):
        assert_allclose(*both(partials), rtol=1e-10)


def test_every_correlation_that_is_drawn_has_the_beta_distribution_of_the_lkj_prior():
    partials = covariance.draw_lkj(np.random.default_rng(0), 20_000, 4, 1.5)
    matrices = covariance.correlation_of(partials, 4)
    for values in matrices[:, *np.tril_indices(4, -1)].T:
        assert scipy.stats.kstest(values, scipy.stats.beta(2.5, 2.5, -1, 2).cdf).pvalue > 0.001


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"by": None, "pooled": True},
            "needs at least two random effects .* has none. Name the people with by=",
        ),
        ({"shared": ["a", "t0"]}, "has only one"),
        ({"priors": {"correlation": LKJ(2)}}, r"must be LKJ\(3, concentration\)"),
        ({"priors": {"correlation": Normal()}}, "must be LKJ"),
        ({"priors": {"correlation": LKJ(3)}, "correlated": False}, "needs correlated=True"),
        ({"correlated": "yes"}, "correlated must be True or False"),
    ],
)
def test_correlations_that_cannot_be_estimated_are_refused(trials, arguments, message):
    with pytest.raises(ValueError, match=message):
        bayes.fit(trials, **{"by": "person", "correlated": True, **arguments})


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore:.*R-hat")
def test_a_correlation_among_sixty_people_is_recovered(tmp_path):
    # The people's own correlations are exactly 0.7 between v and log a, and 0 with log t0.
    white = np.linalg.qr(np.c_[np.ones(60), np.random.default_rng(0).normal(size=(60, 3))])[0]
    truth = np.array([[1, 0.7, 0], [0.7, 1, 0], [0, 0, 1]])
    own = 60**0.5 * white[:, 1:] @ np.linalg.cholesky(truth).T * [0.7, 0.3, 0.2] + [0.8, 0.4, -1.2]
    person = np.repeat(np.arange(60), 60)
    v, log_a, log_t0 = own[person].T
    time, choice = fpt.DDM(v, np.exp(log_a), t0=np.exp(log_t0)).sample(jax.random.key(0))
    trials = pd.DataFrame({"person": person, "rt": np.asarray(time), "choice": np.asarray(choice)})
    settings = {"chains": 2, "warmup": 100, "draws": 250, "log_likelihood": False, "predictive": 0}
    posterior = bayes.fit(trials, by="person", correlated=True, **settings)

    matrix = posterior["posterior"]["correlation"]
    assert matrix.dims == ("chain", "draw", "coefficient", "other_coefficient")
    assert matrix["coefficient"].values.tolist() == ["v", "a", "t0"]
    table = bayes.summary(posterior)
    rows = table[table["quantity"] == "correlation"]
    assert rows["parameter"].tolist() == ["v, a", "v, t0", "a, t0"]
    assert_allclose(rows["estimate"], matrix.values.mean((0, 1))[np.triu_indices(3, 1)])
    assert_allclose(rows["estimate"], [0.7, 0, 0], atol=0.12)
    assert 0.4 < rows["lower"].iloc[0] < 0.7 < rows["upper"].iloc[0]
    assert tables.diagnose(posterior).r_hat < 1.05
    bayes.save(posterior, tmp_path / "posterior.nc")
    pd.testing.assert_frame_equal(
        bayes.summary(arviz.from_netcdf(tmp_path / "posterior.nc")), table
    )
