"""Simulation-based calibration of the hierarchical DDM, with and without correlations.

Each study's parameters are drawn from the prior, by NumPy and NumPyro. If the sampler is right, the
rank of each true value among its posterior draws is uniform (Talts and others 2018).
"""

import jax
import numpy as np
import pandas as pd
from scipy import stats

import jaxfpt as fpt
from benchmarks import harness
from jaxfpt._notices import unannounced
from jaxfpt.design.model_options import ModelOptions

STUDIES, PEOPLE, TRIALS, BINS = 200, 8, 32, 10
# Two chains, of which every fifth draw is kept, give 99 draws and so 100 ranks.
WARMUP, DRAWS, KEPT = 150, 250, slice(0, 495, 5)
# For v, log a and log t0: the mean and the width of the prior of mu, and the width of that of tau.
NAMES = "v", "a", "t0"
CENTRES, WIDTHS, SPREADS = (1, 0.4, -1.2), (0.7, 0.2, 0.3), (0.6, 0.25, 0.2)
CONCENTRATION = 2.0


def priors(correlated):
    dist = harness.peer("numpyro.distributions")
    found = {"correlation": dist.LKJ(3, CONCENTRATION)} if correlated else {}
    for name, centre, width, spread in zip(NAMES, CENTRES, WIDTHS, SPREADS, strict=True):
        found |= {f"{name}_mu": dist.Normal(centre, width), f"{name}_tau": dist.HalfNormal(spread)}
    return found


def quantities(mu, tau, theta, correlation):
    """The population's parameters and the first person's, by name. Leading axes are draws."""
    found = {}
    for i, name in enumerate(NAMES):
        found |= {f"{name}_mu": mu[..., i], f"{name}_tau": tau[..., i], name: theta[..., 0, i]}
        for j in range(0 if correlation is None else i):
            found[f"{NAMES[j]}, {name}"] = correlation[..., i, j]
    return found


def simulated(seed, given):
    """The true quantities of a study from the prior, and its trials."""
    rng = np.random.default_rng(seed)
    for_matrix, for_trials = jax.random.split(jax.random.key(seed))
    mu, tau = rng.normal(CENTRES, WIDTHS), np.abs(rng.normal(0, SPREADS))
    matrix = np.asarray(given["correlation"].sample(for_matrix)) if "correlation" in given else None
    covariance = np.outer(tau, tau) * (np.eye(3) if matrix is None else matrix)
    theta = rng.multivariate_normal(mu, covariance, PEOPLE)
    person = np.arange(PEOPLE).repeat(TRIALS)
    v, log_a, log_t0 = theta[person].T
    time, choice = map(np.asarray, fpt.DDM(v, np.exp(log_a), t0=np.exp(log_t0)).sample(for_trials))
    trials = pd.DataFrame({"person": person, "rt": time, "choice": choice})
    return quantities(mu, tau, theta, matrix), trials


def fitter(given):
    """The steps of `bayes.fit`, as a function of trials that compiles only once."""
    harness.peer("jaxfpt.bayes")
    from jaxfpt.bayes import building, chains, covariance, hierarchical, mode

    pooling = {"priors": given, "correlated": "correlation" in given}
    options, typical = ModelOptions(by="person"), [1.0, 1.5, 0.3]
    model = building.build(simulated(0, given)[1], options, **pooling).model.with_priors(typical)
    finder = mode.ModeFinder(model)
    sampler = chains.Sampler(model, chains.Sampling(2, WARMUP, DRAWS, 0.9, False))

    def fit(trials, seed):
        built = building.build(trials, options, **pooling)
        fitted, _, _ = hierarchical.separate_fits(built, progress=False)
        target = chains.Target(built.blocks, finder.laplace(built.blocks, fitted, typical))
        record = sampler.run(target, jax.random.key(STUDIES + seed))[1]
        draws = {name: np.concatenate(x)[KEPT] for name, x in record.draws.items()}
        matrix = covariance.correlation_of(draws["partials"], 3) if "partials" in draws else None
        found = quantities(draws["mu"], draws["tau"], draws["theta"], matrix)
        return found, record.statistics["diverging"].sum()

    return fit


def calibrate(title, given):
    fit, rows, divergences = fitter(given), [], 0
    for seed in range(STUDIES):
        truth, trials = simulated(seed, given)
        draws, diverged = fit(trials, seed)
        divergences += diverged
        rows += [(x, true, draws[x].mean(), np.sum(draws[x] < true)) for x, true in truth.items()]
    table, lowest = pd.DataFrame(rows, columns=["name", "true", "mean", "rank"]), 1.0
    for name, own in table.groupby("name", sort=False):
        counts = np.bincount(own["rank"] * BINS // 100, minlength=BINS)
        lowest = min(lowest, p := stats.chisquare(counts).pvalue)
        # Draws from the prior would have uniform ranks too, but would not follow the truth.
        print(f"    {name:7} {counts}, p = {p:.3f}; r = {own['true'].corr(own['mean']):.2f}")
    limit = 0.05 / table["name"].nunique()
    figure = f"the lowest p is {lowest:.3f}, with {divergences} divergences"
    harness.verdict(title, figure, f"over {limit:.4f}", lowest > limit)


def run():
    with unannounced():
        calibrate("independent", priors(correlated=False))
        calibrate("correlated", priors(correlated=True))
