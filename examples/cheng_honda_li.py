"""Cheng, Honda and Li's Table 1, the first panel of their Table 2, and their Table S.1."""

from itertools import product

import numpy as np
import pandas as pd
from monte_carlo import mean, run, show

import mixedsmooth as ms

SLOPES = ["x1", "x2", "x3", "x4"]
CURVES = ["bspline(t)", *(f"bspline(t, by=z{k})" for k in (1, 2, 3))]
SETTINGS = list(product([100, 200], [0.4, 0.8]))
AT = (np.arange(25) + 0.5) / 25
BUMPS = np.exp(-((3 * AT - 1) ** 2)) + np.exp(-((4 * AT - 3) ** 2))
TRUTH = [3.5 * np.sin(2 * np.pi * AT), 5 * (1 - AT) ** 2, 3.5 * BUMPS - 1.5, 3.5 * np.sqrt(AT)]

# By setting. Each standard error is the mean of the four that were printed.
TABLE_1 = {
    "independent": [0.0727, 0.0730, 0.0526, 0.0501],
    "efficient": [0.0365, 0.0333, 0.0250, 0.0191],
    "oracle": [0.0247, 0.0108, 0.0176, 0.0090],
    "crude": [0.0435, 0.0330, 0.0351, 0.0240],
    "quadratic": [0.0425, 0.0380, 0.0316, 0.0227],
}
TABLE_2 = {
    "independent": [0.0707, 0.0679, 0.0516, 0.0498],
    "efficient": [0.0343, 0.0206, 0.0227, 0.0131],
    "oracle": [0.0205, 0.0101, 0.0152, 0.0076],
}
TABLE_S1 = {
    ("local linear", "independent"): [0.0449, 0.0691, 0.0390, 0.0595],
    ("local linear", "efficient"): [0.0354, 0.0597, 0.0315, 0.0589],
    ("spline", "independent"): [0.0492, 0.0639, 0.0415, 0.0584],
    ("spline", "efficient"): [0.0376, 0.0593, 0.0355, 0.0576],
}


def fit_by(method: str, data: pd.DataFrame, rho: float) -> ms.Result:
    covariance = {
        "independent": ms.Independence(),
        "efficient": ms.Nonparametric("t"),
        "oracle": ms.AR1("t", rho, scale=4.95),
        "crude": ms.Nonparametric("t", residuals="spline"),
        "quadratic": ms.QIF("exchangeable"),
    }[method]
    return ms.fit(f"y ~ {' + '.join(SLOPES + CURVES)}", data, cluster="id", covariance=covariance)


def integrated_error(fit: ms.Result, refine: bool) -> float:
    found = [fit.curve(name, AT, centered=False, refine=refine)["estimate"] for name in CURVES]
    return float(np.mean((np.array(found) - TRUTH) ** 2))


def replicate(seed: int) -> dict:
    found = {}
    for (n, rho), (table, methods) in product(SETTINGS, [(1, TABLE_1), (2, TABLE_2)]):
        data = ms.simulate("cheng_honda_li", n, seed=seed, rho=rho, diverging=table == 2)
        truth = pd.Series(data.attrs["params"])
        for method in methods:
            fit, key = fit_by(method, data, rho), (table, n, rho, method)
            limits = fit.conf_int().loc[SLOPES]
            found[*key, "errors"] = (fit.params[SLOPES] - truth).to_numpy()
            found[*key, "se"] = fit.bse[SLOPES].mean()
            found[*key, "covers"] = 100 * truth.between(limits["lower"], limits["upper"]).mean()
            found[*key, "failed"] = not fit.converged
            for curves in ("local linear", "spline"):
                if table == 1 and (curves, method) in TABLE_S1:
                    found[*key, curves] = integrated_error(fit, curves != "spline")
    return found


def slopes_row(found: pd.DataFrame, key: tuple) -> list:
    errors = np.stack(found[*key, "errors"])
    squares = pd.Series(np.mean((errors - errors.mean(axis=0)) ** 2, axis=1))
    pooled = np.sqrt(np.mean(errors.var(axis=0, ddof=1)))
    return [
        f"{pooled:.4f} ({squares.sem() / (2 * pooled):.4f})",
        f"{errors.std(axis=0, ddof=1).max():.4f}",
        f"{np.abs(errors.mean(axis=0)).max():.4f}",
        f"{found[*key, 'se'].mean():.4f}",
        mean(found[*key, "covers"], 1),
    ]


if __name__ == "__main__":
    found = run(replicate, 200, __doc__)
    header = ["Published", "SD", "Largest SD", "Largest bias", "SE", "Covers"]
    for table, methods in ((1, TABLE_1), (2, TABLE_2)):
        rows = [
            [n, rho, method, f"{own[place]:.4f}", *slopes_row(found, (table, n, rho, method))]
            for place, (n, rho) in enumerate(SETTINGS)
            for method, own in methods.items()
        ]
        show(["n", "ρ", "Estimator", *header], rows)
    rows = [
        [n, rho, curves, method, f"{own[place]:.4f}", mean(found[1, n, rho, method, curves], 4)]
        for place, (n, rho) in enumerate(SETTINGS)
        for (curves, method), own in TABLE_S1.items()
    ]
    show(["n", "ρ", "Curves", "After the fit", "Published", "Ours"], rows)
    failures = {key[:-1]: int(found[key].sum()) for key in found if key[-1] == "failed"}
    print("Fits that did not converge, all kept:", {k: n for k, n in failures.items() if n})
