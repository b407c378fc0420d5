"""One timed fit by gpboost or mixedlm-rs. Arguments: the peer, a race as JSON, and a CSV file.

Neither penalises a curve, so each curve gets 14 plain B-splines. gpboost's random slopes are
independent of its intercepts.
"""

import json
import statistics
import sys
import time
from importlib.metadata import version

import numpy as np
import pandas as pd
import patsy


def mean_formula(race: dict) -> str:
    return " + ".join([*race["linear"], *(f"bs({t}, df=14)" for t in race["curves"])])


def by_gpboost(race: dict, data: pd.DataFrame) -> np.ndarray:
    import gpboost

    y = data[race["response"]]
    y = y if y.dtype.kind in "if" else y == y.max()
    design, options = np.asarray(patsy.dmatrix(mean_formula(race), data)), {}
    if race["slope"]:
        options = {"group_rand_coef_data": data[race["slope"]], "ind_effect_group_rand_coef": [1]}
    likelihood = race["family"].replace("binomial", "bernoulli_logit")
    model = gpboost.GPModel(likelihood, data[race["groups"]], **options)
    model.fit(y.to_numpy(float), design)
    return design @ model.get_coef(std_err=True, format_pandas=False)[0]


def by_mixedlm(race: dict, data: pd.DataFrame) -> np.ndarray:
    import mixedlm_rs

    formula, slope = f"{race['response']} ~ {mean_formula(race)}", race["slope"]
    options = {"groups": race["groups"][0], "re_formula": f"~{slope}" if slope else None}
    model = mixedlm_rs.mixedlm(formula, data, **options)
    result = model.fit()
    assert np.isfinite(result.bse_fe).all()
    return model.exog @ np.asarray(result.fe_params)


if __name__ == "__main__":
    peer, race, data = sys.argv[1], json.loads(sys.argv[2]), pd.read_csv(sys.argv[3])
    fit, seconds = {"gpboost": by_gpboost, "mixedlm-rs": by_mixedlm}[peer], []
    fit(race, data[:2_000])
    while sum(seconds) < 2:
        start = time.perf_counter()
        eta = fit(race, data)
        seconds.append(time.perf_counter() - start)
    report = {"seconds": statistics.median(seconds), "version": f"{peer} {version(peer)}"}
    if "eta" in data:
        report["error"] = float(np.std((eta - data["eta"])[:20_000]))
    print(json.dumps(report))
