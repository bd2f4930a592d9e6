import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from numpyro.infer.util import initialize_model, log_density

import jaxfpt as fpt
from jaxfpt import bayes
from tests import reference

KEY = jax.random.key(0)


def test_a_users_model_scores_pairs_of_time_and_choice_under_jit():
    observed = np.array([[0.6, 1], [0.9, -1], [1.4, -1]])

    def model():
        v = numpyro.sample("v", numpyro.distributions.Normal(0, 2))
        with numpyro.plate("trial", 3):
            numpyro.sample("response", bayes.DDM(v, 1.5, t0=0.3), obs=observed)

    found = jax.jit(lambda v: log_density(model, (), {}, {"v": v})[0])(0.7)
    terms = [reference.logpdf(t - 0.3, c == 1, 0.7, 1.5, 0.5) for t, c in observed]
    assert_allclose(found, float(sum(terms)) + scipy.stats.norm(0, 2).logpdf(0.7))


def test_one_boundary_gives_times_and_a_deadline_censors_them():
    law, exact = bayes.Wald(jnp.full(2, 2.0), 1.0, deadline=0.6), scipy.stats.invgauss(0.5)
    assert (law.batch_shape, law.event_shape) == ((2,), ())
    scores = jax.jit(lambda law: law.log_prob(jnp.array([0.4, jnp.inf])))(law)
    assert_allclose(scores, [exact.logpdf(0.4), exact.logsf(0.6)])
    draws = law.sample(KEY, (20_000,))
    assert draws.shape == (20_000, 2)
    assert abs(np.isinf(draws).mean() - exact.sf(0.6)) < 4 * 0.5 / 200


def test_two_boundaries_give_pairs():
    draws = bayes.DDM(1.0, 2.0).sample(KEY, (1000,))
    assert_allclose(draws, np.column_stack(fpt.DDM(1.0, 2.0).sample(KEY, 1000)))
    leaky = bayes.Diffusion(lambda x, t: -x, lower=-1.0, upper=jnp.array([1.0, 2.0, 3.0]))
    assert leaky.shape() == (3, 2)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="a process with a density"):
        bayes.FirstPassage(fpt.FractionalBrownian(0.3, 1.0))
    with pytest.raises(ValueError, match=r"\[time, choice\] on its last axis"):
        bayes.DDM(1.0, 1.0).log_prob(np.ones(3))


@pytest.mark.slow
def test_without_validation_an_invalid_parameter_scores_nan_and_a_sampler_can_start():
    pairs = jnp.array([[0.6, 1], [0.9, 0]])
    for law in (
        bayes.DDM(1.0, 1.5, w=0.1, sw=0.5, validate_args=False),
        bayes.DDM(1.0, -1.5, validate_args=False),
        bayes.DDM(1.0, 1.5, deadline=-1.0, validate_args=False),
        bayes.Diffusion(1.0, lower=-1.0, upper=1.0, x0=2.0, validate_args=False),
    ):
        assert np.isnan(law.log_prob(pairs)).all()
        with pytest.raises(ValueError, match="must be"):
            law.validate_args()
    with pytest.raises(ValueError, match="sw must be under"):
        bayes.DDM(1.0, 1.5, w=0.1, sw=0.5, validate_args=True)

    def model():
        w = numpyro.sample("w", numpyro.distributions.Uniform(0.01, 0.4))
        numpyro.sample("y", bayes.DDM(1.0, 1.5, w=w, sw=0.6, validate_args=False), obs=pairs)

    start = initialize_model(KEY, model)
    assert start.postprocess_fn(start.param_info.z)["w"] > 0.3


def test_a_value_outside_the_support_scores_minus_infinity_with_a_warning():
    law = bayes.DDM(1.0, 1.5, deadline=2.0, validate_args=True)
    values = np.array([[0.7, 1], [-1, 1], [0.7, 0.5], [np.inf, np.nan]])
    assert law.support(values).tolist() == [True, False, False, True]
    assert law.support(law.support.feasible_like(values)).all()
    with pytest.warns(UserWarning, match="Out-of-support"):
        scores = law.log_prob(values)
    inside = float(reference.logpdf(0.7, True, 1.0, 1.5, 0.5))
    assert_allclose(scores, [inside, -np.inf, -np.inf, fpt.DDM(1.0, 1.5).logsf(2.0)])
    with pytest.raises(ValueError, match="both -1 and 0"):
        law.log_prob(np.array([[0.7, 1], [0.8, 0], [0.9, -1]]))


def test_only_uncensored_times_claim_a_reparameterised_gradient():
    assert not bayes.DDM(1.0, 1.5).has_rsample
    assert not bayes.Wald(2.0, 1.0, deadline=0.6).has_rsample
    assert not bayes.Diffusion(2.0, upper=1.0, horizon=0.6).has_rsample
    slope = jax.grad(lambda v: bayes.Wald(v, 1.0).rsample(KEY, (20_000,)).mean())(2.0)
    assert slope == pytest.approx(-1 / 2.0**2, rel=0.03)


def test_the_missed_trials_of_read_trials_are_censored():
    scores = bayes.DDM(1.0, 1.0, t0=0.3, deadline=1.0).log_prob(np.full((2, 2), np.nan))
    np.testing.assert_allclose(scores, np.full(2, fpt.DDM(1.0, 1.0, t0=0.3).logsf(1.0)))
    never = bayes.Wald(-1.0, 1.0, deadline=np.inf).log_prob(np.inf)
    assert never == pytest.approx(np.log1p(-np.exp(-2)))
