"""The correction for known measurement error, against (22) and (23) in dense form."""

import pickle

import numpy as np
import pandas as pd
import pytest
from support import LARGE, close, fit

import mixedsmooth as ms


def noisy(n=60, seed=0):
    data, rng = ms.simulate("lin_carroll_2001", n, seed=seed), np.random.default_rng(seed + 1)
    return data.assign(
        t=data["t"].round(1),
        w=data["x1"] + rng.normal(0, 0.3, 3 * n),
        v=rng.standard_normal(3 * n),
        b=np.repeat(rng.standard_normal(n), 3),
    ).sample(frac=1, random_state=0)


DATA = noisy()
SAME = np.equal.outer(*[DATA["id"].to_numpy()] * 2) * 1.0
ROWS = np.eye(len(DATA))
PAIR = pd.DataFrame([[0.09, 0.03], [0.03, 0.04]], ["w", "v"], ["w", "v"])
SERIAL = 0.5 ** abs(np.subtract.outer(range(3), range(3)))
LABELS = pd.MultiIndex.from_product([["w", "v"], range(3)], names=[None, "visit"])
BY_VISIT = pd.DataFrame(np.kron(PAIR, SERIAL), LABELS, LABELS)
# The option, and the covariance of the errors of w, v and b across rows.
FORMS = {
    "variances": (
        {"w": 0.09, "b": 0.1},
        [(np.diag([0.09, 0, 0]), ROWS), (np.diag([0, 0, 0.1]), SAME)],
    ),
    "covariates": (PAIR, [(np.pad(PAIR, (0, 1)), ROWS)]),
    "occasions": (
        BY_VISIT.iloc[::-1],
        [(np.pad(PAIR, (0, 1)), SAME * SERIAL[np.ix_(DATA["visit"], DATA["visit"])])],
    ),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "term", ["sur(t, h=0.7)", "sur(t, h=0.7, algorithm='backfit')", "s(t)", "piecewise(t, h=1)"]
)
def test_the_slopes_and_their_sandwich(form, term):
    given, parts = FORMS[form]
    result = fit(f"y ~ w + v + b + {term} + (1 | id)", DATA, measurement_error=given)
    x, y = DATA[["w", "v", "b"]].to_numpy(), DATA["y"].to_numpy()
    precision, smoother = (
        np.linalg.inv(result.covariance_matrix().toarray()),
        result.smoother_matrix(),
    )
    summing = np.eye(60)[DATA["id"]].T
    excess = sum(
        (summing @ np.sum(precision * rows, axis=1))[:, None, None] * own for own, rows in parts
    )
    rough = x - smoother @ x
    left = (
        (rough if term == "sur(t, h=0.7)" else x - x.mean(axis=0)).T @ precision @ (ROWS - smoother)
    )
    bread = np.linalg.inv(left @ x - excess.sum(axis=0))
    slopes = bread @ left @ y
    close(result.params[1:], slopes, 1e-7)
    close(result.fittedvalues, x @ slopes + smoother @ (y - x @ slopes), 1e-7)
    close(result.hat_matrix(), smoother + rough @ bread @ left, 1e-7)
    close(result.edf, np.trace(result.hat_matrix()))

    residuals = result.resid.to_numpy()
    influence = (summing * residuals @ left.T + excess @ slopes) @ bread.T
    close(result.cov_params().iloc[1:, 1:], influence.T @ influence, 1e-7)
    if term != "s(t)":  # whose band adds the smoothing bias
        at = [-0.53, 0.1]
        weights, curve = result.smoother_matrix(at=at), result.curve(at=at, centered=False)
        close(curve["estimate"], weights @ (y - x @ slopes), 1e-7)
        errors = summing * residuals @ weights.T - influence @ (weights @ x).T
        close(curve["se"], np.linalg.norm(errors, axis=0), 1e-7)


def test_the_covariance_is_corrected_as_in_23():
    options = {
        "cluster": "id",
        "covariance": ms.Unstructured("visit"),
        "measurement_error": BY_VISIT,
    }
    result = fit("y ~ w + v + bspline(t)", DATA, **options)
    order = DATA.sort_values(["id", "visit"]).index
    residuals, slopes = result.resid[order].to_numpy().reshape(-1, 3), result.params[["w", "v"]]
    rows = DATA.index.get_indexer(order[:3])
    expected = residuals.T @ residuals / 60 - slopes @ PAIR @ slopes * SERIAL
    close(result.covariance_matrix()[rows][:, rows].toarray(), expected, 1e-3)


def test_it_recovers_the_truth():
    data = noisy(3000)
    formula = "y ~ w + x2 + s(t) + (1 | id)"
    naive, result = fit(formula, data), fit(formula, data, measurement_error={"w": 0.09})
    assert naive.params["w"] < 1 - 5 * naive.bse["w"]
    assert abs(result.params["w"] - 1) < 3 * result.bse["w"]
    np.testing.assert_allclose(result.variance_components, 0.5, atol=0.05)
    close(result.edf_terms["s(t)"], naive.edf_terms["s(t)"], 1e-6)


def test_no_error_is_no_correction_and_long_series_work():
    options = {"covariance": ms.AR1("t", 0.5, nugget=0.2, scale=1.0), "cluster": "id"}
    plain = fit("y ~ x + sur(t, h=1)", LARGE, se="robust", **options)
    with pytest.warns(ms.MixedSmoothWarning, match="only 7 clusters"):
        zero = fit("y ~ x + sur(t, h=1)", LARGE, measurement_error={"x": 0}, **options)
    close(zero.params, plain.params)
    close(pickle.loads(pickle.dumps(zero)).bse, plain.bse)
    options["covariance"] = ms.AR1("t", nugget=True)
    with pytest.warns(ms.MixedSmoothWarning, match="only 7 clusters"):
        result = fit("y ~ x + s(t)", LARGE, measurement_error={"x": 0.1}, **options)
    assert result.converged
    assert result.params["x"] > 1.05 * fit("y ~ x + s(t)", LARGE, **options).params["x"]


def test_a_cluster_s_prediction_allows_for_the_errors():
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(1000), 4)
    x, levels = rng.standard_normal(4000), rng.standard_normal(1000)[ids]
    y = 2 * x + levels + rng.normal(0, 0.5, 4000)
    data = pd.DataFrame({"id": ids, "w": x + rng.normal(0, 0.5, 4000), "y": y})
    result = fit("y ~ w + (1 | id)", data, measurement_error={"w": 0.25})
    limits = result.predict_interval(data.assign(w=x), random_effects=True)
    assert 0.92 < np.mean(abs(limits["estimate"] - 2 * x - levels) < 1.96 * limits["se"]) < 0.98
    with pytest.warns(ms.MixedSmoothWarning, match="too large by about"):
        fit(
            "y ~ w + C(id)",
            data[:800],
            measurement_error={"w": 0.25},
            covariance=ms.Independence(scale=0.25),
        )


def test_a_shared_error_is_reported():
    result = fit("y ~ w + b + s(t) + (1 | id)", DATA, measurement_error={"w": 0.09, "b": 0.1})
    assert "w, b (one error for each id)" in result.summary()
    for call in (
        lambda: result.llf,
        lambda: result.cov_params("model"),
        lambda: result.test("s(t)"),
    ):
        with pytest.raises(ms.InputError):
            call()


@pytest.mark.parametrize(
    ("terms", "given", "options", "message"),
    [
        ("w", 0.25, {}, "dict of variances"),
        ("w", {}, {}, "dict of variances"),
        ("w", {"w": -1}, {}, "a variance"),
        ("w", {"W": 1}, {}, "Did you mean 'w'"),
        ("w", {"w": 5}, {}, "as large as"),
        ("w", {"w": 0.35}, {}, "leaves none"),
        ("w * v", {"w": 0.1}, {}, "also in w:v"),
        ("w + s(t, by=w)", {"w": 0.1}, {}, "also in s"),
        ("w + (0 + w | id)", {"w": 0.1}, {}, "also in a random term"),
        ("w + v", PAIR * (9 - 8 * np.eye(2)), {}, "not a covariance"),
        ("w + b", PAIR.rename(index={"v": "b"}, columns={"v": "b"}), {}, "equally often"),
        ("w + v", BY_VISIT.iloc[1:, 1:], {}, "no row for 'w' at visit = 0"),
        ("w + v", BY_VISIT.rename_axis([None, None]), {}, "Name the second level"),
        ("w", {"w": 0.1}, {"family": "poisson"}, "Gaussian"),
        ("w", {"w": 0.1}, {"se": "model"}, "no valid model"),
    ],
)
def test_refusals(terms, given, options, message):
    with pytest.raises(ms.InputError, match=message):
        fit(f"y ~ {terms} + s(t) + (1 | id)", DATA, measurement_error=given, **options)
