import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import jaxfpt as fpt
from jaxfpt import models

KEY = jax.random.key(0)
SEEN = {"weight": 0.6, "sv_seen": 0.5, "sigma_seen": 0.7, "power": 0.5}


# These values are by SciPy's quadrature, and dynConfiR 1.1.1 converges to the first three of each.
@pytest.mark.parametrize(
    ("variability", "judgement", "expected", "tolerance"),
    [
        ({}, {}, [-1.4698461343, -3.1569921893, -8.9395029638, -79.5192378170], 1e-9),
        ({"sv": 0.8}, SEEN, [-1.3028279505, -3.4793686575, -6.9334026646, -107.9894892517], 1e-9),
        (
            {"sv": 0.8, "sw": [[0.4], [0.89]], "st0": 0.25},
            SEEN,
            [
                [-1.2428094330, -3.8539541849, -6.8259697338, -91.8537110041],
                [-1.5968949231, -1.1486993265, -6.9865842065, -86.1691740648],
            ],
            1e-5,
        ),
    ],
)
def test_densities_far_into_the_ratings_tails(variability, judgement, expected, tolerance):
    criteria = [[1, 1.6], [0.5, 1], [1, 1.6], [1, 9]]
    rated = fpt.Confidence(fpt.DDM(1.0, 2.0, 0.45, 0.3, **variability), 0.5, criteria, **judgement)
    scores = rated.logpdf([0.9, 0.4, 3, 0.9], [1, 0, 0, 0], [2, 1, 3, 3])
    assert_allclose(scores, expected, 0, tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("ranges", [{"sw": 0.5}, {"st0": 0.6}, {"sw": 0.5, "st0": 0.3}])
def test_draws_and_the_plain_density_agree_with_the_rated_one(ranges):
    decision = fpt.DDM(-1.2, 2.6, 0.45, 0.2, sv=1.1, sigma=1.5, **ranges)
    rated = fpt.Confidence(decision, 0.4, [0.8, 1.6], **SEEN, together=True, lower_criteria=[1, 2])
    edges, (nodes, weights) = (
        0.6 + np.array([0, 0.2, 0.4, 0.8, 1.5, 9]),
        np.polynomial.legendre.leggauss(40),
    )
    times = edges[:-1] + np.diff(edges) * (1 + nodes[:, None]) / 2
    choice, rating = np.ogrid[:2, 1:4]
    densities = np.exp(rated.logpdf(times[..., None, None], choice, rating))
    assert_allclose(
        densities.sum(-1), decision.pdf(times[..., None] - 0.4, np.arange(2)), 1e-5, 1e-12
    )
    chances = np.tensordot(weights, densities, 1) * np.diff(edges)[:, None, None] / 2
    drawn = np.column_stack(rated.sample(KEY, 200_000))
    counts = np.histogramdd(drawn, [edges, [0, 1, 2], [1, 2, 3, 4]])[0]
    assert (
        stats.chisquare(counts.ravel(), chances.ravel() * counts.sum() / chances.sum())[1] > 0.001
    )


def test_criteria_are_in_order_and_ratings_on_the_scale():
    with pytest.raises(ValueError, match="criteria must be in rising order"):
        fpt.Confidence(fpt.DDM(1.0, 2.0), 0.5, [1.0, 0.5])
    with pytest.raises(ValueError, match="rating must be a whole number from 1 to 3, but is 0"):
        fpt.Confidence(fpt.DDM(1.0, 2.0), 0.5, [0.5, 1.0]).logpdf(1.0, 1, 0)
    with pytest.raises(ValueError, match="step3 needs every step before it"):
        models.two_stage(1.0, 2.0, 0.3, 0.5, 0.5, step3=0.5)


@pytest.fixture(scope="module")
def rated():
    stimulus, coh = np.resize([0, 1], 1500), np.resize([0.5, 1.0, 2.0], 1500)
    decision = fpt.DDM(coh * (2 * stimulus - 1), 1.6, t0=0.3)
    drawn = fpt.Confidence(decision, 0.6, [0.6, 1.2, 2], lower_criteria=[1, 1.6, 2.4]).sample(KEY)
    columns = {"rt": drawn.time, "choice": drawn.choice, "sure": drawn.rating}
    return pd.DataFrame({**columns, "stimulus": stimulus, "coh": coh})


@pytest.mark.parametrize("change", [lambda x: x - 1, lambda x: x / 4, lambda x: x.mask(x == 2)])
def test_a_rating_that_is_not_on_a_scale_from_1_is_refused(rated, change):
    with pytest.raises(ValueError, match="a rating is a whole number from 1"):
        fpt.read_trials(rated.assign(sure=change(rated["sure"])), rating="sure")


def test_rating_times_in_milliseconds_are_refused(rated):
    trials, params = rated.assign(rating=rated["sure"], took=600), {"tau": fpt.Column("took")}
    with pytest.raises(ValueError, match="tau must be in seconds"):
        fpt.fit(trials, params, models.two_stage, stimulus="stimulus")


def test_choices_that_are_not_coded_by_accuracy_need_their_stimulus(rated):
    with pytest.raises(ValueError, match="right responses with stimulus="):
        fpt.fit(fpt.read_trials(rated, rating="sure"), model=models.two_stage)


@pytest.mark.slow
def test_criteria_that_differ_by_choice_are_recovered_saved_and_drawn(rated, tmp_path):
    trials, params = (
        fpt.read_trials(rated, rating="sure"),
        {"v": "0 + coh", "c1": "0 + accumulator"},
    )
    fpt.fit(trials, params, models.two_stage, stimulus="stimulus").save(tmp_path / "fit.json")
    result = fpt.load(tmp_path / "fit.json")
    errors = (result.table["estimate"] - [1, 1.6, 0.3, 0.6, 1, 0.6, 0.6, 0.8]) / result.table["se"]
    assert errors.abs().max() < 3.5
    criteria = fpt.cell_means(result).query("parameter == 'c3'")["estimate"]
    assert_allclose(criteria, result.table["estimate"][4:6] + result.table["estimate"][6:].sum())
    assert not fpt.goodness_of_fit(result, trials).is_rejected
    assert abs(result.simulate(KEY)["rating"].mean() - trials["rating"].mean()) < 0.12
    right = trials[trials["choice"] == trials["stimulus"]]
    points = fpt.plots.confidence(result, trials, "coh", ax=Figure().add_subplot()).containers[0][0]
    assert_allclose(points.get_ydata().astype(float), right.groupby("coh")["rating"].mean())
    points = fpt.plots.time_by_rating(result, trials, ax=Figure().add_subplot()).containers[0][0]
    assert_allclose(points.get_ydata().astype(float), right.groupby("rating")["rt"].median())


@pytest.mark.slow
def test_misses_are_scored_by_their_own_stimulus_and_accuracy_coding_needs_none(rated):
    trials, params = fpt.read_trials(rated, rating="sure"), {"w": 0.6}
    result = fpt.fit(trials, params, models.two_stage, lapse=0, stimulus="stimulus", deadline=1.0)
    v, a, t0, *rest = result.table["estimate"]
    match = np.eye(2)[trials["stimulus"]]
    fitted = models.two_stage(v, a, t0, *rest[:2], 0.6, match=match, step2=rest[2], step3=rest[3])
    scores = fitted.logpdf(trials["rt"], trials["choice"], trials["rating"])
    assert_allclose(np.where(trials["rt"] < 1, scores, fitted.logsf(1.0)).sum(), result.loglik)
    by_accuracy = trials.assign(choice=1 * (trials["choice"] == trials["stimulus"]))
    assert fpt.fit(by_accuracy, model=models.two_stage).converged


@pytest.mark.slow
def test_a_reference_fit_is_reached_and_an_unused_rating_is_named(real_data):
    trials = fpt.read_trials(
        f"{real_data}/confidence.csv", choice="response", upper="v", where="rt < 6"
    ).query("participant in [2, 10]")
    params = {"v": "0 + C(soa)", "w": "1", "sv": "1", "st0": "1", "together": 1}
    with pytest.warns(RuntimeWarning, match="not identified: step4"):
        result = fpt.fit(
            trials,
            params,
            models.two_stage,
            "participant",
            0,
            stimulus="stimulus",
            window=(None, None),
        )
    assert_allclose(result.groups["loglik"][0], -2719.6072, 0, 0.01)
    assert any("rating 5 was never given for participant = 10" in x for x in result.notices)
