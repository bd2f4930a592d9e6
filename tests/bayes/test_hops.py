import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from scipy.stats import sem, ttest_ind

from jaxfpt.bayes import building, hierarchical, mode, reparameterisation, tables
from jaxfpt.bayes.chains import Sampler, Sampling, Target
from jaxfpt.bayes.hops import Hops
from jaxfpt.design.model_options import ModelOptions


@pytest.mark.parametrize("share_seen", [0.5, 0.0])
def test_hops_visit_two_far_peaks_in_proportion_to_their_mass(share_seen):
    people, rng = 400, np.random.default_rng(0)

    def log_densities(effects):
        x, y = effects.T
        narrow, wide = np.log(0.8) + norm.logpdf(x, 0, 0.3), np.log(0.2) + norm.logpdf(x, 8, 1.5)
        value = jnp.logaddexp(narrow, wide) + norm.logpdf(y, x / 4)
        return jnp.select([x < -1.5, x > 15], [jnp.nan, -jnp.inf], value)

    # The first run gave the peaks the wrong shares, or found the wide one only in other people.
    is_wide = rng.random((2, 30, people)) < np.where(np.arange(people) % 2, share_seen, 0.5)
    x = rng.normal(8 * is_wide, np.where(is_wide, 1.5, 0.3))
    hops = Hops.fitted(np.stack([x, rng.normal(x / 4)], axis=-1))

    def step(effects, key):
        return (hops.moved(effects, log_densities, key),) * 2

    keys = jax.random.split(jax.random.key(0), 1000)
    x, y = np.asarray(jax.lax.scan(step, jnp.zeros((people, 2)), keys)[1])[100:, 1::2].T
    for each, truth in (x > 2, 0.2), (x**2, 0.8 * 0.09 + 0.2 * 66.25), ((y - x / 4) ** 2, 1):
        by_person = each.mean(1)
        assert abs(by_person.mean() - truth) < 4 * sem(by_person) < 0.15 * truth


def at_its_mode(trials, lapse, correlated):
    options = ModelOptions(params={"v": "0 + C(coh)"}, by="subject", lapse=lapse)
    built, typical = building.build(trials, options, correlated=correlated), [1.0, 1.5, 0.3]
    model, blocks = built.model.with_priors(typical), built.blocks
    fitted, _, _ = hierarchical.separate_fits(built, progress=False)
    laplace = model.straightened(mode.ModeFinder(model).laplace(blocks, fitted, typical))
    return model, blocks, laplace


@pytest.mark.slow
@pytest.mark.optimised
def test_stuck_chains_are_given_up_and_run_again_to_the_same_posterior(experiment, monkeypatch):
    model, blocks, laplace = at_its_mode(experiment[::4], 0.0, correlated=False)
    sampler, target = Sampler(model, Sampling(2, 200, 1000, 0.9, False)), Target(blocks, laplace)
    _, plain = sampler.run(target, jax.random.key(0))
    seen = []
    monkeypatch.setattr(tables, "mix_slowly", lambda draws, _: seen.append(draws.shape[1]) or True)
    _, hopping = sampler.run(target, jax.random.key(1), may_lengthen=True)
    assert seen == [250]
    for name in "theta", "mu", "tau":
        both = np.stack([x.draws[name] for x in (plain, hopping)])
        for moment in both, np.abs(both - both.mean((0, 1, 2))):
            batches = moment.reshape(2, 40, 50, -1).mean(2)
            assert np.abs(ttest_ind(*batches).statistic).max() < 4.5


@pytest.mark.slow
@pytest.mark.parametrize("lapse", [0.0, "auto"])
def test_a_person_changes_the_joint_density_by_their_own_terms(experiment, lapse):
    model, blocks, laplace = at_its_mode(experiment, lapse, correlated=True)
    z = np.random.default_rng(0).normal(size=reparameterisation.dimension(laplace))
    moved = z.copy()
    moved[reparameterisation.places_of_people(laplace)[1]] += 0.7
    both = jax.jit(
        lambda z: [f(blocks, laplace, z) for f in (model.potential, model.personal_densities)]
    )
    (before, own), (after, new) = both(z), both(moved)
    assert_allclose(new - own, (before - after) * (np.arange(len(own)) == 1), atol=1e-8)
