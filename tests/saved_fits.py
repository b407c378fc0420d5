"""Fits of every kind to one small cohort, for the tests of saving."""

import warnings
from itertools import product

import numpy as np
import pandas as pd

import mixedsmooth as ms


def cohort(subjects=36, visits=4):
    rng, rows = np.random.default_rng(7), subjects * visits
    number, visit = np.transpose([*product(range(subjects), range(visits))])
    t, (x, noise) = visit + rng.integers(0, 4, rows) / 4, rng.standard_normal((2, rows))
    eta = 0.4 * x + np.sin(1.4 * t) / 2 + rng.normal(0, 0.5, subjects)[number]
    noisy = pd.Series(eta + rng.gumbel(size=rows))
    columns = {
        "t": t,
        "id": [f"patient {k:03}-Z" for k in number],
        "visit": visit,
        "site": number % 6,
        "arm": np.array(["placebo", "low", "high"])[number % 3],
        "dose": pd.Categorical.from_codes(rng.integers(0, 3, rows), ["l", "m", "h", "x"], True),
        "rater": rng.integers(0, 8, rows),
        "x": x,
        "gappy": np.where(rng.random(rows) < 0.08, np.nan, rng.uniform(1, 3, rows)),
        "u": rng.integers(0, 9, rows) / 3,
        "flag": rng.random(rows) < 0.4,
        "w": np.where(np.arange(rows) == 11, 0.0, rng.uniform(0.5, 2, rows)),
        "date": pd.Timestamp("2021-03-01", tz="Europe/Paris") + pd.to_timedelta(40 * t, "D"),
        "y": 3 + eta + noise / 2,
        "ill": np.where(rng.random(rows) < 1 / (1 + np.exp(-2 * eta)), "yes", "no"),
        "k": rng.binomial(6, 1 / (1 + np.exp(-eta))),
        "count": rng.negative_binomial(4, 1 / (1 + np.exp(eta))),
        "sparse": rng.poisson(4 * np.exp(eta)) * (rng.random(rows) < 0.7),
        "cost": rng.gamma(4, np.exp(eta)),
        "spend": rng.gamma(rng.poisson(2 * np.exp(eta / 2)), np.exp(eta / 2)),
        "share": rng.beta(5 * np.exp(eta), 5),
        "wild": eta + rng.standard_t(3, rows) / 2,
        "grade": pd.Categorical.from_codes(
            np.searchsorted([-0.8, 0.7], eta + rng.logistic(size=rows)), [*"ABCD"], True
        ),
        "case": (noisy == noisy.groupby(number).transform("max")) & (number != 5),
    }
    return pd.DataFrame(columns).set_axis([f"record {k}-Q" for k in range(rows)])


DATA = cohort()


class LogCosh(ms.Criterion):
    def __init__(self, width=1.0):
        self.width, self.parameters = width, {"log_scale": 0.0}

    def value(self, data, eta, params):
        scale = np.exp(params["log_scale"])
        return -(np.log(np.cosh((data.y - eta) / scale / self.width) * scale)).sum(axis=1)


class Equations(ms.Criterion):
    def gradient(self, data, eta, params):
        return np.tanh(data.y - eta)


def _blocks(rows):
    return 0.2 + 0.3 * np.eye(len(rows))


_MATRIX = np.kron(np.eye(len(DATA) // 4), _blocks(range(4)))
_BY_ID = {"cluster": "id"}
# Each has a formula and the options of `fit`, or of `fit_criterion` if those name a criterion.
FITS = {
    "no_curve": ("y ~ t + arm * x + (1 + t | id)", {"df": "kenward-roger"}),
    "spline": ("y ~ x + gappy + s(t) + (1 | id)", {"weights": "w"}),
    "codings": (
        "log(y) ~ t + C(arm, Sum) * scale(x) + poly(u, 2):flag + C(site, Treatment(2))"
        " + I(dose >= 'm') + ns(gappy.fillna(2), df=2) + offset(x / 10)",
        {},
    ),
    "more_codings": (
        "y ~ 0 + bs(t, df=4, include_intercept=True) + factor(rater > 3) + relevel(arm, 'low')"
        " + C(dose, contr.helmert(scale=True)) + cr(u, knots=np.quantile(u, [0.3, 0.6])):x",
        {"cluster": "id", "se": "cr2"},
    ),
    "aliased": ("y ~ t + x + I(2 * x) + s(t) + (1 | site/id)", {"select": "ml"}),
    "lagged": ("y ~ y.groupby(id).shift() + s(t) + (1 | id)", {}),
    "dates": ("y ~ x + s(date, by=arm, meet=0) + (1 | id) + (1 | rater)", {}),
    "varying": ("y ~ s(t, order=3) + s(t, by=x) + s(u, period=3) + (1 + x || id)", {}),
    "random_curves": ("y ~ s(t, edf=3) + (s(t, knots=4) | id)", {}),
    "shrunk": ("y ~ s(t, adaptive=True) + s(u, shrink=True)", {"select": "gcv"}),
    "tensor": ("y ~ te(t, u, knots=3)", _BY_ID | {"covariance": ms.Exchangeable()}),
    "interaction": ("y ~ s(t) + s(u) + ti(t, u, knots=3) + (1 | id)", {}),
    "thin_plate": ("y ~ tp(t, u, k=10) + (1 | id)", {"se": "robust"}),
    "bins": ("y ~ x + piecewise(t) + bspline(u)", _BY_ID | {"covariance": ms.AR1("t")}),
    "variance": (
        "y ~ s(t) + (1 | id)",
        {"covariance": ms.AR1("t", variance="arm + t", nugget=True), "weights": "w"},
    ),
    "power": ("y ~ x + s(t) + (1 | id)", {"covariance": ms.ARMA("visit", p=0, q=1, power=True)}),
    "unstructured": (
        "y ~ t + x",
        {"cluster": ["site", "id"], "covariance": ms.Unstructured("visit", by="region")},
    ),
    "toeplitz": ("y ~ t", _BY_ID | {"covariance": ms.Toeplitz("visit"), "df": "asymptotic"}),
    "spatial": ("y ~ t", _BY_ID | {"covariance": ms.Spatial(["t", "u"], nugget=True)}),
    "known_matrix": ("y ~ gappy + s(t)", {"covariance": ms.Known(_MATRIX), "se": "model"}),
    "known_function": ("y ~ s(t)", _BY_ID | {"covariance": ms.Known(_blocks)}),
    "nonparametric": ("y ~ x + bspline(t)", _BY_ID | {"covariance": ms.Nonparametric("t")}),
    "qif": ("y ~ x + t", _BY_ID | {"covariance": ms.QIF("ar1", "t")}),
    "mismeasured": ("y ~ x + s(t) + (1 | id)", {"measurement_error": {"x": 0.05}}),
    "logistic": ("ill ~ x + s(t) + (1 | id)", {"family": "binomial"}),
    "trials": ("cbind(k, 6 - k) ~ t + (1 + x | id)", {"family": "binomial", "link": "probit"}),
    "gee": ("count ~ x + s(t)", _BY_ID | {"family": "poisson", "covariance": ms.AR1("visit")}),
    "negative_binomial": ("count ~ s(t) + (1 | id)", {"family": "negative_binomial"}),
    "negative_binomial_1": ("count ~ t", _BY_ID | {"family": "negative_binomial_1"}),
    "gamma": ("cost ~ s(t) + (1 | id)", {"family": "gamma", "select": "ml", "se": "robust"}),
    "tweedie": ("spend ~ s(t)", {"family": "tweedie"}),
    "beta": ("share ~ t + (1 | id)", {"family": "beta", "dispersion": "x"}),
    "student_t": ("wild ~ s(t) + (1 | id)", {"family": "student_t"}),
    "ordinal": ("grade ~ x + s(t) + (1 | id)", {"family": "ordinal"}),
    "zero": ("sparse ~ s(t) + (1 | id)", {"family": "poisson", "zero": "x"}),
    "hurdle": ("sparse ~ t", _BY_ID | {"family": "negative_binomial", "hurdle": "arm"}),
    "dispersion": ("y ~ s(t) + (1 | id)", {"dispersion": "s(u)"}),
    "matched": ("case ~ x + s(t)", _BY_ID | {"family": "conditional_logistic"}),
    "separated_gee": (
        "I(x > 0) ~ x + t",
        _BY_ID | {"family": "binomial", "covariance": ms.Exchangeable()},
    ),
    "separated": ("I(x > 0) ~ x + t", {"family": "binomial"}),
    "exact": ("I(1 + 2 * x) ~ x + t + (1 | id)", {}),
    "sur": ("y ~ x + sur(t, iterate=True) + (1 | id)", {}),
    "local": ("y ~ x + local(visit, by=region, h=1.6)", _BY_ID),
    "sur_gee": (
        "count ~ x + sur(t, h=1.2)",
        _BY_ID | {"family": "poisson", "covariance": ms.Exchangeable()},
    ),
    "sur_logistic": ("ill ~ x + sur(t, h=1.5) + (1 | id)", {"family": "binomial"}),
    "sur_mismeasured": ("y ~ x + sur(t, h=1) + (1 | id)", {"measurement_error": {"x": 0.05}}),
    "criterion": ("y ~ x + s(t)", _BY_ID | {"criterion": LogCosh()}),
    "bootstrap": ("y ~ x + bspline(t)", _BY_ID | {"criterion": Equations(), "replicates": 8}),
    "linked": ("total ~ bspline(t, df=4)", _BY_ID | {"criterion": ms.LinkedAdditive("visit")}),
}
DATA["region"] = np.where(DATA["site"] < 3, "north", "south")
DATA["total"] = (DATA["y"] * 0.6 ** DATA["visit"]).groupby(DATA["id"]).transform("sum")
KERNELS = [name for name, (formula, _) in FITS.items() if "sur(" in formula or "local(" in formula]


def fitted(name, data=DATA):
    formula, options = FITS[name]
    options = dict(options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ms.MixedSmoothWarning)
        if "criterion" in options:
            return ms.fit_criterion(options.pop("criterion"), formula, data, **options)
        return ms.fit(formula, data, **options)


def loaded(name, path):
    criterion = FITS[name][1].get("criterion")
    is_code = isinstance(criterion, LogCosh | Equations)
    return ms.load(path, criterion=criterion) if is_code else ms.load(path)


def new_rows(name):
    """Some rows to predict, whose first column is one that the mean depends on."""
    return (
        DATA.iloc[2:10].set_index({"dates": "date", "local": "visit"}.get(name, "t")).reset_index()
    )
