"""The nonparametric covariance against the steps of Cheng, Honda and Li, stated densely."""

import pickle

import numpy as np
import pandas as pd
import pytest
from dense_kernels import KERNELS, joint_local
from scipy.interpolate import BSpline
from support import SMALL, VISITS, close, fit, panel, real_data, same_fit

import mixedsmooth as ms

DATA = panel(4, clusters=60, sizes=(3, 8))  # enough pairs that no window of HELD widens
FORMULA = "y ~ x + bspline(t, df=5) + bspline(t, by=z, df=5)"
HELD = {"h_mean": 1.2, "h_variance": 2.0, "h_covariance": 2.5}


def smoothed(formula=FORMULA, data=DATA, weights=None, **options):
    covariance = ms.Nonparametric("t", **options)
    return fit(formula, data, cluster="id", covariance=covariance, weights=weights)


def design():
    t = DATA["t"].to_numpy()
    knots = np.pad(np.linspace(t.min(), t.max(), 3), 3, mode="edge")
    basis = BSpline.design_matrix(t, knots, 3).toarray()
    return np.column_stack([DATA["x"], basis, basis * DATA[["z"]].to_numpy()])


def least_squares(covariance):
    weighted = np.linalg.solve(covariance, design())
    return np.linalg.solve(weighted.T @ design(), weighted.T @ DATA["y"])


def dense_covariance(coefficients, weights, crude=False, least=0.0):
    """Steps 2 to 6."""
    t, ones = DATA["t"].to_numpy(), np.ones((len(DATA), 1))
    residuals = DATA["y"].to_numpy() - design() @ coefficients
    if not crude:
        z, partial = np.column_stack([ones, DATA["z"]]), (DATA["y"] - coefficients[0] * DATA["x"])
        curves = joint_local(t, z, np.diag(1 / weights), t, HELD["h_mean"]) @ partial.to_numpy()
        residuals = partial.to_numpy() - np.sum(z * curves.T, axis=1)
    residuals = residuals * np.sqrt(weights)
    variance = joint_local(t, ones, np.eye(len(t)), t, HELD["h_variance"])[0] @ residuals**2

    same = np.equal.outer(*[DATA["id"].to_numpy()] * 2)
    first, second = np.nonzero(same & ~np.eye(len(t), dtype=bool))
    times, place = np.unique(t, return_inverse=True)
    surface = np.empty((len(times), len(times)))
    for j, k in np.ndindex(surface.shape):
        plane = np.array([0 * first + 1, t[first] - times[j], t[second] - times[k]])
        left = plane * KERNELS["epanechnikov"](plane[1:] / HELD["h_covariance"]).prod(axis=0)
        surface[j, k] = np.linalg.solve(
            left @ plane.T, left @ (residuals[first] * residuals[second])
        )[0]
    values, vectors = np.linalg.eigh(surface[np.ix_(place, place)] / len(t))
    kept = len(t) * (vectors * np.where(values > least, values, 0)) @ vectors.T
    np.fill_diagonal(kept, np.maximum(variance, np.diag(kept) / 0.9))
    return kept * same / np.sqrt(np.outer(weights, weights))


@pytest.mark.parametrize(
    ("options", "weights"),
    [
        ({}, None),
        ({}, "w"),
        ({"min_eigenvalue": 0.1}, None),
        ({"residuals": "spline", "h_mean": None}, None),
    ],
)
def test_the_seven_steps(options, weights):
    result = smoothed(weights=weights, **HELD | options)
    w = DATA["w"].to_numpy() if weights else np.ones(len(DATA))
    first = least_squares(np.diag(1 / w))
    covariance = dense_covariance(
        first, w, "residuals" in options, options.get("min_eigenvalue", 0)
    )
    close(result.covariance_matrix().toarray(), covariance)
    close(result.fittedvalues, design() @ least_squares(covariance))
    weighted = np.linalg.solve(covariance, design())
    bread = np.linalg.inv(weighted.T @ design())
    close(result.cov_params("model").loc["x", "x"], bread[0, 0])
    scores = np.bincount(DATA["id"], weighted @ bread[0] * result.resid)
    close(result.bse["x"] ** 2, scores @ scores)


def test_iteration_ends_at_a_fixed_point():
    result = smoothed(iterate=True, **HELD)
    covariance = result.covariance_matrix().toarray()
    assert result.converged
    close(dense_covariance(least_squares(covariance), np.ones(len(DATA))), covariance, 1e-4)
    assert np.abs(covariance - smoothed(**HELD).covariance_matrix()).max() > 1e-3


def test_the_functions_are_those_of_the_blocks():
    result = smoothed(**HELD)
    errors, rows = result.covariance_function(), np.flatnonzero(DATA["id"] == 3)
    block, t = result.covariance_matrix()[rows][:, rows].toarray(), DATA["t"][rows]
    close(errors.variance(t), np.diag(block))
    close(np.triu(errors.surface(t), 1), np.triu(block, 1))
    functions = errors.eigenfunctions(DATA["t"]).to_numpy()
    close(functions.T @ functions / len(DATA), np.eye(len(errors.eigenvalues)), 1e-6)
    close(functions[rows] * errors.eigenvalues.to_numpy() @ functions[rows].T, errors.surface(t))
    parts = result.variance_components
    close(parts["scale"] + parts["nugget"], result.covariance_matrix().diagonal().mean())
    mean, new = (
        result.predict_interval(DATA.iloc[rows], kind=k)["se"] for k in ("mean", "observation")
    )
    close(new**2 - mean**2, np.diag(block))
    assert len(errors.plot().axes) == 4  # one is the colour bar


def test_chosen_bandwidths_recover_a_known_covariance():
    rng = np.random.default_rng(0)
    ids, t = np.repeat(np.arange(1500), 5), rng.uniform(0, 1, 7500)
    first, second = rng.standard_normal((2, 1500))[:, ids]
    y = t**2 + first + second * np.cos(np.pi * t) + rng.normal(0, 0.5 + t / 2)
    errors = smoothed("y ~ bspline(t)", {"id": ids, "t": t, "y": y}).covariance_function()
    at = np.linspace(0.1, 0.9, 9)
    surface = 1 + np.outer(np.cos(np.pi * at), np.cos(np.pi * at))
    # A variance from 1,500 clusters has a relative error of 4%.
    close(errors.surface(at), surface, 0.1)
    close(errors.variance(at), np.diag(surface) + (0.5 + at / 2) ** 2, 0.1)
    close(errors.eigenvalues[:2], [1, 0.5], 0.1)


def _short_spans():
    return DATA[(DATA["t"] - DATA.groupby("id")["t"].transform("median")).abs() < 1]


DESIGNS = {
    "the paper's": lambda: ms.simulate("cheng_honda_li", 40, seed=0, rho=0.8),
    "five visits": lambda: VISITS,
    "two visits": lambda: VISITS[VISITS["visit"] < 2],
    "ties in a cluster": lambda: DATA.assign(t=DATA["t"].round()),
    "short spans": _short_spans,
    "no correlation": lambda: DATA.assign(y=DATA["x"]),
    "negative correlation": lambda: DATA.assign(
        y=DATA["y"] - DATA.groupby("id")["y"].transform("mean")
    ),
    "a far time": lambda: DATA.assign(t=DATA["t"].where(DATA.index != 0, 500.0)),
}


@pytest.mark.filterwarnings(
    "ignore:Nonparametric estimates a whole surface|.*negatively|Too few clusters"
)
@pytest.mark.parametrize("name", DESIGNS)
def test_blocks_are_positive_definite_with_a_tenth_of_noise(name):
    covariance = smoothed("y ~ t", DESIGNS[name]()).covariance_matrix().toarray()
    deviations = np.sqrt(np.diag(covariance))
    assert np.linalg.eigvalsh(covariance / np.outer(deviations, deviations))[0] > 0.1 - 1e-9


def test_times_that_no_cluster_spans_have_no_covariance():
    surface = smoothed("y ~ t", _short_spans()).covariance_function().surface([0.5, 1.0, 5.5])
    assert surface.isna().to_numpy().tolist() == [[0, 0, 1], [0, 0, 1], [1, 1, 0]]


@pytest.mark.filterwarnings("ignore::mixedsmooth.SparseDataWarning")
@pytest.mark.parametrize("term", ["s(t)", "sur(t)", "local(t)", "piecewise(t)", "s(u)"])
def test_every_smoother_uses_it_as_if_known(term):
    result = smoothed(f"y ~ x + {term}")
    known = ms.Known(result.covariance_matrix())
    same_fit(fit(f"y ~ x + {term}", DATA, cluster="id", covariance=known), result)
    close(pickle.loads(pickle.dumps(result)).bse, result.bse)


def test_order_labels_and_units_do_not_matter():
    result = smoothed()
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(100 * DATA["t"], unit="D")
    changed = DATA.assign(
        id="p" + (DATA["id"] * 37 % 61).astype(str), t=days, y=1e-6 * DATA["y"] + 5
    )
    other = smoothed(data=changed.sample(frac=1, random_state=0))
    close((other.fittedvalues.sort_index() - 5) * 1e6, result.fittedvalues, 1e-6)
    close(other.variance_components[list(HELD)], 100 * result.variance_components[list(HELD)], 1e-6)
    assert other.covariance_function().variance().index.dtype.kind == "M"


def test_actg_193a_slopes():
    """Table 3 of Cheng, Honda and Li."""
    data = real_data("actg193a_cd4")
    data = data[data.groupby("id")["id"].transform("size") > 1]
    data = data.assign(**{f"t{k}": 1.0 * (data["treatment"] == k) for k in (2, 3, 4)})
    curves = " + ".join(f"bspline(week, by={by})" for by in ("t3", "t4", "I(t2 * male)"))
    names = ["t2", "scale(age)", "male", "t3:male", "t4:male"]
    formula = f"log_cd4 ~ {' + '.join(names)} + bspline(week) + {curves}"
    independent = ms.fit(formula, data, cluster="id")
    assert independent.n_clusters == 1187
    dense = [0.3602, 0.0934, 0.1711, -0.2926, -0.5296]
    np.testing.assert_allclose(independent.params[names], dense, atol=6e-5)
    efficient = ms.fit(formula, data, cluster="id", covariance=ms.Nonparametric("week"))
    gaps = efficient.params[names] - [0.4038, 0.0818, 0.2246, -0.2908, -0.5653]
    assert np.abs(gaps / [0.2027, 0.0245, 0.1587, 0.2209, 0.2146]).max() < 0.5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ms.Nonparametric("t", h_mean=0), "h_mean must be a positive"),
        (lambda: ms.Nonparametric("t", min_eigenvalue=-1), "min_eigenvalue"),
        (lambda: ms.Nonparametric("t", residuals="raw"), "'local', 'spline'"),
        (lambda: ms.Nonparametric("t", iterate=3), "True or False"),
        (lambda: ms.fit("y ~ t", SMALL, covariance=ms.Nonparametric("t")), "cluster="),
        (lambda: smoothed("y ~ t + (1 | id)"), "already includes a random intercept"),
        (lambda: smoothed("y ~ t + (0 + x | id)"), "leaves none for a random term"),
        (lambda: smoothed("y ~ t", h_mean=1), "no curve in t suits"),
        (lambda: smoothed(residuals="spline", h_mean=1), "nothing to smooth"),
        (lambda: smoothed("y ~ x", DATA.assign(t=1)), "to vary"),
        (lambda: smoothed("y ~ x", DATA[DATA["id"] < 4]), "at least 5 clusters"),
        (lambda: smoothed("y ~ x", DATA.assign(y=DATA["x"])), "exactly"),
        (lambda: smoothed("y ~ x", pd.concat([DATA] * 700)), "limit is 5,000"),
        (lambda: smoothed(**HELD).llf, "no likelihood"),
        (lambda: smoothed(**HELD).aic, "no likelihood"),
        (lambda: fit("y ~ t", SMALL).covariance_function(), "is for Nonparametric"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ms.InputError, match=message):
        call()


def test_few_clusters_bring_a_warning():
    with pytest.warns(ms.MixedSmoothWarning, match="only 12 clusters"):
        smoothed("y ~ t", DATA[DATA["id"] < 12])


def test_two_visits_keep_their_own_variances():
    errors = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 3.2], [3.2, 16]], 200)
    data = {"id": np.repeat(np.arange(200), 2), "t": np.tile([0, 1], 200), "y": errors.ravel()}
    close(smoothed("y ~ t", data).covariance_matrix()[:2, :2].toarray(), np.cov(errors.T, ddof=0))


def test_negative_correlation_brings_a_warning():
    with pytest.warns(ms.MixedSmoothWarning, match="negatively correlated"):
        smoothed("y ~ t", DESIGNS["negative correlation"]())


def test_the_summary_says_when_the_noise_is_at_its_floor():
    close_rows = DATA.assign(y=DATA["id"] % 7 + DATA["x"] / 100)
    assert (
        "In 100% of the rows the nugget is at its floor"
        in smoothed("y ~ t", close_rows, h_variance=9, h_covariance=9).summary()
    )
