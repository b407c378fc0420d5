"""What a curve means: its centring, its `by`, its derivatives and its smoother matrix."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import BSpline
from support import SMALL, DenseModel, close, fit, same_fit

import mixedsmooth as ms

T = SMALL["t"].to_numpy()


def at_rows(result, term, column="t", **options):
    return result.curve(term, at=SMALL[column], **options)["estimate"].to_numpy()


@pytest.mark.parametrize("smooth", ["s(t)", "s(t, order=1)", "s(t, order=3)", "bspline(t, df=7)"])
def test_curves_sum_to_zero_and_add_up_to_the_fit(smooth):
    result = fit(f"y ~ x + {smooth} + s(u) + (1 | id)", SMALL, weights="w")
    first, second = at_rows(result, result.edf_terms.index[2]), at_rows(result, "s(u)", "u")
    assert abs(first.sum()) + abs(second.sum()) < 1e-9
    intercept, slope = result.params
    close(intercept + slope * SMALL["x"] + first + second, result.fittedvalues)
    close(at_rows(result, "s(u)", "u", centered=False), intercept + second)


def test_a_curve_carries_the_level_when_there_is_no_intercept():
    result, usual = fit("y ~ 0 + x + s(t)", SMALL), fit("y ~ x + s(t)", SMALL)
    close(result.fittedvalues, usual.fittedvalues)
    close(result.curve(), usual.curve(centered=False))


@pytest.mark.parametrize(
    "formula", ["y ~ s(t, by=arm)", "y ~ arm + s(t, by=arm)", "y ~ 0 + s(t, by=arm)"]
)
def test_factor_by_gives_a_centred_curve_for_each_level(formula):
    result = fit(f"{formula} + (1 | id)", SMALL)
    assert list(result.smoothing.index) == [f"s(t, by=arm)[{arm}]" for arm in "abc"]
    assert result.smoothing.nunique() == 3
    assert len(result.params) == 3
    for arm in "abc":
        own, label = (SMALL["arm"] == arm).to_numpy(), f"s(t, by=arm)[{arm}]"
        assert abs(at_rows(result, label)[own].sum()) < 1e-9
        close(at_rows(result, label, centered=False)[own], result.fittedvalues[own])


def test_factor_by_equals_separate_fits_with_n_counting_every_cluster():
    options = {"cluster": "id", "covariance": ms.Exchangeable(0.5, scale=2), "se": "model"}
    together = fit("y ~ s(t, by=arm)", SMALL, **options)
    alone = fit("y ~ s(t)", SMALL[SMALL["arm"] == "b"], **options)
    close(together.curve("s(t, by=arm)[b]"), alone.curve(), 1e-5)
    close(
        together.smoothing["s(t, by=arm)[b]"] * together.n_clusters,
        alone.smoothing["s(t)"] * alone.n_clusters,
        1e-4,
    )


def test_numeric_by_is_centred_only_beside_its_column():
    whole = fit("y ~ s(t) + s(t, by=z) + (1 | id)", SMALL)
    coefficient = at_rows(whole, "s(t, by=z)")
    close(at_rows(whole, "s(t)", centered=False) + SMALL["z"] * coefficient, whole.fittedvalues)
    close(at_rows(whole, "s(t, by=z)", centered=False), coefficient)
    split = fit("y ~ z + s(t) + s(t, by=z) + (1 | id)", SMALL)
    close(split.params["z"], coefficient.mean(), 1e-6)
    close(at_rows(split, "s(t, by=z)"), coefficient - coefficient.mean(), 1e-6)
    close(split.curve("s(t, by=z)", centered=False), whole.curve("s(t, by=z)"), 1e-6)


@pytest.mark.parametrize("smooth", ["s(t)", "s(t, order=3)", "bspline(t, df=7)", "s(t, by=z)"])
@pytest.mark.parametrize("derivative", [1, 2])
def test_derivatives_are_those_of_the_curve(smooth, derivative):
    result, at = fit(f"y ~ {smooth} + (1 | id)", SMALL), np.array([-1.0, 0.33, 2.71, 5.5, 8.0])
    above, below = (result.curve(at=at + h, derivative=derivative - 1) for h in (1e-5, -1e-5))
    slopes = (above["estimate"].to_numpy() - below["estimate"].to_numpy()) / 2e-5
    close(result.curve(at=at, derivative=derivative)["estimate"], slopes, 1e-6)


def test_band_of_a_derivative_is_that_of_a_linear_map():
    result, at = fit("y ~ s(t, knots=12) + (1 | id)", SMALL), np.array([0.33, 2.71, 5.5])
    dense = DenseModel(result)
    slopes = (result.smoother_matrix(at=at + 1e-5) - result.smoother_matrix(at=at - 1e-5)) / 2e-5
    rows = slopes @ np.linalg.pinv(dense.map)
    close(result.curve(at=at, derivative=1)["se"] ** 2, np.diag(rows @ dense.bread @ rows.T), 1e-6)


@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
def test_band_off_the_knots_is_the_posterior_of_the_wiener_process(order):
    data = SMALL.assign(t=np.array([0, 1, 1.001, 2, 5, 10.0])[SMALL["visit"] // 5])
    result = ms.fit(
        f"y ~ s(t, order={order}, lam=0.002)", data, covariance=ms.Independence(scale=1)
    )
    t, at = data["t"].to_numpy(), np.array([-2, 0, 0.5, 1.5, 2, 3.3, 7.5, 10.5, 13])
    power, variance = 2 * order - 1, 1 / (len(t) * 0.002)

    def covariance(a, b, power=power):
        return (
            variance * (-1) ** order * np.abs(a[:, None] - b) ** power / (2 * math.factorial(power))
        )

    powers = np.vander(t, order)
    system = np.block(
        [[covariance(t, t) + np.eye(len(t)), powers], [powers.T, np.zeros((order,) * 2)]]
    )
    right = np.vstack([covariance(t, at), np.vander(at, order).T])
    band = result.curve(at=at, centered=False)
    close(band["estimate"], np.linalg.solve(system, right)[: len(t)].T @ data["y"], 1e-7)
    np.testing.assert_allclose(
        band["se"] ** 2, -np.sum(right * np.linalg.solve(system, right), axis=0), rtol=1e-6
    )
    close(result.predict_interval({"t": at}), band)


@pytest.mark.parametrize(("order", "derivative"), [(2, 1), (3, 1), (3, 2), (4, 1), (4, 2), (5, 3)])
def test_band_of_a_derivative_is_the_limit_of_many_knots(order, derivative):
    data, at = (
        SMALL.assign(t=np.array([0, 1, 3, 4, 5, 10])[SMALL["visit"] // 5]),
        [-1, 0, 2.2, 8, 12],
    )
    exact, many = (
        ms.fit(f"y ~ s(t, order={order}, lam=0.002, knots={knots})", data).curve(
            at=at, derivative=derivative
        )
        for knots in ("'all'", "np.arange(-200, 1300) / 100")
    )
    np.testing.assert_allclose(exact["se"], many["se"], rtol=0.005)


@pytest.mark.parametrize(
    ("terms", "label"),
    [
        ("arm + s(t)", "s(t)"),
        ("s(u) + s(t)", "s(t)"),
        ("C(half) + s(t, by=arm)", "s(t, by=arm)[b]"),
    ],
)
def test_the_uncentred_curve_does_not_depend_on_what_carries_the_level(terms, label):
    with_, without = (fit(f"y ~ {one} + {terms}", SMALL) for one in (1, 0))
    close(without.curve(label, centered=False), with_.curve(label, centered=False), 1e-6)


@pytest.mark.parametrize("by", ["flag", "half", "site"])
def test_codes_as_a_lone_by_are_questioned(by):
    data = SMALL.assign(flag=SMALL["z"] > 0, site=SMALL["site"] % 3 + 1)
    with pytest.warns(ms.MixedSmoothWarning, match=rf"write by=C\({by}\)"):
        fit(f"y ~ s(t, by={by})", data)
    fit(f"y ~ s(t) + s(t, by={by})", data)


@pytest.mark.parametrize("smooth", ["s(t)", "bspline(t, df=6)"])
def test_smoother_matrix_maps_partial_residuals_to_the_curve(smooth):
    result = fit(f"y ~ x + {smooth} + s(u) + (1 + t | id)", SMALL)
    label, at = result.edf_terms.index[2], [0.1, 3.0, 7.0]
    partial = SMALL["y"] - result.params["x"] * SMALL["x"] - at_rows(result, "s(u)", "u")
    close(result.smoother_matrix(label) @ partial, at_rows(result, label, centered=False))
    expected = result.curve(label, at, centered=False)["estimate"]
    close(result.smoother_matrix(label, at) @ partial, expected)


@pytest.mark.parametrize(("df", "degree"), [(4, 3), (9, 3), (5, 1), (3, 0)])
def test_bspline_is_generalised_least_squares(df, degree):
    result = fit(f"y ~ x + bspline(t, df={df}, degree={degree}) + (1 | id)", SMALL)
    knots = np.pad(np.linspace(T.min(), T.max(), df - degree + 1), degree, mode="edge")
    design = np.column_stack([SMALL["x"], BSpline.design_matrix(T, knots, degree).toarray()])
    weighted = np.linalg.solve(result.covariance_matrix().toarray(), design).T
    close(result.hat_matrix(), design @ np.linalg.solve(weighted @ design, weighted))
    assert result.edf == df + 1
    assert result.smoothing.empty


def test_bspline_default_size_follows_the_clusters():
    data = pd.concat([SMALL] * 2, ignore_index=True)
    for clusters, df in ((10, 4), (242, 5), (243, 6)):
        assert fit("y ~ bspline(t)", data.assign(g=data.index % clusters), cluster="g").edf == df


def test_offset_is_a_known_part_of_the_mean():
    result = fit("y ~ s(t) + offset(x) + offset(2 * u) + (1 | id)", SMALL)
    offset = SMALL["x"] + 2 * SMALL["u"]
    moved = fit("y ~ s(t) + (1 | id)", SMALL.assign(y=SMALL["y"] - offset))
    close(result.fittedvalues, moved.fittedvalues + offset)
    close(result.fittedvalues, result.hat_matrix() @ (SMALL["y"] - offset) + offset)
    close(result.predict(SMALL), result.fittedvalues)
    close(result.llf, moved.llf)


def test_expressions_and_quoted_names():
    odd = SMALL.rename(columns={"y": "the y", "t": "time (years)", "id": "a|b", "x": "x.1"})
    result = fit("np.exp(`the y` / 9) ~ `x.1` + s(np.sqrt(`time (years)`)) + (1 | `a|b`)", odd)
    plain = SMALL.assign(y=np.exp(SMALL["y"] / 9), t=np.sqrt(SMALL["t"]))
    same_fit(result, fit("y ~ x + s(t) + (1 | id)", plain))
    close(result.predict(odd.head(4)), result.fittedvalues.head(4))
    assert list(fit("`the y` ~ s(`time (years)`)", odd).smoothing.index) == ["s(time (years))"]


def test_a_model_with_no_smooth_is_weighted_least_squares():
    result = ms.fit("y ~ x * arm + I(t**2)", SMALL, weights="w")
    design, w = result.as_mixed_model().X, SMALL["w"].to_numpy()
    bread = np.linalg.inv(design.T @ (w[:, None] * design))
    beta = bread @ design.T @ (w * SMALL["y"])
    scale = w @ (SMALL["y"] - design @ beta) ** 2 / (len(w) - 7)
    close(result.params, beta)
    close(result.cov_params(), scale * bread, 1e-6)
    assert result.edf_terms.to_dict() == {
        "Intercept": 1,
        "x": 1,
        "arm": 2,
        "I(t ** 2)": 1,
        "x:arm": 2,
    }
