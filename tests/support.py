"""Data and dense formulas that the tests share."""

import json
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mixedsmooth as ms

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"
CD4 = ROOT / "examples" / "data" / "macs_cd4_percent.csv"
FEW_CLUSTERS = "Too few clusters bear|With only .* levels of|The sandwich is singular"


def shared(path):
    """A file that may not be distributed with the project."""
    if not (SHARED / path).exists():
        pytest.skip(f"../shared/{path} is absent; its licence keeps it out of the repository")
    return SHARED / path


def real_data(name):
    own = ROOT / "examples" / "data" / f"{name}.csv"
    return pd.read_csv(own if own.exists() else shared(f"data/{name}.csv"))


def panel(seed=0, clusters=40, sizes=(1, 9), grid=30, rho=0.6):
    """Unequal clusters in shuffled order, with ties in t across clusters and none within."""
    rng = np.random.default_rng(seed)
    counts = rng.integers(sizes[0], sizes[1] + 1, clusters)
    parts = []
    for cluster, count in enumerate(counts):
        visit = np.sort(rng.choice(grid, count, replace=False))
        t = 6 * visit / (grid - 1) + 0.03 * np.sin(7 * visit) * 30 / grid
        correlation = rho ** np.abs(t[:, None] - t)
        noise = 0.5 * np.linalg.cholesky(correlation) @ rng.standard_normal(count)
        noise += rng.normal(0, 0.7) + rng.normal(0, 0.2) * t + rng.normal(0, 0.3, count)
        parts.append(pd.DataFrame({"id": cluster, "visit": visit, "t": t, "noise": noise}))
    data = pd.concat(parts, ignore_index=True)
    rows = len(data)
    data["arm"] = np.array(["a", "b", "c"])[data["id"] % 3]
    data["site"] = data["id"] % 7
    data["half"] = data["visit"] // (grid // 2)
    data["rater"] = rng.integers(0, 9, rows)
    data["x"], data["z"] = rng.standard_normal((2, rows))
    data["u"] = rng.integers(0, 15, rows) / 7
    data["w"] = rng.uniform(0.5, 2, rows)
    data["noise"] += rng.normal(0, 0.4, 9)[data["rater"]] + rng.normal(0, 0.6, 7)[data["site"]]
    data["y"] = 1 + 0.5 * data["x"] + 1.5 * np.sin(data["t"]) + data["noise"]
    data["y"] += np.cos(3 * data["u"]) / 2 + data["z"] * np.cos(data["t"]) / 2
    return data.sample(frac=1, random_state=seed).reset_index(drop=True)


def fit(*arguments, **options):
    """`ms.fit`, for a test that does not mind a bound, a kernel's bias, or few clusters."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ms.BoundaryWarning)
        warnings.filterwarnings("ignore", "With correlated rows|.* has drifted about")
        warnings.filterwarnings("ignore", FEW_CLUSTERS)
        return ms.fit(*arguments, **options)


def close(actual, expected, tolerance=1e-8):
    """Equal to within `tolerance` times the largest expected value."""
    actual, expected = np.asarray(actual, float), np.asarray(expected, float)
    assert actual.shape == expected.shape
    size = np.max(np.abs(expected), initial=0.0)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * size, equal_nan=False)


def same_fit(actual, expected, tolerance=1e-6):
    close(actual.fittedvalues, expected.fittedvalues, tolerance)
    close(actual.params, expected.params, tolerance)
    close(actual.bse, expected.bse, tolerance)
    close(actual.edf, expected.edf, 10 * tolerance)


def green_silverman(knots):
    """Ψ = QR⁻¹Q' for the cubic smoothing spline."""
    h, size = np.diff(knots), len(knots)
    q, r = np.zeros((size, size - 2)), np.zeros((size - 2, size - 2))
    for j in range(size - 2):
        q[j : j + 3, j] = 1 / h[j], -1 / h[j] - 1 / h[j + 1], 1 / h[j + 1]
        r[j, j] = (h[j] + h[j + 1]) / 3
        if j:
            r[j, j - 1] = r[j - 1, j] = h[j] / 6
    return q @ np.linalg.solve(r, q.T)


class DenseModel:
    """Henderson's mixed-model equations, from a fit's `as_mixed_model()`."""

    def __init__(self, result):
        x, z, g, r = result.as_mixed_model()
        kept = np.diag(g) > 0
        self.x, self.covariance = x, r.toarray()
        self.design = np.hstack([x, z[:, kept] * np.sqrt(np.diag(g)[kept])])
        self.precision = np.linalg.inv(self.covariance)
        self.penalty = np.diag(np.repeat([0.0, 1.0], [x.shape[1], kept.sum()]))
        self.bread = np.linalg.inv(self.design.T @ self.precision @ self.design + self.penalty)
        self.map = self.bread @ self.design.T @ self.precision
        self.hat = self.design @ self.map
        self.total = self.covariance + z @ g @ z.T

    def log_likelihood(self, y, restricted):
        inverse = np.linalg.inv(self.total)
        information = self.x.T @ inverse @ self.x
        residual = y - self.x @ np.linalg.solve(information, self.x.T @ inverse @ y)
        value = np.linalg.slogdet(2 * np.pi * self.total)[1] + residual @ inverse @ residual
        return -(value + restricted * np.linalg.slogdet(information / (2 * np.pi))[1]) / 2


SMALL = panel()
LARGE = panel(1, clusters=7, sizes=(5, 70), grid=80)  # clusters on both sides of the dense limit
VISITS = panel(2, clusters=70, sizes=(2, 5), grid=5)


def decaying(rows):
    t = rows["t"].to_numpy()
    return 0.3 * np.eye(len(t)) + np.exp(-(np.subtract.outer(t, t) ** 2))


# One model for each way that a covariance can be laid out and differentiated.
MODELS = {
    "no clusters": ("y ~ x + s(t)", SMALL, {}),
    "independent clusters": ("y ~ x + s(t) + s(u)", SMALL, {"cluster": "id", "weights": "w"}),
    "variance function": (
        "y ~ x + s(t) + (1 | id)",
        SMALL,
        {"covariance": ms.Independence(variance="arm + t"), "weights": "w"},
    ),
    "slope": ("y ~ x + arm + s(t) + (1 + t | id)", SMALL, {}),
    "independent slope": ("y ~ x + s(t, order=1) + (1 + t || id)", SMALL, {}),
    "nested": ("y ~ x + s(t, order=3) + (1 | site/id)", SMALL, {}),
    "crossed": ("y ~ x + s(t) + (1 + t | id) + (1 | rater)", SMALL, {}),
    "crossed series": (
        "y ~ x + s(t) + (1 | id) + (1 | rater)",
        LARGE,
        {"covariance": ms.AR1("t", within="id", nugget=True)},
    ),
    "by": ("y ~ x + s(t, by=arm) + s(t, by=z) + bspline(u, df=5) + (1 | id)", SMALL, {}),
    "exchangeable": (
        "y ~ x + s(t)",
        LARGE,
        {"cluster": "id", "covariance": ms.Exchangeable(variance="t"), "weights": "w"},
    ),
    "ar1": ("y ~ x + s(t)", SMALL, {"cluster": "id", "covariance": ms.AR1("visit")}),
    "ar1 within": ("y ~ x + s(t) + (1 | id)", SMALL, {"covariance": ms.AR1("t", within="half")}),
    "ar1 long": (
        "y ~ x + s(t) + (1 + t | id)",
        LARGE,
        {"covariance": ms.AR1("t", nugget=True, variance="t"), "weights": "w"},
    ),
    "unstructured": (
        "y ~ x + s(u)",
        VISITS,
        {"cluster": "id", "covariance": ms.Unstructured("visit"), "weights": "w"},
    ),
    "arma": (
        "y ~ x + s(t) + (1 | id)",
        LARGE,
        {"covariance": ms.ARMA("visit", 2, 1, variance="t"), "weights": "w"},
    ),
    "toeplitz": (
        "y ~ x + s(u)",
        VISITS,
        {"cluster": "id", "covariance": ms.Toeplitz("visit", variance="t")},
    ),
    "unstructured by": (
        "y ~ x + s(u)",
        VISITS.assign(arm=VISITS["id"] % 2).query("visit < 3").reset_index(drop=True),
        {"cluster": "id", "covariance": ms.Unstructured("visit", same_variance=True, by="arm")},
    ),
    "spatial": (
        "y ~ x + s(t) + (1 | id)",
        SMALL,
        {"covariance": ms.Spatial(["t", "u"], "matern32", nugget=True), "weights": "w"},
    ),
    "power": (
        "y ~ x + s(t) + (1 | id)",
        LARGE.assign(y=np.exp(LARGE["y"] / 6) + 1),
        {"covariance": ms.AR1("t", nugget=True, power=True)},
    ),
    "known": ("y ~ x + s(t) + (1 | id)", LARGE, {"covariance": ms.Known(decaying)}),
    "surface": ("y ~ x + te(t, u, knots=5) + (1 | id) + (1 | rater)", SMALL, {}),
    "interaction": ("y ~ x + s(t) + s(u) + ti(t, u, knots=5) + (1 | id)", SMALL, {}),
    "thin plate": ("y ~ x + tp(t, u, knots=25) + (1 | id)", SMALL, {"weights": "w"}),
    "adaptive": ("y ~ x + s(t, adaptive=True) + (1 | id)", SMALL, {}),
    "shrink": ("y ~ x + s(t, shrink=True) + s(t, by=z, shrink=True) + (1 | id)", SMALL, {}),
    "subject curves": ("y ~ x + s(t) + s(u, period=2.1) + (s(t, knots=6) | id)", LARGE, {}),
    "no smooth": ("y ~ x + t + (1 | id)", SMALL, {}),
}

OUTCOMES = pd.read_csv(ROOT / "tests" / "reference" / "outcomes.csv")
DISTRIBUTIONS = pd.read_csv(ROOT / "tests" / "reference" / "distributions.csv")
FACTORIAL = pd.read_csv(ROOT / "tests" / "reference" / "factorial.csv")


def frozen(name):
    return json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text("utf-8"))


def translations():
    """The arguments of `ms.fit` in each row of the translation page, by its call in R."""
    page = (ROOT / "docs" / "translating.md").read_text("utf-8").replace("\\|", "¦")
    rows = re.findall(
        r'\| `([^|]*?)`?(?:, with [^|]*)? \| `("[^"]*~.*, d\b.*)` \|$', page, re.MULTILINE
    )
    return {call.replace("¦", "|"): ours.replace("¦", "|") for call, ours in rows}


def dense_changes(result):
    """Ṽ and its derivative in each working parameter, by central differences."""
    estimate = result._fit

    def at(move):
        return estimate.marginal.matrix(estimate.parameters + move).toarray()

    moves = 1e-5 * np.eye(len(estimate.parameters))
    return at(0.0), [(at(move) - at(-move)) / 2e-5 for move in moves]
