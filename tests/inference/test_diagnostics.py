"""Influence, residuals, the variogram and the criterion's path, against refits and simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import MODELS, OUTCOMES, SMALL, close, fit, real_data

import mixedsmooth as ms
from mixedsmooth.inference.residuals import normal_scores, residuals_of
from mixedsmooth.inference.variogram import subjects_of, variogram


def test_influence_is_that_of_real_refits():
    data = SMALL.assign(x=SMALL["x"].mask(SMALL.index == 3))
    held = {"cluster": "id", "weights": "w", "covariance": ms.AR1("t", 0.5, scale=1.3)}
    formula = "y ~ x + arm + t + I(t**2) + offset(u)"
    whole, used = fit(formula, data, **held), data.drop(3)
    table, precision = whole.influence(), np.linalg.inv(whole.covariance_matrix().toarray())
    close(table["leverage"], whole.leverage().groupby(used["id"]).sum())
    assert table["rows"].to_dict() == used.groupby("id").size().to_dict()
    for cluster in table.index[::6]:
        rest = fit(formula, used[used["id"] != cluster], **held)
        moved = rest.predict(used) - whole.fittedvalues
        close(table.loc[cluster, "cooks_distance"], moved @ precision @ moved / whole.edf)
        close(table.loc[cluster].filter(like="change("), rest.params - whole.params)


def test_influence_allows_for_a_refit_centring_its_curves_anew():
    def fitted_to(data):
        lam, knots = 0.4 / data["id"].nunique(), "knots=[-1, 1, 2, 3, 4, 5, 7]"
        curves = f"s(t, by=arm, lam={lam}, {knots}) + s(t, by=z, lam={lam}, {knots})"
        return fit(
            f"y ~ z + {curves}", data, cluster="id", covariance=ms.Exchangeable(0.6, scale=1)
        )

    whole = fitted_to(SMALL)
    for cluster, changes in whole.influence().filter(like="change(").iloc[:3].iterrows():
        close(changes, fitted_to(SMALL[SMALL["id"] != cluster]).params - whole.params)


def test_cooks_distance_follows_from_the_hat_matrix(fitted):
    result, data = fitted
    if result.n_clusters == 1:
        with pytest.raises(ms.InputError, match=r"no influence.*one cluster"):
            result.influence()
        return
    table, hat = result.influence(), result.hat_matrix()
    ids = data[table.index.name] if table.index.name else data.index
    precision = np.linalg.inv(result.covariance_matrix().toarray())
    for cluster in table.index[:3]:
        own = np.flatnonzero(ids == cluster)
        left_out = np.linalg.solve(np.eye(len(own)) - hat[np.ix_(own, own)], result.resid[own])
        moved = hat[:, own] @ left_out
        close(table.loc[cluster, "cooks_distance"], moved @ precision @ moved / result.edf, 1e-7)


FEW = OUTCOMES[OUTCOMES["id"] < OUTCOMES["id"].min() + 25]
HELD = {"cluster": "id", "covariance": ms.Exchangeable(0.4, scale=1.0)}
APPROXIMATE = {
    "sur": ("y ~ x + arm + sur(t, h=1.3) + (1 + t | id)", SMALL, {"weights": "w"}),
    "local": ("y ~ x + local(t, h=1.3)", SMALL, HELD),
    "GEE": ("event ~ x + s(t, lam=0.01)", FEW, HELD | {"family": "binomial"}),
    "sur, GEE": ("serial ~ x + sur(t, h=1.5)", FEW, HELD | {"family": "poisson"}),
    "mixed": ("event ~ x + t + (1 | id)", FEW, {"family": "binomial"}),
}


@pytest.mark.filterwarnings("ignore::mixedsmooth.SparseDataWarning")
@pytest.mark.parametrize("case", APPROXIMATE)
def test_for_a_kernel_or_under_a_link_influence_is_that_of_refits(case):
    formula, data, options = APPROXIMATE[case]
    whole = fit(formula, data, **options)
    table, covariance = whole.influence(), whole.covariance_matrix().toarray()
    assert table.attrs["approximate"] == 0
    count, eta = whole.n_clusters, whole.predict(scale="link")
    formula = formula.replace("0.01", str(0.01 * count / (count - 1)))
    for cluster in table.index[::6]:
        kept = (data["id"] != cluster).to_numpy()
        if case == "sur":
            formula = formula.replace("+ (1 + t | id)", "")
            options = {"cluster": "id", "covariance": ms.Known(covariance[kept][:, kept])}
        rest = fit(formula, data[kept], **options)
        moved = rest.predict(data, scale="link") - eta
        distance = moved @ np.linalg.solve(covariance, moved) / whole.edf
        close(table.loc[cluster, "cooks_distance"], distance, 1e-3)
        close(table.loc[cluster].filter(like="change("), rest.params - whole.params, 1e-3)


def test_with_fewer_refits_the_most_influential_clusters_get_them():
    formula, data, options = APPROXIMATE["sur"]
    result = fit(formula, data, **options)
    none, few, every = (result.influence(refits=count) for count in (0, 8, None))
    assert [table.attrs["approximate"] for table in (none, few, every)] == [40, 32, 0]
    largest = none["cooks_distance"].idxmax()
    close(few.loc[largest], every.loc[largest], 0)
    close(none["change(x)"], every["change(x)"], 0.3)
    with pytest.raises(ms.InputError, match="refits"):
        result.influence(refits=-1)


def test_with_very_many_columns_cooks_distances_come_from_probes(monkeypatch):
    exact = fit("y ~ x + s(t) + (1 | id)", SMALL).influence()
    monkeypatch.setattr("mixedsmooth.inference.influence._MOST_COLUMNS", 5)
    probed = fit("y ~ x + s(t) + (1 | id)", SMALL).influence(refits=0)
    np.testing.assert_allclose(probed["cooks_distance"], exact["cooks_distance"], rtol=0.5)
    close(probed["change(x)"], exact["change(x)"])
    close(probed["change(Intercept)"], exact["change(Intercept)"], 0.05)


def test_a_cluster_that_cannot_be_left_out():
    result = fit("y ~ x + rare + (1 | id)", SMALL.assign(rare=SMALL["id"] == 4))
    with pytest.warns(ms.MixedSmoothWarning, match="without id = 4"):
        distances = result.influence()["cooks_distance"]
    assert distances.index[distances.isna()].tolist() == [4]


@pytest.mark.parametrize("name", ["ar1 within", "ar1 long", "unstructured", "known", "crossed"])
def test_the_variogram_is_that_of_the_covariance_matrix(name):
    formula, data, options = MODELS[name]
    result = fit(formula, data, **options)
    covariance = result.covariance_matrix().toarray()
    deviations, ids = np.sqrt(covariance.diagonal()), data["id"].to_numpy()
    ids = 2 * ids + data["half"].to_numpy() * (name == "ar1 within")
    z, times = result.resid.to_numpy() / deviations, data["rater"].to_numpy(float)
    j, k = np.nonzero(np.triu(ids[:, None] == ids, 1))
    each = {"observed": (z[j] - z[k]) ** 2 / 2}
    each["fitted"] = 1 - covariance[j, k] / deviations[j] / deviations[k]
    expected = pd.DataFrame(each).groupby(abs(times[j] - times[k])).mean()
    table = variogram(residuals_of(result._fit), subjects_of(result._fit), times)
    close(table["lag"], expected.index)
    close(table[["observed", "fitted"]], expected)


@pytest.mark.parametrize("family", ["binomial", "poisson", "negative_binomial", "gamma"])
def test_residuals_of_a_true_mixed_model_are_standard(family):
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(1500), 3)
    x, trials = rng.uniform(-1, 1, len(ids)), rng.integers(1, 9, len(ids))
    mean = np.exp(0.5 + x + rng.normal(0, 0.5, 1500)[ids])
    y = {
        "binomial": rng.binomial(trials, mean / (1 + mean)) / trials,
        "poisson": rng.poisson(mean),
        "negative_binomial": rng.negative_binomial(3, 3 / (3 + mean)),
        "gamma": rng.gamma(4, mean / 4),
    }[family]
    data = {"y": y, "x": x, "id": ids, "trials": trials}
    weights = "trials" if family == "binomial" else None
    estimate = fit("y ~ x + (1 | id)", data, family=family, weights=weights)._fit
    residuals = residuals_of(estimate)
    assert stats.kstest(normal_scores(*residuals.chances())[::3], "norm").pvalue > 0.01
    # About three standard errors of a skewed residual's mean and mean square.
    assert residuals.pearson.mean() == pytest.approx(0, abs=0.05)
    assert residuals.pearson.var() == pytest.approx(1, abs=0.15)
    table = variogram(residuals, estimate.model.clusters, np.zeros(len(ids)))
    assert table["observed"][0] == pytest.approx(table["fitted"][0], rel=0.12)


@pytest.mark.parametrize("select", ["reml", "ml", "gcv", "cv"])
def test_the_criterion_by_lambda_is_that_of_refits(select):
    held = {"cluster": "id", "covariance": ms.Exchangeable(0.4, scale=1.0), "select": select}
    result = fit("y ~ x + s(t)", SMALL, **held)
    path = result.smoothing_criterion()
    assert (path.name, path.idxmin()) == (select, result.smoothing["s(t)"])
    for lam in path.index[[2, -3]]:
        other = fit("y ~ x + s(t)", SMALL, smoothing={"s(t)": lam}, **held)
        is_likelihood = select.endswith("ml")
        close(path[lam], 2 * (result.llf - other.llf) if is_likelihood else getattr(other, select))


def test_the_criterion_under_a_link_is_the_laplace_likelihood():
    result = fit("event ~ x + s(t)", OUTCOMES, family="binomial")
    path = result.smoothing_criterion()
    other = fit("event ~ x + s(t)", OUTCOMES, family="binomial", smoothing={"s(t)": path.index[3]})
    assert path.idxmin() == result.smoothing["s(t)"]
    close(path.iloc[3], 2 * (result.llf - other.llf), 1e-6)


@pytest.mark.filterwarnings("ignore::mixedsmooth.SparseDataWarning")
def test_a_cluster_whose_refit_diverges_keeps_the_formulas_figures():
    """One child has the only infection among the oldest."""
    formula = "infection ~ xerophthalmia + local(age_months_centred, h=18)"
    result = ms.fit(formula, real_data("indonesian_respiratory"), family="binomial", cluster="id")
    with pytest.warns(ms.MixedSmoothWarning, match="Without id = 121013 the fit has no finite"):
        table = result.influence(refits=3)
    assert table.loc[121013].equals(result.influence(refits=0).loc[121013])
    assert table.attrs["approximate"] == len(table) - 2
