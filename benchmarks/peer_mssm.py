"""One timed mssm fit for speed.py. Arguments: a model, a CSV file, and a JSON list of times."""

import json
import os
import statistics
import sys
import time
from importlib.metadata import version

import pandas as pd
from mssm import models


def fit(model: str, rows: pd.DataFrame):
    terms = [
        models.i(),
        models.l(["x1"]),
        models.l(["x2"]),
        models.f(["t"], nk=39),
        models.ri("id"),
    ]
    terms += [models.rs(["t"], "id")] if model == "slope" else []  # independent of the intercept
    formula = models.Formula(models.lhs("y"), terms, data=rows, print_warn=False)
    found = models.GAMM(formula, models.Binomial() if model == "logistic" else models.Gaussian())
    found.fit(progress_bar=False, n_cores=os.cpu_count())
    return found


if __name__ == "__main__":
    model, path, grid = sys.argv[1:]
    data, seconds = pd.read_csv(path), []
    data["id"] = data["id"].astype(str).astype(object)
    fit(model, data[:1000].copy())
    while sum(seconds) < 2:
        start = time.perf_counter()
        found = fit(model, data)
        seconds.append(time.perf_counter() - start)
    at = pd.DataFrame({"t": json.loads(grid), "x1": 0.0, "x2": 0.0, "id": "0"}).astype(
        {"id": object}
    )
    curve = found.predict([0, 1, 2, 3], at)[0].ravel().tolist()
    report = {"seconds": statistics.median(seconds), "version": f"mssm {version('mssm')}"}
    print(json.dumps(report | {"curve": curve}))
