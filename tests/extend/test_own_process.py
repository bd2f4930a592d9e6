"""The process of the manual's page on extending, as a user's own file, in every part of jaxfpt."""

import json
import pickle
import re
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from scipy import stats

import jaxfpt as fpt
from jaxfpt import extend, plots
from jaxfpt.cli.main import cli
from jaxfpt.cli.settings import parse_model
from jaxfpt.extend.models import REGISTRY

KEY = jax.random.key(0)
PAGE = Path(__file__).parents[2] / "docs" / "how-to" / "extending.md"
SOURCE = re.search(r"```python\n(.*?)```", PAGE.read_text(), re.DOTALL)[1]
TRUTH = [8.0, 4.0, 0.7, 0.25]


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("own") / "counter.py"
    path.write_text(SOURCE)
    return path


@pytest.fixture(scope="module")
def counter(file):
    return parse_model(f"{file}:Counter")


@pytest.fixture(scope="module")
def counted():
    rng = np.random.default_rng(0)
    rt, choice = 0.25 + rng.gamma(4, 1 / 8, 1000), 1 * (rng.random(1000) < 0.7)
    return pd.DataFrame({"rt": rt, "choice": choice, "who": np.arange(1000) % 4})


@pytest.fixture(scope="module")
def result(counter, counted):
    return fpt.fit(counted, model=counter, lapse=0)


def law_of(result):
    rate, count, p, t0 = result.table["estimate"]
    return stats.gamma(count, t0, 1 / rate), p


def test_the_file_is_short_and_uses_only_public_names():
    assert len(SOURCE.splitlines()) < 60
    assert set(re.findall(r"extend\.(\w+)", SOURCE)) <= set(extend.__all__)


def test_its_fit_is_scipys(counted, result):
    count, t0, scale = stats.gamma.fit(counted["rt"], 4, loc=0.25, scale=1 / 8)
    p = counted["choice"].mean()
    assert_allclose(result.table["estimate"], [1 / scale, count, p, t0], 1e-3)
    assert result.table["se"][2] == pytest.approx(np.sqrt(p * (1 - p) / 1000), 1e-5)


@pytest.mark.slow
def test_it_is_saved_pickled_and_predicts(result, tmp_path):
    result.save(tmp_path / "fit.json")
    (law, p), table = law_of(result), fpt.load(tmp_path / "fit.json").predict(quantiles=[0.9])
    expected = [[p, 1 - p], [law.mean()] * 2, [law.ppf(0.9)] * 2]
    assert_allclose(table[["probability", "mean", "q0.9"]].T, expected, 1e-8)
    replica = pickle.loads(pickle.dumps(result)).simulate(KEY)
    assert stats.kstest(replica["rt"], law.cdf).pvalue > 1e-3


@pytest.mark.slow
def test_a_deadline_is_scored_by_its_survival(counter, counted):
    found = fpt.fit(counted, model=counter, deadline=1.2, lapse=0)
    (law, p), early = law_of(found), counted[counted["rt"] <= 1.2]
    timed = law.logpdf(early["rt"]).sum() + stats.bernoulli(p).logpmf(early["choice"]).sum()
    assert found.loglik == pytest.approx(timed + (1000 - len(early)) * law.logsf(1.2), abs=1e-6)


@pytest.mark.slow
def test_it_is_judged_drawn_and_pooled(counter, counted, result, tmp_path):
    from jaxfpt import bayes

    expected = result.table.set_index("parameter").loc["p"]
    assert fpt.profile(result, counted, "p")["upper"][0] == pytest.approx(expected["upper"], 0.01)
    assert fpt.bootstrap(result, KEY, 60)["se"][2] == pytest.approx(expected["se"], 0.3)
    plots.report(result, counted, tmp_path / "report.html")
    assert "Not drawn" not in (tmp_path / "report.html").read_text()
    settings = {"by": "who", "chains": 2, "warmup": 300, "draws": 300, "predictive": 1}
    table = bayes.summary(bayes.fit(counted, {"count": 4}, counter, **settings))
    assert_allclose(table.query("quantity == 'mean'")["estimate"], [8, 0.7, 0.25], 0.15)
    score = bayes.Counter(*TRUTH).log_prob(np.array([1.0, 0]))
    assert score == pytest.approx(np.log(0.3) + stats.gamma(4, 0.25, 1 / 8).logpdf(1))


def test_the_command_line_fits_it_from_its_file(file, counted, result, tmp_path):
    counted.to_csv(tmp_path / "trials.csv", index=False)
    command = ["fit", str(tmp_path / "trials.csv"), "--lapse", "0", "--json", "--model"]
    done = CliRunner().invoke(cli, [*command, f"{file}:Counter"])
    assert json.loads(done.stdout)["loglik"] == pytest.approx(result.loglik)
    assert "It defines Counter" in CliRunner().invoke(cli, [*command, f"{file}:counter"]).output


class Exponential(NamedTuple):
    """A process with only the three methods of `fpt.Process`."""

    rate: float
    choices = (1,)

    def sample(self, key, shape=None):
        return fpt.Passage(jax.random.exponential(key, shape) / self.rate, jnp.ones(shape, int))

    def cdf(self, time, choice):
        return 1 - jnp.exp(-self.rate * time)

    def logpdf(self, time, choice):
        return jnp.log(self.rate) - self.rate * time


@pytest.mark.slow
def test_three_methods_are_enough_for_a_deadline_and_predictions():
    rt = np.random.default_rng(0).exponential(0.5, 200)
    params = {"rate": fpt.Free(low=0.01, init=1)}
    found = fpt.fit(pd.DataFrame({"rt": rt}), params, Exponential, deadline=1.0, lapse=0)
    rate, table = (rt <= 1).sum() / np.minimum(rt, 1).sum(), found.predict(quantiles=[0.5])
    assert found.table["estimate"][0] == pytest.approx(rate)
    assert_allclose(table[["probability", "mean", "q0.5"]], [[1, 1 / rate, np.log(2) / rate]], 1e-5)


def test_a_field_with_no_default_is_read_from_the_column_of_its_name(counted):
    @extend.process
    class Exponential(extend.BaseProcess):
        rate: float = extend.parameter(extend.POSITIVE, guess=1.0)
        gain: float = extend.parameter(extend.POSITIVE)
        choices = (1,)

        def log_density(self, t, choice):
            return jnp.log(self.rate * self.gain) - self.rate * self.gain * t

    table = counted[["rt"]].assign(gain=1.0 + counted["who"])
    with mock.patch.dict(REGISTRY):
        fitted = fpt.fit(table, model=extend.model(free=("rate",))(Exponential), lapse=0)
    assert_allclose(fitted.table["estimate"], 1 / np.mean(table["gain"] * table["rt"]), 1e-5)
