"""The Roitman fits in PyDDM, as its quickstart does them. Run as a script, it imports no JAX."""

import json
import sys

import numpy as np
import pandas as pd
import pyddm

WHERE = "monkey == 1 and 0.1 < rt < 1.65"
RANGES = {"k": (0, 20), "leak": (-10, 10), "B": (0.3, 3), "rate": (0, 5), "t0": (0, 0.5)}


def _fit(path, names, **parts):
    sample = pyddm.Sample.from_pandas_dataframe(
        pd.read_csv(path).query(WHERE), rt_column_name="rt", choice_column_name="correct"
    )
    model = pyddm.gddm(
        **parts,
        nondecision="t0",
        mixture_coef=0.02,
        parameters={name: RANGES[name] for name in names},
        conditions=["coh"],
        T_dur=2,
    )
    pyddm.set_log_level("ERROR")
    model.fit(sample, verbose=False)
    values = map(float, model.get_model_parameters())
    return dict(zip(model.get_model_parameter_names(), values, strict=True))


def plain(path):
    return _fit(path, ["k", "B", "t0"], drift=lambda k, coh: k * coh, bound="B")


def leak_and_collapse(path):
    return _fit(
        path,
        RANGES,
        drift=lambda k, leak, coh, x: k * coh - leak * x,
        bound=lambda B, rate, t: B * np.exp(-rate * t),
    )


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](sys.argv[2])))
