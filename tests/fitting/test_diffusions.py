from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import jaxfpt as fpt
from jaxfpt import models, plots
from jaxfpt.cli.main import cli
from jaxfpt.fitting import search

KEY = jax.random.key(7)


def assert_recovers(result, truth):
    assert result.converged
    table = result.table.set_index("parameter").loc[list(truth)]
    assert (np.abs(table["estimate"] - list(truth.values())) < 4 * table["se"]).all()
    assert (table["se"] < 0.5 * np.abs(list(truth.values()))).all()


@pytest.mark.slow
def test_leak_and_collapse_in_closures_are_recovered_from_steps():
    def model(k, leak, bound, rate, t0, coh):
        return fpt.Diffusion(
            lambda x, t: k * coh - leak * x,
            upper=lambda t: bound * jnp.exp(-rate * t),
            lower=lambda t: -bound * jnp.exp(-rate * t),
            t0=t0,
        )

    truth = {"k": 8.0, "leak": 2.0, "bound": 1.2, "rate": 1.0, "t0": 0.25}
    coh = np.tile([0.0, 0.1, 0.4], 2000)
    time, choice = map(np.asarray, model(**truth, coh=coh).sample(KEY, method="euler", dt=5e-4))
    trials = pd.DataFrame({"rt": time, "choice": choice, "coh": coh})
    result = fpt.fit(trials, dict.fromkeys(truth, "1"), model)
    assert_recovers(result, truth)
    assert result.simulate(KEY)["rt"].mean() == pytest.approx(time.mean(), rel=0.02)


@pytest.mark.slow
def test_a_neuron_is_fitted_from_intervals_alone_on_the_command_line(tmp_path):
    truth = {"current": 45.0, "leak": 50.0, "sigma": 1.5}
    intervals = np.asarray(models.integrate_and_fire(**truth).sample(KEY, 3000).time)
    source, saved = tmp_path / "spikes.csv", tmp_path / "fit.json"
    pd.DataFrame({"isi": intervals}).to_csv(source, index=False)
    words = ["fit", source, "--rt", "isi", "--model", "integrate_and_fire", "-o", saved]
    run = CliRunner().invoke(cli, list(map(str, words)))
    assert run.exit_code == 0, run.output
    result = fpt.load(saved)
    assert_recovers(result, truth)
    assert (result.simulate(KEY)["choice"] == 1).all()
    curve = plots.time_distributions(result, fpt.read_trials(source, "isi", None)).lines[-1]
    assert np.trapezoid(*curve.get_data()[::-1]) == pytest.approx(0.995, abs=0.01)


def test_choices_must_suit_the_model():
    trials = pd.DataFrame({"rt": [0.5, 0.6, 0.7], "choice": [1, 0, 1]})
    with pytest.raises(ValueError, match="every choice must be 1, but 1 are not"):
        fpt.fit(trials, model=models.integrate_and_fire)
    with pytest.raises(ValueError, match=r"'choice'.*one boundary"):
        fpt.fit(trials[["rt"]])


def test_advice_on_a_missing_choice_is_in_python_for_a_python_caller():
    with pytest.raises(ValueError, match=r"Name one with read_trials\(choice=\), or fit"):
        fpt.fit(pd.DataFrame({"rt": [0.5, 0.6, 0.7]}))


@pytest.mark.slow
def test_lapses_of_one_boundary_all_go_to_it():
    time = np.asarray(fpt.Wald(2.0, 1.0, 0.2).sample(KEY, 300).time)
    result = fpt.fit(pd.DataFrame({"rt": time}), {"a": 1.0, "t0": 0.2}, fpt.Wald, lapse=0.1)
    density = fpt.Wald(result.table["estimate"][0], 1.0, 0.2).pdf(time)
    assert result.loglik == pytest.approx(np.log(0.9 * density + 0.1 / time.max()).sum())


@pytest.mark.parametrize(
    ("model", "own", "width"),
    [
        (models.leaky, {}, 2.0),
        (models.linear_collapse, {"rate": 0.5}, 1.5),
        (models.exponential_collapse, {"rate": 2.0}, 2 / np.e),
        (models.weibull_collapse, {"scale": 0.25, "shape": 2.0}, 2 * np.exp(-4)),
        (models.urgency, {"gain": 2.0}, 1.0),
    ],
)
def test_ready_made_models_are_what_they_say(model, own, width):
    process = model(v=1.0, a=2.0, w=0.25, leak=3.0, **own)
    assert process.upper(0.5) == pytest.approx(width / 2) == -process.lower(0.5)
    assert (process.x0, process.drift(0.5, 0.0)) == (-0.5, -0.5)
    with pytest.raises(ValueError, match=r"a must be in \(0, inf\)"):
        model(v=1.0, a=-2.0, leak=0.0, **own)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [0.6, 4.0])
def test_a_weibull_collapse_agrees_with_steps(shape):
    model = models.weibull_collapse(1.0, 2.0, 0.8, shape)
    time, _ = model.sample(KEY, 20_000, "euler", dt=5e-4)
    assert abs(time.mean() - model.mean()) < 4.5 * time.std() / np.sqrt(time.size)


@pytest.mark.slow
def test_roitman_with_leak_and_collapse_beats_pyddm_s_optimum(real_data, monkeypatch):
    trials = fpt.read_trials(
        real_data / "roitman_rts.csv", choice="correct", where="monkey == 1 and 0.1 < rt < 1.65"
    )
    fit = partial(fpt.fit, trials, {"v": "0 + coh", "leak": "1"}, models.exponential_collapse)
    result = fit(lapse=0.02)
    rt, choice, coh = (trials[name].to_numpy() for name in ("rt", "choice", "coh"))
    theirs = models.exponential_collapse(9.99 * coh, 3.6, 2.01, t0=0.202, leak=1.08)
    assert result.converged
    assert result.loglik > np.log(0.98 * theirs.pdf(rt, choice) + 0.01 / rt.max()).sum() > 325

    # A search that ends short of the top of the ridge is taken up again.
    monkeypatch.setattr(search, "_SOLVER_TOLERANCE", 1e-3)
    again = fit(lapse=0.02)
    assert again.converged
    assert again.loglik == pytest.approx(result.loglik, abs=1e-4)
