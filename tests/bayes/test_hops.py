import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose

from jaxfpt.bayes import building, hierarchical, mode, reparameterisation
from jaxfpt.bayes.hops import Hops
from jaxfpt.design.model_options import ModelOptions


def test_hops_visit_two_far_peaks_in_proportion_to_their_mass():
    people, rng = 4000, np.random.default_rng(0)

    def log_densities(z):
        return jnp.logaddexp(np.log(0.8) + norm.logpdf(z), np.log(0.2) + norm.logpdf(z, 15))

    # The first run gave the two peaks the wrong shares.
    seen = rng.normal(size=(60, people)) + 15 * rng.integers(2, size=(60, people))
    hops = Hops(np.arange(people)[:, None], np.ones((people, 1)), seen)
    z = jax.lax.fori_loop(
        0, 40, lambda i, z: hops.moved(z, log_densities, jax.random.key(i)), jnp.zeros(people)
    )
    assert abs(np.mean(z > 7.5) - 0.2) < 4 * 0.4 / np.sqrt(people)


@pytest.mark.slow
@pytest.mark.parametrize("lapse", [0.0, "auto"])
def test_a_person_changes_the_joint_density_by_their_own_terms(experiment, lapse):
    options = ModelOptions(params={"v": "0 + C(coh)"}, by="subject", lapse=lapse)
    built, typical = building.build(experiment, options, correlated=True), [1.0, 1.5, 0.3]
    model, blocks = built.model.with_priors(typical), built.blocks
    fitted, _, _ = hierarchical.separate_fits(built, progress=False)
    laplace = model.straightened(mode.ModeFinder(model).laplace(blocks, fitted, typical))
    z = np.random.default_rng(0).normal(size=reparameterisation.dimension(laplace))
    moved = z.copy()
    moved[reparameterisation.places_of_people(laplace)[1]] += 0.7
    both = jax.jit(
        lambda z: [f(blocks, laplace, z) for f in (model.potential, model.personal_densities)]
    )
    (before, own), (after, new) = both(z), both(moved)
    assert_allclose(new - own, (before - after) * (np.arange(len(own)) == 1), atol=1e-8)
