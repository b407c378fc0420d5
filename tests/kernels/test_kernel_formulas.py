"""The kernel and piecewise estimators against dense statements of their formulas."""

from functools import cache

import dense_kernels as dense
import numpy as np
import pandas as pd
import pytest
from support import LARGE, SMALL, VISITS, close, decaying, fit, real_data

import mixedsmooth as ms

# The formulas hold whether or not the estimate is a good one.
pytestmark = pytest.mark.filterwarnings(
    "ignore:Some local fits",
    "ignore:The residuals of local",
    "ignore:.*silverman kernel has no fit",
)

AT = np.array([-0.1, 0.0, 0.77, 3.1, 6.05])


def with_ties(data):
    """Coarser times, tied within clusters as well as across them. `time` keeps the old ones."""
    return data.assign(time=data["t"], t=data["t"].groupby(data["visit"] // 2).transform("min"))


TIED, LONG = with_ties(SMALL), with_ties(LARGE)

# One for each way that a covariance can be laid out.
STRUCTURES = {
    "independence": ("", TIED, {"cluster": "id", "covariance": ms.Independence(variance="x")}),
    "slope": ("+ (1 + t | id)", TIED, {"weights": "w"}),
    "nested": ("+ (1 | site/id)", TIED.eval("cluster = site"), {}),
    "crossed": ("+ (1 | id) + (1 | rater)", TIED.assign(cluster=0), {}),
    "exchangeable": ("", LONG, {"cluster": "id", "covariance": ms.Exchangeable()}),
    "ar1": ("+ (1 | id)", TIED, {"covariance": ms.AR1("time", within="half")}),
    "ar1 long": ("+ (1 + t | id)", LONG, {"covariance": ms.AR1("time", nugget=True)}),
    # The rows that share a t are then scattered along the series.
    "ar1 apart": (
        "",
        LONG.eval("t = u * 3"),
        {"cluster": "id", "covariance": ms.AR1("visit", -0.6)},
    ),
    "unstructured": (
        "",
        VISITS.eval("t = u * 3"),
        {"cluster": "id", "covariance": ms.Unstructured("visit")},
    ),
    "known": ("+ (1 | id)", LONG, {"covariance": ms.Known(decaying)}),
}


def anchored(data, covariance, at, h, derivative=0):
    def plain(points, order):
        return dense.sur(data, covariance, points, h, derivative=order)

    return dense.anchored(plain, covariance, at, data["t"].to_numpy(), derivative=derivative)


TERMS = {
    "sur(t, h=1.3)": dense.sur,
    "sur(t, h=1.3, anchor=True)": anchored,
    "local(t, h=1.3)": dense.local,
    "local(t, h=1.3, weighting='symmetric')": lambda *a, **k: dense.local(*a, "symmetric", **k),
    "local(t, h=1.3, weighting='asymmetric')": lambda *a, **k: dense.local(*a, "asymmetric", **k),
}


@cache
def case(term, structure):
    random, data, options = STRUCTURES[structure]
    result = fit(f"y ~ x + z + {term} {random}", data, **options)
    covariance = result.covariance_matrix().toarray()
    smoother = TERMS[term](data, covariance, data["t"], 1.3)
    return (
        result,
        data,
        covariance,
        smoother,
        *dense.profile(smoother, data[["x", "z"]].to_numpy(), covariance),
    )


def every_case(test):
    return pytest.mark.parametrize("term", TERMS)(
        pytest.mark.parametrize("structure", STRUCTURES)(test)
    )


def left_out(result, data, hat):
    codes = result._fit.model.clusters.codes
    return codes, np.linalg.solve(np.eye(len(data)) - hat * (codes[:, None] == codes), result.resid)


@every_case
def test_smoother_and_hat_matrices(term, structure):
    result, data, covariance, smoother, slopes, hat = case(term, structure)
    y, identity = data["y"].to_numpy(), np.eye(len(data))
    close(result.smoother_matrix(), smoother)
    close(result.smoother_matrix(at=AT), TERMS[term](data, covariance, AT, 1.3))
    close(result.params[["x", "z"]], slopes @ y)
    close(result.fittedvalues, hat @ y)
    close(result.predict(data), hat @ y)
    close(result.edf, np.trace(hat))
    close(result.edf_terms, [1, 1, 1, np.trace(hat) - 3])

    errors = result._fit.marginal.error_matrix(result._fit.parameters).toarray()
    conditional = identity - errors @ np.linalg.solve(covariance, identity - hat)
    close(result.fittedvalues_conditional, conditional @ y)
    close(result.predict(data, random_effects=True), conditional @ y)
    for matrix, with_effects in ((hat, False), (conditional, True)):
        close(result.hat_matrix(with_effects), matrix)
        close(result.leverage(with_effects), np.diag(matrix))
        close(result.hat_operator(with_effects).T @ y, y @ matrix)


@every_case
def test_criteria_and_standard_errors(term, structure):
    result, data, covariance, _, slopes, hat = case(term, structure)
    rows, residuals = len(data), result.resid.to_numpy()
    scaled = np.linalg.inv(covariance) * np.exp(np.linalg.slogdet(covariance)[1] / rows)
    close(result.gcv, rows * residuals @ scaled @ residuals / (rows - np.trace(hat)) ** 2)
    close(result.cov_params("model").iloc[1:, 1:], slopes @ covariance @ slopes.T)
    if result.n_clusters > 1:
        codes, errors = left_out(result, data, hat)
        close(result.cv, errors @ scaled @ errors / rows)
        for kind, own in (
            ("robust", residuals),
            ("jackknife", errors * np.sqrt(1 - 1 / result.n_clusters)),
        ):
            scores = pd.DataFrame((slopes * own).T).groupby(codes).sum()
            close(result.cov_params(kind).iloc[1:, 1:], scores.T @ scores)


@every_case
def test_curves_and_predictions_with_their_bands(term, structure):
    result, data, covariance, smoother, slopes, hat = case(term, structure)
    y, partial = data["y"].to_numpy(), np.eye(len(data)) - data[["x", "z"]].to_numpy() @ slopes
    middle = covariance
    if result._se != "model":
        codes, errors = left_out(result, data, hat)
        errors = (
            result.resid if result._se == "robust" else errors * np.sqrt(1 - 1 / result.n_clusters)
        )
        middle = np.outer(errors, errors) * (codes[:, None] == codes)

    def check(table, weights):
        close(table["estimate"], weights @ y)
        close(table["se"] ** 2, np.diag(weights @ middle @ weights.T))

    at = np.append(AT, data["t"][:2])
    curve, slope = (TERMS[term](data, covariance, at, 1.3, derivative=k) @ partial for k in (0, 1))
    level = smoother.mean(axis=0) @ partial
    check(result.curve(at=at, centered=False), curve)
    check(result.curve(at=at), curve - level)
    check(result.curve(at=at, derivative=1), slope)
    check(result.predict_interval({"t": at, "x": 2.0, "z": -1.0}), curve + [2, -1] @ slopes)
    check(pd.DataFrame({"estimate": result.params, "se": result.bse})[:1], level[None])


@pytest.mark.parametrize("term", TERMS)
def test_prediction_for_a_known_cluster(term):
    result, data, covariance, _, slopes, hat = case(term, "nested")
    new = data.head(len(AT)).assign(t=AT)
    x, parts = data[["x", "z"]].to_numpy(), result.variance_components
    mean = (
        TERMS[term](data, covariance, AT, 1.3) @ (np.eye(len(x)) - x @ slopes)
        + x[: len(AT)] @ slopes
    )
    shared = (covariance - parts["scale"] * np.eye(len(x)))[: len(AT)]
    weights = mean + shared @ np.linalg.solve(covariance, np.eye(len(x)) - hat)
    errors = weights @ covariance @ weights.T - 2 * weights @ shared.T + shared[:, : len(AT)]
    table = result.predict_interval(new, random_effects=True)
    close(table["estimate"], weights @ data["y"])
    close(table["se"] ** 2, np.diag(errors))


WINDOWS = [
    (kernel, degree)
    for kernel in dense.KERNELS
    for degree in range(1 if kernel == "silverman" else 4)
]


@pytest.mark.parametrize(("kernel", "degree"), WINDOWS)
def test_every_kernel_degree_and_derivative(kernel, degree):
    covariance = case("sur(t, h=1.3)", "slope")[2]
    h, window = (
        1.7 if kernel in ("epanechnikov", "biweight", "triangular", "uniform") else 0.6,
        {"kernel": kernel, "degree": degree},
    )
    variants = [
        ("sur", {"ties": True}),
        ("sur", {"ties": False}),
        ("local", {}),
        ("local", {"weighting": "asymmetric"}),
    ]
    for name, extra in variants + [("local", {"weighting": "symmetric"})] * (kernel != "silverman"):
        options = ", ".join(f"{key}={value!r}" for key, value in (window | extra).items())
        result = fit(f"y ~ {name}(t, h={h}, {options})", TIED, covariance=ms.Known(covariance))
        formula = getattr(dense, name)
        close(result.smoother_matrix(), formula(TIED, covariance, TIED["t"], h, **window, **extra))
        for derivative in range(degree + 1):
            expected = formula(
                TIED, covariance, AT[1:4], h, derivative=derivative, **window, **extra
            )
            close(
                result.curve(at=AT[1:4], derivative=derivative, centered=False)["estimate"],
                expected @ TIED["y"],
            )


def test_closed_form_is_the_limit_of_the_papers_iteration():
    """Equation (19) of Lin and Carroll (2006): a local line for one unit, the rest held."""
    result = fit("y ~ sur(t, h=1.3)", TIED, cluster="id", covariance=ms.Exchangeable(0.5))
    e, t = dense.incidence(TIED)
    scores, y = np.linalg.solve(result.covariance_matrix().toarray(), e).T, TIED["y"].to_numpy()
    own, theta = np.diag(scores @ e), np.zeros(len(t))
    for _ in range(400):
        others = scores @ (y - e @ theta) + own * theta
        for point in np.unique(t):
            root = np.sqrt(dense.KERNELS["epanechnikov"]((t - point) / 1.3) * own)
            theta[t == point] = np.polyfit(t - point, others / own, 1, w=root)[1]
    close(result.fittedvalues, e @ theta)


@pytest.mark.parametrize(
    "term", ["sur(t, h=1.3, degree=2)", "local(t, h=1.3, degree=2, weighting='symmetric')"]
)
def test_under_independence_it_is_the_ordinary_local_polynomial(term):
    result = fit(f"y ~ {term}", TIED, cluster="id", weights="w")
    roots = [
        np.sqrt(dense.KERNELS["epanechnikov"]((TIED["t"] - point) / 1.3) * TIED["w"])
        for point in AT
    ]
    expected = [
        np.polyfit(TIED["t"] - point, TIED["y"], 2, w=root)[2]
        for point, root in zip(AT, roots, strict=True)
    ]
    close(result.curve(at=AT, centered=False)["estimate"], expected)


def test_backfitting_is_the_limit_of_alternating_steps():
    result = fit("y ~ x + z + sur(t, h=1.3, algorithm='backfit') + (1 + t | id)", TIED, weights="w")
    _, _, covariance, smoother, _, _ = case("sur(t, h=1.3)", "slope")
    x, y = (TIED[["x", "z"]] - TIED[["x", "z"]].mean()).to_numpy(), TIED["y"].to_numpy()
    slopes, hat = dense.profile(smoother, x, covariance, backfit=True)
    close(result.hat_matrix(), hat)
    close(result.cov_params().iloc[1:, 1:], slopes @ covariance @ slopes.T)
    beta, weighted = np.zeros(2), np.linalg.solve(covariance, x).T
    for _ in range(100):
        beta = np.linalg.solve(weighted @ x, weighted @ (y - smoother @ (y - x @ beta)))
    close(result.params[["x", "z"]], beta)


@pytest.mark.parametrize(("option", "first"), [("True", 1.6 * 40 ** (-2 / 15)), ("0.9", 0.9)])
def test_one_last_step_at_a_wider_bandwidth(option, first):
    result = fit(f"y ~ x + sur(t, h=1.6, one_step={option}) + (1 | id)", TIED)
    covariance = result.covariance_matrix().toarray()
    smoother = dense.sur(TIED, covariance, TIED["t"], 1.6, first=first)
    close(result.hat_matrix(), dense.profile(smoother, TIED[["x"]].to_numpy(), covariance)[1])
    expected = dense.sur(TIED, covariance, AT, 1.6, first=first)
    close(result.smoother_matrix(at=AT), expected)
    partial = TIED["y"] - result.params["x"] * TIED["x"]
    close(result.curve(at=AT, centered=False)["estimate"], expected @ partial)


def test_covariance_is_the_pilot_splines_or_is_iterated():
    spline, held = (fit(f"y ~ x + {term} + (1 | id)", SMALL) for term in ("s(t)", "sur(t)"))
    close(held.variance_components, spline.variance_components, 0)
    result = fit("y ~ x + sur(t, iterate=True) + (1 | id)", SMALL)
    assert result.converged
    curve = result.curve(at=SMALL["t"])["estimate"].to_numpy()
    given_curve = fit("y ~ x + t + offset(curve) + (1 | id)", SMALL.assign(curve=curve))
    close(result.variance_components, given_curve.variance_components, 1e-5)
    known = fit("y ~ x + sur(t)", SMALL, covariance=ms.Known(result.covariance_matrix()))
    close(known.smoothing, result.smoothing, 1e-12)


@pytest.mark.parametrize(
    "terms", ["0 + arm + x", "arm * x + bspline(u, df=5)", "x + piecewise(u, h=0.7) + offset(z)"]
)
def test_any_unpenalised_terms_are_profiled(terms):
    result = fit(f"y ~ {terms} + sur(t, h=1.3) + (1 | id)", TIED)
    covariance = result.covariance_matrix().toarray()
    x = fit(f"y ~ {terms}", TIED).as_mixed_model().X[:, 1:]
    hat = dense.profile(dense.sur(TIED, covariance, TIED["t"], 1.3), x, covariance)[1]
    offset = TIED["z"] * ("offset" in terms)
    close(result.hat_matrix(), hat)
    close(result.predict(TIED), hat @ (TIED["y"] - offset) + offset)


@pytest.mark.solver
@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("degree", [0, 2])
def test_piecewise_is_least_squares_on_bins_with_its_own_covariance(structure, degree):
    random, data, options = STRUCTURES[structure]
    result = fit(f"y ~ x + piecewise(t, h=1.7, degree={degree}) {random}", data, **options)
    covariance, columns = (
        result.covariance_matrix().toarray(),
        dense.bins(data["t"].to_numpy(), 1.7, degree),
    )
    for matrix, design in (
        (result.smoother_matrix(), columns),
        (result.hat_matrix(), np.c_[data["x"], columns]),
    ):
        weighted = np.linalg.solve(covariance, design).T
        close(matrix, design @ np.linalg.solve(weighted @ design, weighted))
    names = [f"b{place}" for place in range(columns.shape[1])]
    plain = fit(
        f"y ~ 0 + x + {' + '.join(names)} {random}",
        data.assign(**dict(zip(names, columns.T, strict=True))),
        **options,
    )
    close(covariance, plain.covariance_matrix().toarray(), 1e-5)

    slopes = np.linalg.solve(weighted @ design, weighted)[:1]
    partial = np.eye(len(data)) - data[["x"]].to_numpy() @ slopes
    level = np.mean(result.hat_matrix() - data[["x"]].to_numpy() @ slopes, axis=0)
    model = fit(
        f"y ~ x + piecewise(t, h=1.7, degree={degree}) {random}", data, se="model", **options
    )
    for derivative, centered in ((0, False), (0, True), (degree, False)):
        weights = dense.local(data, covariance, AT, 1.5, "within", degree, derivative=derivative)
        weights = weights @ partial - centered * level
        table = model.curve(at=AT, refine=1.5, derivative=derivative, centered=centered)
        close(table["estimate"], weights @ data["y"])
        close(table["se"] ** 2, np.diag(weights @ covariance @ weights.T))


@pytest.mark.parametrize(
    ("term", "label"),
    [
        ("s(t)", "s(t)"),
        ("sur(t, h=1)", "sur(t)"),
        ("s(t, by=arm)", "s(t, by=arm)[b]"),
        ("s(u) + bspline(t, by=z)", "bspline(t, by=z)"),
    ],
)
def test_any_curve_can_be_refined(term, label):
    result = fit(f"y ~ x + {term} + (1 | id)", SMALL)
    multiplier = SMALL["z"] if "by=z" in term else (SMALL["arm"] == "b") | ("by" not in term)
    kept, z = (multiplier != 0).to_numpy(), multiplier.to_numpy(float)
    partial = (
        result.resid + z * result.curve(label, SMALL["t"], centered=False)["estimate"].to_numpy()
    )
    covariance = (result.covariance_matrix().toarray() / np.outer(z + ~kept, z + ~kept))[kept][
        :, kept
    ]
    weights = dense.local(SMALL[kept], covariance, AT, 1.5, "within")
    close(
        result.curve(label, AT, refine=1.5, centered=False)["estimate"],
        weights @ (partial[kept] / z[kept]),
        1e-7,
    )
    chosen = result.curve(label, AT, refine=True)
    close(chosen, result.curve(label, AT, refine=chosen.attrs["bandwidth"]), 0)


def test_a_value_on_an_edge_goes_right_and_the_last_bin_takes_the_remainder():
    t = np.repeat(np.arange(12), 2) * 0.1
    result = fit("y ~ piecewise(t, h=0.3, degree=0)", {"t": t, "y": np.arange(24.0)})
    close(result.fittedvalues, np.repeat([2.5, 8.5, 17.5], [6, 6, 12]))


def test_derivatives_of_a_piecewise_curve():
    result, at = fit("y ~ piecewise(t, h=1.9, degree=3)", SMALL), np.array([-1, 0.5, 3.0, 7.0])
    for derivative in (1, 2, 3):
        above, below = (result.curve(at=at + h, derivative=derivative - 1) for h in (1e-5, -1e-5))
        slopes = (above["estimate"].to_numpy() - below["estimate"].to_numpy()) / 2e-5
        close(result.curve(at=at, derivative=derivative)["estimate"], slopes, 1e-6)


@pytest.mark.parametrize(
    ("h", "frozen", "published"),
    [(0.1, [1.4066, -2.6363], [1.2009, -2.4408]), (0.5, [1.7897, -2.7681], [1.7898, -2.8327])],
)
def test_progesterone_slopes_of_chen_and_jin(h, frozen, published):
    data = real_data("progesterone")
    data = data.assign(t=(data.day - 14) / 10, a=(data.age - 36) / 100, b=(data.bmi - 26) / 100)
    result = fit(f"log_progesterone ~ a + b + piecewise(t, h={h})", data, cluster="id", se="robust")
    np.testing.assert_allclose(result.params[["a", "b"]], frozen, atol=5e-5)
    assert np.all(np.abs(result.params[["a", "b"]] - published) < 0.2 * result.bse[["a", "b"]])
