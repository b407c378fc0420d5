"""The sparse code against a few lines of dense NumPy that state each formula."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import LARGE, MODELS, SMALL, DenseModel, close, fit, green_silverman, panel

import mixedsmooth as ms

pytestmark = pytest.mark.solver


def clusters_of(result):
    return result._fit.model.clusters.codes


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize(
    ("random", "options"),
    [
        ("", {}),
        ("+ (1 + t | id)", {}),
        ("+ (1 | id) + (1 | rater)", {}),
        ("", {"cluster": "id", "covariance": ms.AR1("t", nugget=True), "weights": "w"}),
    ],
)
def test_hat_matrix_is_the_papers(order, random, options):
    result = fit(f"y ~ s(t, knots='all', order={order}) {random}", SMALL, **options)
    psi = result.penalty_matrix()
    incidence = 1.0 * (SMALL["t"].to_numpy()[:, None] == psi.index.to_numpy())
    weighted = incidence.T @ np.linalg.inv(result.covariance_matrix().toarray())
    penalty = result.n_clusters * result.smoothing["s(t)"] * psi.to_numpy()
    hat = incidence @ np.linalg.solve(weighted @ incidence + penalty, weighted)
    close(result.hat_matrix(), hat)
    close(result.smoother_matrix(), hat)
    close(result.fittedvalues, hat @ SMALL["y"])


def test_cubic_penalty_is_green_and_silvermans():
    psi = fit("y ~ s(t)", SMALL).penalty_matrix()
    close(psi.index, np.unique(SMALL["t"]), 0)
    close(psi, green_silverman(psi.index.to_numpy()), 1e-11)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_penalty_is_the_integrated_squared_derivative(order):
    result = fit(f"y ~ s(t, order={order}, knots=9)", SMALL)
    psi = result.penalty_matrix()
    knots = psi.index.to_numpy()
    values = result.curve(at=knots)["estimate"].to_numpy()
    nodes, weights = np.polynomial.legendre.leggauss(5)
    halves = np.diff(knots)[:, None] / 2
    derivative = result.curve(
        at=(knots[:-1, None] + halves * (1 + nodes)).ravel(), derivative=order
    )
    close(values @ psi @ values, (halves * weights).ravel() @ derivative["estimate"] ** 2)


@pytest.mark.parametrize("random_effects", [False, True])
def test_blup_of_the_mixed_model_is_the_fit(fitted, random_effects):
    result, data = fitted
    x, z, g, r = result.as_mixed_model(random_effects)
    inverse, y = np.linalg.inv(z @ g @ z.T + r), data["y"].to_numpy()
    beta = np.linalg.solve(x.T @ inverse @ x, x.T @ inverse @ y)
    blup = x @ beta + z @ g @ z.T @ inverse @ (y - x @ beta)
    close(result.fittedvalues_conditional if random_effects else result.fittedvalues, blup)
    close(result.resid_conditional if random_effects else result.resid, y - blup)


def test_hat_matrices_leverage_and_edf(fitted):
    result, data = fitted
    dense = DenseModel(result)
    errors = result.as_mixed_model(random_effects=True).R.toarray()
    identity = np.eye(len(data))
    conditional = identity - errors @ dense.precision @ (identity - dense.hat)
    probes = np.random.default_rng(0).standard_normal((len(data), 2))
    for hat, with_effects in ((dense.hat, False), (conditional, True)):
        close(result.hat_matrix(with_effects), hat)
        close(result.leverage(with_effects), np.diag(hat))
        operator = result.hat_operator(with_effects)
        close(operator @ probes, hat @ probes)
        close(operator.T @ probes[:, 0], hat.T @ probes[:, 0])
    close(result.edf, np.trace(dense.hat))
    close(result.edf_terms.sum(), np.trace(dense.hat))
    close(result.edf_conditional, np.trace(conditional))


def test_gcv_and_likelihood(fitted):
    result, data = fitted
    dense, y, rows = DenseModel(result), data["y"].to_numpy(), len(data)
    size = np.exp(np.linalg.slogdet(dense.covariance)[1] / rows)
    residual = y - dense.hat @ y
    squares = size * residual @ dense.precision @ residual
    close(result.gcv, rows * squares / (rows - np.trace(dense.hat)) ** 2)
    close(result.llf, dense.log_likelihood(y, restricted=True))


@pytest.mark.parametrize("name", ["slope", "crossed", "by", "ar1 long", "surface", "no smooth"])
def test_maximum_likelihood_and_aic(name):
    formula, data, options = MODELS[name]
    result = fit(formula, data, select="ml", **options)
    dense = DenseModel(result)
    close(result.llf, dense.log_likelihood(data["y"].to_numpy(), restricted=False))
    count = dense.x.shape[1] + len(result.variance_components) + len(result.smoothing)
    close(result.aic, 2 * count - 2 * result.llf)
    close(fit(formula, data, **options).aic, result.aic)


def test_mixed_model_has_powers_of_t_fixed_and_the_rest_orthogonal():
    result = fit("y ~ x + s(t, order=3) + (1 | id)", SMALL)
    x, z, g, _ = result.as_mixed_model()
    close(x, np.column_stack([np.ones(len(SMALL)), SMALL["x"], SMALL["t"], SMALL["t"] ** 2]))
    assert np.abs(x[:, [0, 2, 3]].T @ z).max() < 1e-9 * np.abs(x.T @ z).max()
    close(g, np.eye(len(g)) / (result.n_clusters * result.smoothing["s(t)"]))


def test_covariances_of_the_coefficients(fitted):
    result, data = fitted
    dense, codes = DenseModel(result), clusters_of(result)
    place = list(result.params.index).index("x")
    close(result.params["x"], dense.map[place] @ data["y"])
    close(result.cov_params("model").loc["x", "x"], dense.bread[place, place])
    if result.n_clusters == 1:
        return
    residuals = result.resid.to_numpy()
    scores = np.bincount(codes, dense.map[place] * residuals)
    close(result.cov_params("robust").loc["x", "x"], scores @ scores)
    left_out = np.linalg.solve(np.eye(len(data)) - dense.hat * (codes[:, None] == codes), residuals)
    changes = np.bincount(codes, dense.map[place] * left_out)
    close(result.cov_params("jackknife").loc["x", "x"], changes @ changes * (1 - 1 / len(changes)))


@pytest.mark.parametrize(
    ("data", "random", "covariance"),
    [
        (SMALL, "+ (1 + t | id)", None),
        (SMALL, "", ms.Exchangeable()),
        (LARGE, "+ (1 | id)", ms.AR1("t", nugget=True)),
        (LARGE, "", None),
    ],
)
def test_cv_and_jackknife_equal_real_refits(data, random, covariance):
    # Fixed knots keep the space of curves the same when a cluster's times leave.
    mean = f"y ~ x + s(t, knots={np.unique(data['t']).tolist()})"
    result = fit(mean + random, data, cluster="id", covariance=covariance)
    whole, count = result.covariance_matrix().toarray(), result.n_clusters
    held = result.smoothing * count / (count - 1)
    squares, changes = 0.0, []
    for cluster in data["id"].unique():
        out = (data["id"] == cluster).to_numpy()
        known = ms.Known(whole[np.ix_(~out, ~out)])
        rest = fit(mean, data[~out], cluster="id", covariance=known, smoothing=held, se="model")
        error = (data["y"][out] - rest.predict(data[out])).to_numpy()
        squares += error @ np.linalg.solve(whole[np.ix_(out, out)], error)
        changes.append(rest.params["x"] - result.params["x"])
    size = np.exp(np.linalg.slogdet(whole)[1] / len(data))
    close(result.cv, size * squares / len(data))
    close(
        result.cov_params("jackknife").loc["x", "x"], np.sum(np.square(changes)) * (1 - 1 / count)
    )


def test_cv_without_clusters_leaves_out_single_rows():
    result = fit("y ~ x + s(t)", SMALL, select="cv")
    close(result.cv, np.mean((result.resid / (1 - np.diag(result.hat_matrix()))) ** 2))


@pytest.mark.filterwarnings("ignore:These predictions use")
def test_prediction_variances(fitted):
    result, data = fitted
    dense, codes = DenseModel(result), clusters_of(result)
    covariance = dense.bread
    if result._se != "model":
        residuals = result.resid.to_numpy()
        if result._se == "jackknife":
            own = dense.hat * (codes[:, None] == codes)
            residuals = np.linalg.solve(np.eye(len(data)) - own, residuals)
            residuals *= np.sqrt(1 - 1 / result.n_clusters)
        scores = pd.DataFrame(dense.map.T * residuals[:, None]).groupby(codes).sum().to_numpy()
        covariance = scores.T @ scores + dense.bread @ dense.penalty @ dense.bread
    mean = np.diag(dense.design @ covariance @ dense.design.T)
    close(result.predict(data), result.fittedvalues)
    close(result.predict_interval(data)["se"] ** 2, mean)
    close(result.predict_interval(data.head(3))["se"] ** 2, mean[:3])

    errors = result.as_mixed_model(random_effects=True).R.toarray()
    random = dense.covariance - errors
    shrunk = dense.design - random @ dense.precision @ dense.design
    conditional = np.diag(
        random - random @ dense.precision @ random + shrunk @ covariance @ shrunk.T
    )
    close(result.predict(data, random_effects=True), result.fittedvalues_conditional)
    close(result.predict_interval(data, random_effects=True)["se"] ** 2, conditional)
    # Known has no variance for a new row, and under power= it depends on the prediction.
    if "Known" not in result.summary() and "power" not in result.variance_components:
        observed = result.predict_interval(data, kind="observation")
        close(observed["se"] ** 2, mean + np.diag(dense.covariance))
        observed = result.predict_interval(data, kind="observation", random_effects=True)
        close(observed["se"] ** 2, conditional + np.diag(errors))


def test_covariance_matrix_is_built_from_the_reported_components():
    data = panel(3, clusters=12, sizes=(20, 50), grid=60)
    covariance = ms.AR1("t", within="half", nugget=True, variance="t + arm")
    result = fit("y ~ s(t) + (1 + t | id)", data, covariance=covariance, weights="w")
    parts, t, w = result.variance_components, data["t"].to_numpy(), data["w"].to_numpy()
    logs = parts["log_variance(t)"] * t
    logs += sum(
        parts[f"log_variance(arm[T.{arm}])"] * (data["arm"] == arm).to_numpy() for arm in "bc"
    )
    deviations = np.sqrt(parts["scale"] * np.exp(logs) / w)
    same_id, same_half = (np.equal.outer(*[data[name].to_numpy()] * 2) for name in ("id", "half"))
    serial = np.outer(deviations, deviations) * parts["rho"] ** np.abs(t[:, None] - t) * same_half
    first, second = parts["var(id: Intercept)"], parts["var(id: t)"]
    between = parts["cor(id: Intercept, t)"] * np.sqrt(first * second)
    random = first + between * np.add.outer(t, t) + second * np.outer(t, t)
    expected = (serial + random) * same_id + np.diag(parts["nugget"] / w)
    close(result.covariance_matrix().toarray(), expected, 1e-10)


@pytest.mark.parametrize("se", ["model", "robust", "jackknife"])
def test_tests_and_intervals_use_the_right_reference(se):
    result = fit("y ~ x + arm + s(t) + (1 | id)", SMALL, se=se, df="asymptotic")
    reference = stats.t(result.n_clusters - 1) if se == "jackknife" else stats.norm()
    close(result.bse**2, np.diag(result.cov_params(se)))
    close(result.pvalues, 2 * reference.sf(np.abs(result.params / result.bse)))
    close(result.conf_int(0.1)["upper"], result.params + reference.ppf(0.95) * result.bse)
    band = result.curve(level=0.8)
    close(band["lower"], band["estimate"] - reference.ppf(0.9) * band["se"])
