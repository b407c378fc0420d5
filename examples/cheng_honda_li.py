"""Cheng, Honda and Li's simulations: their Tables 1, 2, S.1 and S.2."""

from itertools import product

import numpy as np
import pandas as pd
from monte_carlo import mean, run, show

import mixedsmooth as ms

SLOPES = ["x1", "x2", "x3", "x4"]
CURVES = ["bspline(t)", *(f"bspline(t, by=z{k})" for k in (1, 2, 3))]
FORMULA = f"y ~ {' + '.join(SLOPES + CURVES)}"
SETTINGS = list(product([100, 200], [0.4, 0.8]))
TRUTHS = ["theta", "theta_z1", "theta_z2", "theta_z3"]

# By setting. Each standard error is the mean of the four that were printed.
PUBLISHED = {
    "Table 1": {
        "independent": [0.0727, 0.0730, 0.0526, 0.0501],
        "efficient": [0.0365, 0.0333, 0.0250, 0.0191],
        "oracle": [0.0247, 0.0108, 0.0176, 0.0090],
        "crude": [0.0435, 0.0330, 0.0351, 0.0240],
        "quadratic": [0.0425, 0.0380, 0.0316, 0.0227],
    },
    "Table 2, first panel": {
        "independent": [0.0707, 0.0679, 0.0516, 0.0498],
        "efficient": [0.0343, 0.0206, 0.0227, 0.0131],
        "oracle": [0.0205, 0.0101, 0.0152, 0.0076],
    },
    "Table 2, second panel": {
        "independent": [0.0716, 0.0692, 0.0512, 0.0488],
        "efficient": [0.0317, 0.0213, 0.0224, 0.0149],
        "oracle": [0.0175, 0.0089, 0.0136, 0.0069],
    },
    "Table S.2": {
        "positive": [0.0421, 0.0368, 0.0329, 0.0215],
        "different h₃": [0.0373, 0.0337, 0.0274, 0.0202],
        "iterative": [0.0359, 0.0325, 0.0245, 0.0189],
    },
}
# The second panel's heading repeats the first's B and C. With this C, the oracle gains as printed.
DIVERGING = {"Table 2, first panel": (1.5, 4), "Table 2, second panel": (1.5, 6)}
TABLE_S1 = {
    ("local linear", "independent"): [0.0449, 0.0691, 0.0390, 0.0595],
    ("local linear", "efficient"): [0.0354, 0.0597, 0.0315, 0.0589],
    ("spline", "independent"): [0.0492, 0.0639, 0.0415, 0.0584],
    ("spline", "efficient"): [0.0376, 0.0593, 0.0355, 0.0576],
}


def covariance_for(method: str, rho: float, h_mean: float):
    return {
        "independent": ms.Independence(),
        "efficient": ms.Nonparametric("t"),
        "oracle": ms.AR1("t", rho, scale=4.95),
        "crude": ms.Nonparametric("t", residuals="spline"),
        "quadratic": ms.QIF("exchangeable"),
        "positive": ms.Nonparametric("t", h_mean=h_mean, min_eigenvalue=0.05),
        "different h₃": ms.Nonparametric("t", h_mean=h_mean, h_covariance=1.5 * h_mean),
        "iterative": ms.Nonparametric("t", h_mean=h_mean, iterate=True),
    }[method]


def curves_error(fit: ms.Result, data: pd.DataFrame, refine: bool) -> float:
    """The four curves' mean squared error, at 50 quantiles of the observed times."""
    rows = data.sort_values("t").iloc[((np.arange(50) + 0.5) / 50 * len(data)).astype(int)]
    found = [fit.curve(name, rows["t"], centered=False, refine=refine) for name in CURVES]
    estimates = np.column_stack([curve["estimate"] for curve in found])
    return float(np.mean((estimates - rows[TRUTHS].to_numpy()) ** 2))


def replicate(seed: int) -> dict:
    found, h_mean = {}, 1.0
    for (n, rho), (table, methods) in product(SETTINGS, PUBLISHED.items()):
        design = {"rho": rho, "diverging": DIVERGING.get(table, False)}
        data = ms.simulate("cheng_honda_li", n, seed=seed, **design)
        truth = pd.Series(data.attrs["params"])
        for method in methods:
            covariance, key = covariance_for(method, rho, h_mean), (table, n, rho, method)
            fit = ms.fit(FORMULA, data, cluster="id", covariance=covariance)
            if (table, method) == ("Table 1", "efficient"):
                h_mean = fit.variance_components["h_mean"]  # Table S.2 has the same data
            limits = fit.conf_int().loc[SLOPES]
            found[*key, "errors"] = (fit.params[SLOPES] - truth).to_numpy()
            found[*key, "se"] = fit.bse[SLOPES].mean()
            found[*key, "covers"] = 100 * truth.between(limits["lower"], limits["upper"]).mean()
            found[*key, "failed"] = not fit.converged
            for curves in ("local linear", "spline"):
                if table == "Table 1" and (curves, method) in TABLE_S1:
                    found[*key, curves] = curves_error(fit, data, curves != "spline")
    return found


def slopes_row(found: pd.DataFrame, key: tuple) -> list:
    errors = np.stack(found[*key, "errors"])
    squares = pd.Series(np.mean((errors - errors.mean(axis=0)) ** 2, axis=1))
    pooled = np.sqrt(np.mean(errors.var(axis=0, ddof=1)))
    return [
        f"{pooled:.4f} ({squares.sem() / (2 * pooled):.4f})",
        f"{np.abs(errors.mean(axis=0)).max():.4f}",
        f"{found[*key, 'se'].mean():.4f}",
        mean(found[*key, "covers"], 1),
    ]


if __name__ == "__main__":
    found = run(replicate, 200, __doc__)
    header = ["Published", "SD", "Largest bias", "SE", "Covers"]
    for table, methods in PUBLISHED.items():
        print(f"{table}\n")
        rows = [
            [n, rho, method, f"{published[place]:.4f}", *slopes_row(found, (table, n, rho, method))]
            for place, (n, rho) in enumerate(SETTINGS)
            for method, published in methods.items()
        ]
        show(["n", "ρ", "Estimator", *header], rows)
    rows = [
        [n, rho]
        + [
            f"{published[place]:.4f} / {mean(found['Table 1', n, rho, method, curves], 4)}"
            for (curves, method), published in TABLE_S1.items()
        ]
        for place, (n, rho) in enumerate(SETTINGS)
    ]
    print("Table S.1\n")
    show(["n", "ρ", *map(", ".join, TABLE_S1)], rows)
    failures = {key[:-1]: int(found[key].sum()) for key in found if key[-1] == "failed"}
    print("Fits that did not converge, all kept:", {k: n for k, n in failures.items() if n})
