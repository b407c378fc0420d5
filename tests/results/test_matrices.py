"""Smoother matrices, their operators, degrees of freedom and paths, against dense formulas."""

import tracemalloc
from functools import cache

import dense_kernels as dense
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from support import MODELS, OUTCOMES, SMALL, DenseModel, close, fit, green_silverman

import mixedsmooth as ms
from mixedsmooth.inference import traces
from mixedsmooth.kernels import problem
from mixedsmooth.solver import penalised_map

pytestmark = pytest.mark.filterwarnings("ignore::mixedsmooth.SparseDataWarning")

# Ties within and across clusters, which have one row to nine.
TIED = SMALL.assign(t=SMALL["t"].groupby(SMALL["visit"] // 2).transform("min"))
T, Y, X = (TIED[name].to_numpy() for name in ("t", "y", ["x"]))
AT = np.array([0.4, T[0], 3.1, 5.5])
TERMS = {
    "s": "s(t, lam=0.01)",
    "sur": "sur(t, h=1.3)",
    "local": "local(t, h=1.3)",
    "symmetric": "local(t, h=1.3, weighting='symmetric')",
    "piecewise": "piecewise(t, h=1.7)",
}
each_term = pytest.mark.parametrize("name", TERMS)


def dense_smoother(name, covariance, value=None):
    """At the rows, with the term's own λ or h unless another `value` is given."""
    if name == "sur":
        return dense.sur(TIED, covariance, T, value or 1.3)
    if name in ("local", "symmetric"):
        weighting = name.replace("local", "independence")
        return dense.local(TIED, covariance, T, value or 1.3, weighting)
    knots = np.unique(T)
    design, penalty = 1.0 * (T[:, None] == knots), 40 * (value or 0.01) * green_silverman(knots)
    if name == "piecewise":
        design, penalty = dense.bins(T, value or 1.7, 1), 0.0
    weighted = np.linalg.solve(covariance, design).T
    return design @ np.linalg.solve(weighted @ design + penalty, weighted)


def dense_maps(name, covariance, value=None):
    """The maps to the slope and to the fitted values. A spline is backfitted exactly."""
    smoother = dense_smoother(name, covariance, value)
    return dense.profile(smoother, X, covariance, backfit=name in ("s", "piecewise"))


@cache
def case(name):
    result = fit(f"y ~ x + {TERMS[name]} + (1 + t | id)", TIED, weights="w")
    return result, result.covariance_matrix().toarray()


@each_term
def test_the_operator_and_its_transpose_are_the_smoother(name):
    result, covariance = case(name)
    rng = np.random.default_rng(0)
    for at, smoother in (
        (None, dense_smoother(name, covariance)),
        (AT, result.smoother_matrix(at=AT)),
    ):
        operator, values = result.smoother_operator(at=at), rng.normal(size=(len(smoother), 3))
        assert operator.shape == smoother.shape
        close(operator @ Y, smoother @ Y)
        close(operator @ np.eye(len(Y), 4, dtype=int), smoother[:, :4])
        close(operator.T @ values, smoother.T @ values)
        close(operator.rmatvec(values[:, 0]), values[:, 0] @ smoother)


@each_term
def test_rows_of_the_hat_matrix(name):
    result, covariance = case(name)
    hat = dense_maps(name, covariance)[1]
    close(result.hat_rows([7, 0, -1, 7]), hat[[7, 0, -1, 7]])
    close(result.hat_rows(3), hat[[3]])
    close(result.hat_rows(T > 5), hat[T > 5])
    errors = np.diag(result.variance_components["scale"] / TIED["w"])
    conditional = np.eye(len(Y)) - errors @ np.linalg.solve(covariance, np.eye(len(Y)) - hat)
    close(result.hat_rows(range(5), random_effects=True), conditional[:5])


@each_term
def test_degrees_of_freedom(name):
    result, covariance = case(name)
    hat = dense_maps(name, covariance)[1]
    variance = np.trace(hat @ covariance @ hat.T @ np.linalg.inv(covariance))
    test = 2 * np.trace(hat) - variance
    kinds = result.degrees_of_freedom()
    assert list(kinds.index) == ["trace", "variance", "test", "residual"]
    close(kinds, [np.trace(hat), variance, test, len(Y) - test])


@pytest.mark.solver
@pytest.mark.parametrize("model", MODELS)
def test_the_penalised_system_is_that_of_the_mixed_model(model, monkeypatch):
    formula, data, options = MODELS[model]
    result = fit(formula, data, **options)
    system, whole = result.penalised_system(), DenseModel(result)
    assert all(map(sparse.issparse, system[:3]))
    design, penalty, matrix = (part.toarray() for part in system[:3])
    weighted = design.T @ whole.precision
    close(
        matrix - penalty,
        weighted @ design,
        1e-9 * np.abs(matrix).max() / np.abs(weighted @ design).max(),
    )
    scales = np.sqrt(np.diag(matrix))[:, None]
    close(
        design @ (np.linalg.solve(matrix / scales / scales.T, weighted / scales) / scales),
        whole.hat,
        1e-6,
    )
    close(matrix @ system.coefficients, weighted @ data["y"], 1e-7)
    close(result.design_matrix(data) @ system.coefficients, result.fittedvalues)
    close(result.design_matrix().toarray(), design, 0)

    expected = np.trace(whole.hat @ whole.hat)
    close(result.degrees_of_freedom()["variance"], expected, 1e-7)
    monkeypatch.setattr(penalised_map, "LARGEST_MADE_DENSE", 0)
    close(result._fit.map.variance_trace(), expected, 1e-6)


def test_the_design_of_new_rows_predicts_them_and_marks_those_that_lack_a_value():
    result = fit("y ~ arm + s(t) + offset(z) + (1 | id)", SMALL)
    new = pd.DataFrame({"arm": ["c", "a", "b"], "t": [-1.0, np.nan, 2.5], "z": [1.0, 0.0, 2.0]})
    predicted = result.design_matrix(new) @ result.penalised_system().coefficients + new["z"]
    np.testing.assert_allclose(predicted, result.predict(new))
    assert predicted.isna().tolist() == [False, True, False]


@pytest.mark.parametrize(
    "term", ["s(t)", "sur(t, h=1.1)", "local(t, h=1.1)", "piecewise(t, h=1.4)"]
)
def test_under_a_link_they_are_the_working_models(term):
    options = {"family": "poisson", "cluster": "id", "covariance": ms.Exchangeable()}
    result = fit(f"serial ~ x + {term}", OUTCOMES, **options)
    covariance, hat = result.covariance_matrix().toarray(), result.hat_matrix()
    close(result.hat_rows([2, 9]), hat[[2, 9]])
    variance = np.trace(hat @ covariance @ hat.T @ np.linalg.inv(covariance))
    close(result.degrees_of_freedom()["variance"], variance)
    operator = result.smoother_operator()
    close(operator @ np.eye(len(hat)), result.smoother_matrix())
    if "h=1.1" in term:
        close(
            operator @ np.eye(len(hat)),
            getattr(dense, term.split("(")[0])(OUTCOMES, covariance, OUTCOMES["t"], 1.1),
        )
    if term == "s(t)":
        system, mean = result.penalised_system(), result.fittedvalues
        working = np.log(mean) + result.resid / mean
        close(
            system.matrix @ system.coefficients,
            system.design.T @ np.linalg.solve(covariance, working),
            1e-6,
        )
    own = result.smoothing_path(values=result.smoothing.iloc[0])
    close(own.iloc[0], [result.edf, result.gcv, result.cv])


@each_term
def test_the_path_is_each_dense_fit_at_this_covariance(name):
    result, covariance = case(name)
    values = [1e-3, 0.01, 3.0] if name == "s" else [1.3, 2.9, 1.7]
    path, same = result.smoothing_path(values=values), np.equal.outer(*[TIED["id"].to_numpy()] * 2)
    assert (path.index.name, path.index.tolist()) == ("lam" if name == "s" else "h", values)
    assert list(path) == ["edf", "gcv", "cv", "reml"][: 4 if name == "s" else 3]
    scaled = np.linalg.inv(covariance) * np.exp(np.linalg.slogdet(covariance)[1] / len(Y))
    for value, row in path.iterrows():
        hat = dense_maps(name, covariance, value)[1]
        residuals = Y - hat @ Y
        left_out = np.linalg.solve(np.eye(len(Y)) - hat * same, residuals)
        gcv = len(Y) * residuals @ scaled @ residuals / (len(Y) - np.trace(hat)) ** 2
        close(row[:3], [np.trace(hat), gcv, left_out @ scaled @ left_out / len(Y)])
        if name == "s":  # a known covariance has no clusters, so its nλ has another n
            held = fit(
                "y ~ x + s(t)",
                TIED,
                cluster="id",
                covariance=ms.Known(covariance),
                smoothing={"s(t)": value},
            )
            close(row["reml"], -2 * DenseModel(held).log_likelihood(Y, restricted=True))


@pytest.mark.parametrize(
    "terms", ["s(t) + s(u)", "te(t, u, knots=5)", "sur(t, by=arm)", "piecewise(t) + s(u)"]
)
def test_the_default_path_passes_through_the_fit(terms):
    result = fit(f"y ~ x + {terms} + (1 | id)", SMALL)
    label = result.smoothing.index[0]
    path = result.smoothing_path(label)
    assert len(path) > 10
    assert path.index.is_monotonic_increasing
    close(path.loc[result.smoothing[label]][:3], [result.edf, result.gcv, result.cv])
    if "reml" in path:
        close(path["reml"].min(), -2 * result.llf)


def test_a_path_under_a_link_has_the_restricted_likelihood():
    result = fit("event ~ x + s(t) + (1 | id)", OUTCOMES, family="binomial")
    path = result.smoothing_path()
    assert path["reml"].idxmin() == result.smoothing.iloc[0]
    close(path["reml"].min(), -2 * result.llf, 1e-5)


def test_a_rough_point_of_the_path_gets_the_knots_that_it_needs():
    data = ms.simulate("cohort", 100, seed=0)
    result = fit("y ~ s(t) + (1 | id)", data)
    rough = result.smoothing * 1e-4
    options = {
        "cluster": "id",
        "covariance": ms.Known(result.covariance_matrix()),
        "smoothing": rough,
    }
    exact = fit("y ~ s(t, knots='all')", data, **options)
    assert exact.edf > result._fit.design.size
    close(result.smoothing_path(values=rough)["edf"], [exact.edf], 0.005)


@pytest.mark.parametrize("grid", [False, True])
@pytest.mark.parametrize(
    "terms",
    [
        "sur(t, h=0.7)",
        "piecewise(t, h=0.7, degree=2)",
        "local(t, h=0.7) + (1 | id)",
        "local(t, h=0.7, by=C(odd)) + (1 | id)",
        "local(t, h=0.7, weighting='symmetric') + (1 | id)",
    ],
)
def test_a_smoother_that_is_sparse(terms, grid, monkeypatch):
    monkeypatch.setattr(problem, "EXACT_UP_TO", 100 if grid else 2_000)
    data = ms.simulate("cohort", 60, seed=0).eval("w = 1 + visit\nodd = id % 2")
    result = fit(f"y ~ x1 + {terms}", data, weights="w")
    label = result.smoothing.index[-1]
    for at in (None, [-0.2, 3.3, data["t"][0]]):
        matrix = result.smoother_matrix(label, at, sparse=True)
        assert isinstance(matrix, sparse.csr_array)
        assert matrix.nnz < 0.16 * np.prod(matrix.shape)
        close(matrix.toarray(), result.smoother_matrix(label, at))


@each_term
def test_the_covariance_of_the_params_under_another_covariance(name):
    result = fit(f"y ~ x + {TERMS[name]}", TIED, cluster="id")
    slope, under = dense_maps(name, result.covariance_matrix().toarray())[0], case(name)[1]
    for given in (under, sparse.csr_array(under), pd.DataFrame(under)):
        close(result.cov_params(under=given).loc[["x"], ["x"]], slope @ under @ slope.T)


def test_many_nodes_are_probed_together(monkeypatch):
    result = fit("y ~ x1 + sur(t, h=0.3) + (1 | id)", ms.simulate("cohort", 190, seed=0))
    exact = result.degrees_of_freedom()["variance"]
    monkeypatch.setattr(traces, "_EXACT_UP_TO", 100)
    close(traces.variance_trace(result._fit.map, result._fit.design.n_fixed), exact, 0.01)


@pytest.mark.parametrize(
    ("name", "ask", "message"),
    [
        ("s", lambda r: r.smoother_matrix(sparse=True), "not sparse"),
        ("sur", lambda r: r.smoother_matrix(sparse=True), "not sparse"),
        ("piecewise", lambda r: r.smoother_matrix(sparse=True), "not sparse"),
        ("s", lambda r: r.smoother_matrix(sparse="yes"), "True or False"),
        ("s", lambda r: r.hat_rows([len(Y)]), "whole numbers from 0"),
        ("s", lambda r: r.hat_rows([0.5]), "whole numbers from 0"),
        ("s", lambda r: r.hat_rows([[0, 1]]), "whole numbers from 0"),
        ("sur", lambda r: r.design_matrix(), "no design matrix"),
        ("sur", lambda r: r.penalised_system(), "no penalised system"),
        ("s", lambda r: r.smoothing_path(values=[-1]), "each of values"),
        ("sur", lambda r: r.smoothing_path(values=[np.inf]), "each of values"),
        ("s", lambda r: r.smoothing_path(values=[]), "one number or a list"),
        ("s", lambda r: r.smoothing_path("s(u)"), "no curve"),
        ("s", lambda r: r.smoothing_path([0.1, 1]), "as values="),
        (
            "s",
            lambda r: r.cov_params(under=pd.DataFrame(np.eye(len(Y)), TIED.index[::-1])),
            "order",
        ),
        ("s", lambda r: r.cov_params(under=np.eye(3)), "fitted rows"),
        ("s", lambda r: r.cov_params(under=np.tri(len(Y))), "symmetric"),
        ("s", lambda r: r.cov_params(under=-np.eye(len(Y))), "negative variance"),
        ("s", lambda r: r.cov_params("model", under=np.eye(len(Y))), "not both"),
    ],
)
def test_refusals(name, ask, message):
    with pytest.raises(ms.InputError, match=message):
        ask(case(name)[0])


@pytest.mark.parametrize("term", ["s(t)", "sur(t, h=2)", "local(t, h=2)", "piecewise(t, h=1)"])
def test_none_of_them_is_rows_by_rows(term):
    data = ms.simulate("cohort", 3_000, seed=0)
    result = fit(f"y ~ x1 + {term} + (1 | id)", data)
    tracemalloc.start()
    try:
        close((result.smoother_operator() @ data["t"].to_numpy()), data["t"], 1e-7)
        close(result.hat_rows([0, 9])[[0, 1], [0, 9]], result.leverage().iloc[[0, 9]])
        assert 0.5 < result.degrees_of_freedom()["variance"] / result.edf < 2
        assert len(result.smoothing_path(values=result.smoothing * 2)) == 1
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * len(data) ** 2 / 20


@pytest.mark.parametrize("term", ["bspline(t)", "bspline(t, by=x2)"])
def test_under_qif_the_smoother_gives_qifs_curve(term):
    data, at = ms.simulate("cohort", 100, seed=0), [2.0, 5.0, 8.0]
    formula = "y ~ x1 + bspline(t) + bspline(t, by=x2)"
    result = fit(formula, data, cluster="id", covariance=ms.QIF("exchangeable"))
    partial, matrix = data["y"] - result.params["x1"] * data["x1"], result.smoother_matrix(term, at)
    close(matrix @ partial, result.curve(term, at, centered=False)["estimate"], 1e-6)
    close(result.smoother_operator(term, at).T @ np.eye(3), matrix.T)


def test_a_penalty_that_rounding_would_swamp_warns():
    data = ms.simulate("cohort", 15, seed=0)
    assert fit("y ~ s(t)", data).penalty_matrix().shape == (len(data),) * 2
    with pytest.warns(ms.MixedSmoothWarning, match="rounding error can swamp"):
        fit("y ~ s(t, order=4)", data).penalty_matrix()


def test_under_a_link_a_kernels_path_has_no_jump_at_its_own_bandwidth():
    options = {"family": "poisson", "cluster": "id", "covariance": ms.Exchangeable()}
    result = fit("serial ~ sur(t, h=1.5)", OUTCOMES, **options)
    path = result.smoothing_path(values=[1.5, 1.5 + 1e-9])
    close(path.iloc[0], path.iloc[1], 1e-6)


def test_a_kernels_curves_share_one_criterion():
    result = fit(
        "y ~ sur(t, by=C(arm)) + (1 | id)", ms.simulate("cohort", 40, seed=0).eval("arm = id % 2")
    )
    assert result.smoothing_criterion().idxmin() == result.smoothing.iloc[0]
