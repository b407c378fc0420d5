"""Quadratic inference functions against their definition."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import minimize
from support import SMALL, close, fit, panel, same_fit

import mixedsmooth as ms

DATA = panel(5, clusters=170, sizes=(1, 6))
BASES = {"exchangeable": ms.QIF("exchangeable"), "ar1": ms.QIF("ar1", "t")}


def instruments(data, columns, basis):
    """For each cluster, the two blocks that multiply its residuals, and its rows."""
    for _, rows in data.sort_values("t").groupby("id"):
        size, roots = len(rows), np.sqrt(rows["w"].to_numpy())
        link = np.eye(size, k=1) + np.eye(size, k=-1) if basis == "ar1" else 1 - np.eye(size)
        design = np.column_stack([np.ones(size), rows[columns]])
        blocks = [design.T * roots @ matrix * roots for matrix in (np.eye(size), link)]
        yield np.vstack(blocks), design, rows["y"].to_numpy()


def criterion(parts, beta, weights=1.0):
    scores = np.array([left @ (y - design @ beta) for left, design, y in parts])
    total = (scores.T * weights).sum(axis=1)
    return total @ np.linalg.pinv(scores.T * weights @ scores, 1e-12) @ total


@pytest.mark.parametrize("basis", BASES)
def test_estimate_minimises_the_criterion(basis):
    result = fit("y ~ x + t", DATA, cluster="id", covariance=BASES[basis], weights="w")
    parts = list(instruments(DATA, ["x", "t"], basis))
    beta = result.params.to_numpy()
    rival = minimize(lambda b: criterion(parts, b), beta + result.bse.to_numpy())
    close(beta, rival.x, 1e-5)
    scores = np.array([left @ (y - design @ beta) for left, design, y in parts])
    slope = sum(left @ design for left, design, _ in parts)
    covariance = np.linalg.inv(slope.T @ np.linalg.pinv(scores.T @ scores) @ slope)
    close(result.cov_params("robust"), covariance)
    close(result.cov_params("model"), covariance)
    p = stats.chi2.sf(rival.fun, 3)
    assert (
        f"Q {rival.fun:.2f} on 3 df, p {'<0.0001' if p < 1e-4 else f'{p:.4f}'}" in result.summary()
    )

    hat = result.hat_matrix()
    close(hat @ DATA["y"], result.fittedvalues, 1e-6)
    close(np.trace(hat), result.edf)
    close(result.leverage(), np.diag(hat))
    own = hat * np.equal.outer(*[DATA["id"].to_numpy()] * 2)
    left_out = np.linalg.solve(np.eye(len(hat)) - own, result.resid)
    close(result.cv, np.mean(DATA["w"] * left_out**2) / stats.gmean(DATA["w"]))


def test_jackknife_uses_each_clusters_influence():
    data = DATA[DATA["id"] < 25].assign(w=1.0)
    result = fit("y ~ x", data, cluster="id", covariance=BASES["ar1"])
    parts, beta, steps = list(instruments(data, ["x"], "ar1")), result.params.to_numpy(), np.eye(2)

    def gradient(b, weights=1.0):
        ends = [[criterion(parts, b + s * h, weights) for s in (1, -1)] for h in 1e-4 * steps]
        return -np.diff(ends)[:, 0] / 2e-4

    hessian = np.array([gradient(beta + h) - gradient(beta - h) for h in 1e-3 * steps]) / 2e-3
    pulls = [gradient(beta, 1 + h) - gradient(beta, 1 - h) for h in 1e-3 * np.eye(25)]
    scores = np.array([left @ (y - design @ beta) for left, design, y in parts])
    leverage = np.diag(scores @ np.linalg.pinv(scores))
    changes = np.linalg.solve(hessian, np.transpose(pulls) / 2e-3) / np.sqrt(1 - leverage)
    close(result.cov_params("jackknife"), changes @ changes.T * 24 / 25, 1e-3)


def test_scores_that_repeat_each_other_are_left_out():
    """In equal clusters, a cluster-level column's two exchangeable scores are proportional."""
    data = ms.simulate("lin_carroll_2001", 120, seed=0).assign(w=1.0)
    result = fit("y ~ x1 + x2", data, cluster="id", covariance=BASES["exchangeable"])
    parts = list(instruments(data, ["x1", "x2"], "exchangeable"))
    close(result.params, minimize(lambda b: criterion(parts, b), np.ones(3)).x, 1e-5)
    assert " on 1 df" in result.summary()


def test_curves_order_units_and_pickles():
    formula, options = "y ~ x + bspline(t, df=5)", {"cluster": "id", "covariance": BASES["ar1"]}
    result = fit(formula, DATA, **options)
    changed = DATA.assign(t=1e6 * DATA["t"] + 1e9, id=DATA["id"].astype(str)).iloc[::-1]
    close(fit(formula, changed, **options).fittedvalues.sort_index(), result.fittedvalues, 1e-6)
    same_fit(pickle.loads(pickle.dumps(result)), result)
    close(
        result.curve(at=DATA["t"], centered=False)["se"],
        result.predict_interval(DATA.assign(x=0))["se"],
    )
    powers = fit("y ~ x + t + I(t**2) + I(t**3)", DATA, **options)
    cubic = fit("y ~ x + bspline(t, df=4)", DATA, **options)
    expected = powers.test(["I(t ** 2)", "I(t ** 3)"])
    close(cubic.test("bspline(t)", null="straight")[:3], expected[:3], 1e-5)


def test_many_scores_bring_a_warning_if_their_weights_are_taken_as_known():
    options = {"cluster": "id", "covariance": BASES["ar1"]}
    with pytest.warns(ms.MixedSmoothWarning, match="weighs 12 scores using only 170"):
        ms.fit("y ~ x + bspline(t)", DATA, se="robust", **options)
    assert ms.fit("y ~ x + bspline(t)", DATA, se="jackknife", **options).converged
    assert "Newey-Windmeijer" in ms.fit("y ~ x + bspline(t)", DATA, **options).summary()


@pytest.mark.parametrize("basis", BASES)
def test_the_default_errors_are_newey_and_windmeijers(basis):
    """H⁻¹D'Ω⁻¹DH⁻¹/n, where H is the Hessian of ḡ'Ω⁻¹ḡ/2 and D_j is Ġ_j - A_jΩ⁻¹ḡ."""
    result = fit("y ~ x + t", DATA, cluster="id", covariance=BASES[basis], weights="w")
    parts, beta = list(instruments(DATA, ["x", "t"], basis)), result.params.to_numpy()
    scores = np.array([left @ (y - design @ beta) for left, design, y in parts])
    slopes, n = np.array([-left @ design for left, design, _ in parts]), len(parts)
    weight = np.linalg.pinv(scores.T @ scores / n)
    d = slopes.mean(axis=0) - np.einsum("ikj,i->kj", slopes, scores @ weight @ scores.mean(0)) / n
    steps = 1e-3 * np.eye(3)

    def second_difference(a, b):
        corners = [s * r * criterion(parts, beta + s * a + r * b) for s in (1, -1) for r in (1, -1)]
        return sum(corners) / 4e-6

    bread = np.linalg.inv([[second_difference(a, b) / (2 * n) for a in steps] for b in steps])
    close(result.cov_params(), bread @ d.T @ weight @ d @ bread / n, 1e-3)
    left = n - np.linalg.matrix_rank(scores)
    close(result.pvalues, 2 * stats.t.sf(np.abs(result.params / result.bse), left))
    assert f"t on {left} df" in str(result.summary())
    with pytest.raises(ms.InputError, match="for QIF alone"):
        ms.fit("y ~ x", DATA, cluster="id", se="windmeijer")


def quadratic(formula, data=SMALL, basis="ar1"):
    return fit(formula, data, cluster="id", covariance=BASES[basis])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ms.QIF("unstructured"), "'ar1', 'exchangeable'"),
        (lambda: ms.QIF("ar1"), "order of the rows"),
        (lambda: ms.QIF("exchangeable", "t"), "no use for time"),
        (lambda: ms.fit("y ~ x", SMALL, covariance=BASES["ar1"]), "cluster="),
        (lambda: quadratic("y ~ s(t)"), r"Use bspline\(t\)"),
        (lambda: quadratic("y ~ sur(t, h=1)"), "smoothness of sur"),
        (lambda: quadratic("y ~ piecewise(t)"), "smoothness of piecewise"),
        (lambda: quadratic("y ~ x + (1 | id)"), "random term"),
        (lambda: quadratic("y ~ bspline(t, df=22)"), "only 40 clusters"),
        (lambda: quadratic("y ~ x", SMALL.assign(t=SMALL["t"].round())), "are both at t"),
        (lambda: quadratic("y ~ x", SMALL.drop_duplicates("id")), "one row"),
        (lambda: quadratic("y ~ I(id == 3)"), "without id = 3"),
        (lambda: quadratic("y ~ x").llf, "QIF maximises no likelihood"),
        (lambda: quadratic("y ~ x").as_mixed_model(), "no mixed model"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ms.InputError, match=message):
        call()


def test_a_criterion_that_falls_away_gives_the_iterated_estimate_and_a_warning():
    """Few subjects of the paper's design reach the last B-spline."""
    data = ms.simulate("cheng_honda_li", seed=1009)
    curves = " + ".join(f"bspline(t, by={z})" for z in ("None", "z1", "z2", "z3"))
    options = {"cluster": "id", "covariance": BASES["exchangeable"], "se": "jackknife"}
    with pytest.warns(ms.MixedSmoothWarning, match="no minimum near"):
        result = ms.fit(f"y ~ x1 + x2 + x3 + x4 + {curves}", data, **options)
    design, same = result._fit.design.matrix.toarray(), np.equal.outer(*[data["id"].to_numpy()] * 2)
    both = np.hstack([design, same @ design - design])
    scores = pd.DataFrame(both * result.resid.to_numpy()[:, None]).groupby(data["id"]).sum()
    weighted = np.linalg.solve(scores.T @ scores, both.T @ design)
    close(
        design @ np.linalg.solve(weighted.T @ both.T @ design, weighted.T @ both.T @ data["y"]),
        result.fittedvalues,
        1e-7,
    )
    close(result.hat_matrix() @ data["y"], result.fittedvalues, 1e-7)
