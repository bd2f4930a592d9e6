"""The diffusion model for conflict tasks in PyDDM, at its defaults. It imports no JAX."""

import json
import sys

import numpy as np
import pandas as pd
import pyddm
from scipy.stats import beta

# The bounds of the search are about those in the examples of the R package dRiftDM.
RANGES = {
    "v": (1, 7),
    "B": (0.2, 0.8),
    "amplitude": (0.005, 0.3),
    "tau": (0.015, 0.25),
    "t0": (0.15, 0.6),
    "sd_t0": (0.005, 0.1),
    "start_shape": (2, 8),
}


def drift(v, amplitude, tau, t, congruence):
    return v + congruence * amplitude / tau * np.exp(1 - t / tau) * (1 - t / tau)


def start(start_shape, x):
    density = beta.pdf((x - x[0]) / (x[-1] - x[0]), start_shape, start_shape)
    return density / density.sum()


def delay(t0, sd_t0, T):
    density = np.exp(-(((T - t0) / sd_t0) ** 2) / 2) * (T >= 0)
    return density / density.sum()


def fit(path, person):
    table = pd.read_csv(path).query(f"ID == {person}")
    table = table.assign(correct=1 - table.Error, congruence=np.where(table.Cond == "comp", 1, -1))
    sample = pyddm.Sample.from_pandas_dataframe(
        table[["RT", "correct", "congruence"]], rt_column_name="RT", choice_column_name="correct"
    )
    model = pyddm.gddm(
        drift=drift,
        bound="B",
        starting_position=start,
        nondecision=delay,
        mixture_coef=0,
        parameters=RANGES,
        conditions=["congruence"],
    )
    pyddm.set_log_level("ERROR")
    model.fit(sample, verbose=False)
    values = map(float, model.get_model_parameters())
    return dict(zip(model.get_model_parameter_names(), values, strict=True))


if __name__ == "__main__":
    print(json.dumps(fit(*sys.argv[1:])))
