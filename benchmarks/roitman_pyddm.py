"""The Roitman fit in PyDDM, as its quickstart does it. Run as a script, it imports no JAX."""

import sys

import pandas as pd
import pyddm


def fit(path):
    trials = pd.read_csv(path).query("monkey == 1 and 0.1 < rt < 1.65")
    sample = pyddm.Sample.from_pandas_dataframe(
        trials, rt_column_name="rt", choice_column_name="correct"
    )
    model = pyddm.gddm(
        drift=lambda k, coh: k * coh,
        bound="B",
        nondecision="t0",
        mixture_coef=0.02,
        parameters={"k": (0, 20), "B": (0.3, 3), "t0": (0, 0.5)},
        conditions=["coh"],
        T_dur=2,
    )
    pyddm.set_log_level("ERROR")
    model.fit(sample, verbose=False)
    return [float(value) for value in model.get_model_parameters()]


if __name__ == "__main__":
    print(fit(sys.argv[1]))
