import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from numpyro.contrib.control_flow import scan
from numpyro.distributions import Categorical, MixtureSameFamily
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


# The parameters of each differ in rank. Those of a race have an axis that is not a batch axis.
PROCESSES = {
    "DDM": lambda v, a: fpt.DDM(v, a, t0=0.2),
    "the same for all people": lambda v, a: fpt.DDM(v, 1.5, t0=0.2),
    "race": lambda v, a: fpt.models.lba(v * jnp.array([2.0, 1.0, 1.5]), a[..., None], sa=0.5),
    "closure": lambda v, a: fpt.Diffusion(lambda x, t: v - x, lower=-a / 2, upper=a / 2),
}


@pytest.mark.parametrize(
    ("name", "people"),
    [
        ("DDM", 3),
        ("the same for all people", 3),
        pytest.param("race", 3, marks=pytest.mark.slow),
        pytest.param("DDM", 2, marks=pytest.mark.slow),
        pytest.param("closure", 3, marks=pytest.mark.slow),
    ],
)
def test_in_a_scan_each_response_is_scored_at_its_own_trial_and_person(name, people):
    rng, make = np.random.default_rng(0), PROCESSES[name]
    drifts, a = jnp.array([0.5, 1.0, 2.0]), jnp.linspace(1, 2, people)
    pairs = np.stack([rng.uniform(0.5, 1, (3, people)), rng.integers(2, size=(3, people))], -1)
    is_kept = np.arange(3 * people).reshape(3, people) != 1

    def trial(_, inputs):
        v, pair, kept = inputs
        with numpyro.plate("person", people):
            numpyro.sample("response", bayes.FirstPassage(make(v, a)).mask(kept), obs=pair)
        return None, None

    @jax.jit
    def scores():
        site = numpyro.handlers.trace(lambda: scan(trial, None, (drifts, pairs, is_kept)))
        site = site.get_trace()["response"]
        assert site["fn"].batch_shape == (3, people)
        return site["fn"].log_prob(site["value"])

    one_by_one = jax.jit(lambda v, pair: make(v, a).logpdf(*pair.T))
    expected = [one_by_one(*inputs) for inputs in zip(drifts, pairs, strict=True)]
    assert_allclose(scores(), np.where(is_kept, expected, 0), rtol=1e-6)


def test_a_distribution_that_leaves_vmap_keeps_its_parameters_together():
    v, a = np.array([1.0, 2.0]), np.array([1.0, 3.0])
    law = jax.vmap(lambda v: bayes.Wald(v, a, deadline=50.0))(v)
    exact = scipy.stats.invgauss(1 / np.outer(v, a), scale=a**2)
    assert_allclose(jax.jit(lambda law: law.log_prob(0.8))(law), exact.logpdf(0.8))
    draws = law.sample(KEY, (4000,))
    assert (np.abs(draws.mean(0) - exact.mean()) < 4 * exact.std() / 4000**0.5).all()


def test_a_mixture_of_one_family_scores_responses_and_misses():
    v, weights = np.array([2.0, 0.0]), np.array([0.8, 0.2])
    states = bayes.DDM(v, 1.5, t0=0.2, deadline=1.0)
    mixture = MixtureSameFamily(Categorical(weights), states, validate_args=True)
    densities = np.exp([float(reference.logpdf(0.4, True, x, 1.5, 0.5)) for x in v])
    missing = np.exp(fpt.DDM(v, 1.5, t0=0.2).logsf(1.0))
    scores = jax.jit(lambda law: law.log_prob(np.array([[0.6, 1], [np.nan, np.nan]])))(mixture)
    assert_allclose(np.exp(scores), [densities @ weights, missing @ weights])
    assert jax.eval_shape(lambda key: mixture.sample(key, (5,)), KEY).shape == (5, 2)


def test_the_missed_trials_of_read_trials_are_censored():
    scores = bayes.DDM(1.0, 1.0, t0=0.3, deadline=1.0).log_prob(np.full((2, 2), np.nan))
    np.testing.assert_allclose(scores, np.full(2, fpt.DDM(1.0, 1.0, t0=0.3).logsf(1.0)))
    never = bayes.Wald(-1.0, 1.0, deadline=np.inf).log_prob(np.inf)
    assert never == pytest.approx(np.log1p(-np.exp(-2)))
