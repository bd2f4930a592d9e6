"""A hierarchical racing diffusion of Forstmann and others' 19 people, at the sampler's defaults."""

import jaxfpt as fpt
from benchmarks import harness


def run():
    tables = harness.peer("jaxfpt.bayes.tables")
    path = harness.data_file("forstmann.csv")
    trials = fpt.read_trials(path, choice="R", choices=["left", "right"])
    params, model = {"v": "match", "a": "0 + E"}, fpt.models.racing_diffusion
    options = {"by": "subjects", "stimulus": "S", "log_likelihood": False, "predictive": 0}
    posterior, timing = harness.once(lambda: fpt.bayes.fit(trials, params, model, **options))
    print(fpt.bayes.summary(posterior).round(3).to_string(index=False))
    print(f"{timing.wall:.0f} s (CPU {timing.cpu:.0f} s)")
    found = tables.diagnose(posterior)
    harness.verdict("convergence", found, "R-hat under 1.01, no divergences", found.converged)
