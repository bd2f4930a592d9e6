"""HSSM's side of the crossed benchmark. It runs as a script, in HSSM's own environment."""

import json
import sys
import time

import numpyro

CHAINS, WARMUP, DRAWS = 2, 500, 1000
DRIFT = "cond + theta + (1 + cond | person) + (1 | item)"


def main(path):
    numpyro.set_host_device_count(CHAINS)
    import arviz
    import hssm
    import pandas as pd

    trials = pd.read_csv(path)
    data = trials.assign(response=2 * trials["choice"] - 1).drop(columns="choice")
    formulas = {"v": DRIFT, "a": "1 + (1 | person)", "t": "1 + (1 | person)"}
    began = time.perf_counter()
    model = hssm.HSSM(
        data,
        include=[{"name": x, "formula": f"{x} ~ {y}"} for x, y in formulas.items()],
        z=0.5,
        p_outlier=None,
    )
    posterior = model.sample(
        "numpyro", chains=CHAINS, tune=WARMUP, draws=DRAWS, random_seed=0, progressbar=False
    )
    seconds = time.perf_counter() - began
    means = ["v_Intercept", "v_cond", "v_theta", "a_Intercept", "t_Intercept"]
    spreads = [x for x in posterior.posterior.data_vars if x.endswith("_sigma")]
    table = arviz.summary(posterior, var_names=means + spreads, round_to="none")
    figures = {
        "version": hssm.__version__,
        "seconds": seconds,
        "ess": table["ess_bulk"].min(),
        "r_hat": table["r_hat"].max(),
        "divergences": int(posterior.sample_stats["diverging"].sum()),
        "means": table["mean"].round(4).to_dict(),
    }
    print(json.dumps(figures))


if __name__ == "__main__":
    main(sys.argv[1])
