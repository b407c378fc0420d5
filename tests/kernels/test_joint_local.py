"""Several varying coefficients in one local fit, against equation (3.2) of Cheng, Honda and Li."""

import pickle

import numpy as np
import pytest
from dense_kernels import joint_local
from support import SMALL, close, fit, same_fit

import mixedsmooth as ms
from mixedsmooth.kernels import problem as kernel_problem

AT = np.array([0.4, 2.05, 5.5])
LABELS = ["local(t)", "local(t, by=z)"]
MULTIPLIERS = np.column_stack([np.ones(len(SMALL)), SMALL["z"]])
BOTH = "y ~ x + local(t, h=1.5) + local(t, by=z) + (1 | id)"


@pytest.mark.parametrize(
    ("weighting", "degree"),
    [
        ("independence", 0),
        ("independence", 1),
        ("independence", 2),
        ("symmetric", 1),
        ("asymmetric", 0),
    ],
)
def test_fit_is_the_dense_profile_estimator(weighting, degree):
    options = f"h=1.8, degree={degree}, weighting='{weighting}'"
    terms = f"local(t, {options}) + local(t, by=z, {options})"
    result = fit(f"y ~ x + {terms} + (1 | id)", SMALL, weights="w")
    t, x, y = (SMALL[name].to_numpy() for name in "txy")
    covariance = result.covariance_matrix().toarray()

    def smoothers(at, derivative=0):
        return joint_local(t, MULTIPLIERS, covariance, at, 1.8, weighting, degree, derivative)

    parts = MULTIPLIERS.T[:, :, None] * smoothers(t)
    rough = np.eye(len(t)) - parts.sum(axis=0)
    whitened = np.linalg.solve(covariance, rough @ x)
    slope = whitened @ rough / (whitened @ rough @ x)
    partial = np.eye(len(t)) - np.outer(x, slope)
    hat = np.eye(len(t)) - rough @ partial
    close(result.hat_matrix(), hat)
    close(result.leverage(), np.diag(hat))
    close(result.params["x"], slope @ y)
    close(result.bse["x"] ** 2, slope @ covariance @ slope)
    close(result.edf_terms[LABELS] + [1, 0], np.trace(parts @ partial, axis1=1, axis2=2))

    for which, label in enumerate(LABELS):
        close(result.smoother_matrix(label, AT), smoothers(AT)[which])
        for derivative in range(degree + 1):
            weights = smoothers(AT, derivative)[which] @ partial
            table = result.curve(label, AT, derivative=derivative, centered=False)
            close(table["estimate"], weights @ y)
            close(table["se"] ** 2, np.diag(weights @ covariance @ weights.T))

    new = {"t": [*AT, t[0]], "x": 0.5, "z": np.array([2.0, -1.0, 0.0, 1.0])}
    first, second = smoothers(new["t"]) @ partial
    weights = 0.5 * slope + first + new["z"][:, None] * second
    close(result.predict(new), weights @ y)
    close(result.predict_interval(new)["se"] ** 2, np.diag(weights @ covariance @ weights.T))


def test_a_lone_coefficient_leaves_the_intercept_parametric():
    data = SMALL.assign(
        y=3 + 2 * SMALL["x"] + (1 + SMALL["t"]) * SMALL["z"] + 1e-6 * SMALL["noise"]
    )
    result = fit("y ~ x + local(t, by=z, h=1)", data)
    close(result.params, [3, 2], 1e-5)
    close(result.curve(at=AT)["estimate"], 1 + AT, 1e-5)


def test_groups_on_different_ranges_are_fitted_as_if_apart():
    data = SMALL[(SMALL["arm"] != "a") | (SMALL["t"] < 2.5)]
    result = fit("y ~ local(t, by=arm, h=1)", data)
    for _, rows in data.groupby("arm"):
        close(result.fittedvalues[rows.index], fit("y ~ local(t, h=1)", rows).fittedvalues)
    assert result.equivalent_bandwidth(5.5, "local(t, by=arm)[b]").item() == 1
    assert result.equivalent_bandwidth(5.5, "local(t, by=arm)[a]").item() > 3


def test_a_window_that_cannot_part_the_curves_widens_and_says_so():
    data = SMALL.assign(z=SMALL["z"].where(SMALL["t"] < 4, 1.0))
    with pytest.warns(ms.SparseDataWarning, match="widened"):
        result = fit("y ~ local(t, h=1) + local(t, by=z)", data)
    assert result.curve("local(t, by=z)")["se"].max() < 3


@pytest.mark.parametrize("select", ["cv", "gcv", "ebbs"])
def test_one_bandwidth_is_chosen_for_all(select):
    formula = "y ~ x + local(t) + local(t, by=z) + (1 | id)"
    result = fit(formula, SMALL, select=select)
    assert result.smoothing.nunique() == 1
    same_fit(fit(formula, SMALL, smoothing=result.smoothing.tail(1)), result)
    shuffled = fit(formula, SMALL.sample(frac=1, random_state=0), select=select)
    close(shuffled.smoothing, result.smoothing)
    if select != "ebbs":
        close(result.smoothing_criterion("local(t)").min(), getattr(result, select))


def test_the_multipliers_units_and_origin_do_not_matter():
    result = fit(BOTH, SMALL)
    # The pilot splines, which give the covariance, do depend on the origin.
    known = {"cluster": "id", "covariance": ms.Known(result.covariance_matrix())}
    moved = fit(BOTH.removesuffix("+ (1 | id)"), SMALL.assign(z=1e6 * (SMALL["z"] + 50)), **known)
    close(moved.fittedvalues, result.fittedvalues, 1e-7)
    close(pickle.loads(pickle.dumps(result)).curve(LABELS[1]), result.curve(LABELS[1]))


def test_a_grid_is_within_its_tolerance_of_the_exact_fit(monkeypatch):
    data, formula = ms.simulate("cheng_honda_li", 40, seed=0), "y ~ x1 + x2 + x3 + x4 + z2 + z3"
    formula += " + local(t, h=0.3) + local(t, by=z1)"
    exact = fit(formula, data).curve("local(t, by=z1)")
    monkeypatch.setattr(kernel_problem, "EXACT_UP_TO", 10)
    result = fit(formula, data)
    assert "grid of" in result.summary()
    gaps = result.curve("local(t, by=z1)")["estimate"] - exact["estimate"]
    assert np.abs(gaps / exact["se"]).max() < 0.02


def test_varying_coefficients_are_refined_together():
    result = fit("y ~ x + bspline(t) + bspline(t, by=z) + (1 | id)", SMALL)
    covariance = result.covariance_matrix().toarray()
    partial = SMALL["y"] - result.params["x"] * SMALL["x"]
    for derivative in (0, 1):
        weights = joint_local(
            SMALL["t"].to_numpy(), MULTIPLIERS, covariance, AT, 1.5, "within", 1, derivative
        )
        for own, label in zip(weights, ["bspline(t)", "bspline(t, by=z)"], strict=True):
            table = result.curve(label, AT, refine=1.5, centered=False, derivative=derivative)
            close(table["estimate"], own @ partial)


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("local(t, h=1) + local(t, by=z, h=2)", {}, "one bandwidth"),
        ("local(t, degree=0) + local(t, by=z)", {}, "same degree"),
        ("local(t) + local(t, by=arm)", {}, "no common curve"),
        ("local(t) + local(t, by=t)", {}, "theirs times t"),
        ("local(t) + local(u, by=z)", {}, "same variable"),
        ("sur(t) + local(t, by=z)", {}, "cannot be fitted beside"),
        ("local(t, by=C(visit))", {}, "distinct values"),
        ("local(t, by=z)", {"select": "plugin"}, "no by"),
    ],
)
def test_refusals(terms, options, message):
    with pytest.raises(ms.InputError, match=message):
        ms.fit(f"y ~ {terms}", SMALL, **options)
