"""Criteria that users write."""

import pickle
import runpy

import numpy as np
import pandas as pd
import pytest
from dense_criteria import jacobian
from scipy import optimize, special
from support import OUTCOMES, ROOT, SMALL, close, fit, green_silverman

import mixedsmooth as ms

pytestmark = pytest.mark.filterwarnings("ignore:.* has drifted about")
COUNTS = OUTCOMES[OUTCOMES["id"] <= 60]
KNOWN = ms.Exchangeable(0.4, scale=1.5)


class Gaussian(ms.Criterion):
    def __init__(self, scale=1.5):
        self.scale = scale

    def precision(self, eta):
        return np.linalg.inv(self.scale * (0.4 + 0.6 * np.eye(eta.shape[1])))

    def value(self, data, eta, params):
        return -np.sum((data.y - eta) @ self.precision(eta) * (data.y - eta), axis=1) / 2


class WithGradient(Gaussian):
    def gradient(self, data, eta, params):
        return (data.y - eta) @ self.precision(eta)


class WithHessian(WithGradient):
    def hessian(self, data, eta, params):
        return -np.tile(self.precision(eta), (len(eta), 1, 1))


@pytest.mark.parametrize("criterion", [Gaussian, WithGradient, WithHessian])
@pytest.mark.parametrize(
    "term",
    [
        "sur(t, h=0.9)",
        "sur(t, h=0.9, algorithm='backfit')",
        "sur(u, h=0.7, degree=2, kernel='gaussian')",
        "sur(u, h=0.7, ties=False)",
        "sur(t)",
        "s(t, lam=0.01) + bspline(u)",
    ],
)
def test_a_gaussian_criterion_gives_the_closed_form(criterion, term):
    ours = ms.fit_criterion(criterion(), f"y ~ x + arm + {term}", SMALL, cluster="id")
    closed = fit(f"y ~ x + arm + {term}", SMALL, cluster="id", covariance=KNOWN, se="robust")
    for member in ("params", "bse", "fittedvalues", "smoothing", "edf"):
        close(getattr(ours, member), getattr(closed, member), 1e-6)
    close(ours.cov_params("model"), closed.cov_params("model"), 1e-6)
    label = closed.smoothing.index[0]
    for options in ({}, {"derivative": 1}):
        close(
            ours.curve(label, [0.33, 1.7], **options),
            closed.curve(label, [0.33, 1.7], **options),
            1e-6,
        )


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_do_not_matter(unit):
    expected = ms.fit_criterion(Gaussian(), "y ~ x + s(t)", SMALL, cluster="id")
    data = SMALL.assign(y=unit * SMALL["y"])
    result = ms.fit_criterion(Gaussian(1.5 * unit**2), "y ~ x + s(t)", data, cluster="id")
    close(result.params / unit, expected.params, 1e-4)
    close(result.bse / unit, expected.bse, 1e-4)


@pytest.mark.parametrize(("unit", "shift"), [(1e-8, 0.0), (1e8, 0.0), (1.0, 1e6)])
def test_a_poor_start_and_a_distant_origin(unit, shift):
    def normal(data, eta, own):
        return (
            -np.sum((data.y - eta) ** 2 / np.exp(own["log_scale"]) + own["log_scale"], axis=1) / 2
        )

    criterion, data = (
        make({"log_scale": 0.0}, value=normal),
        COUNTS.assign(y=np.log(COUNTS["cost"])),
    )
    expected = ms.fit_criterion(criterion, "y ~ x + s(t)", data, cluster="id")
    result = ms.fit_criterion(
        criterion, "y ~ x + s(t)", data.assign(y=unit * data["y"] + shift), cluster="id"
    )
    close(result.params["x"] / unit, expected.params["x"], 1e-4)
    close(result.bse["log_scale"], expected.bse["log_scale"], 1e-3)


def linked(seed=0, n=150):
    rng = np.random.default_rng(seed)
    t = rng.integers(0, 10, (n, 3)) / 3
    y = (1 + np.sin(2 * t)) @ 0.7 ** np.arange(3) + rng.normal(0, 0.4, n)
    ids, lags = np.divmod(np.arange(3 * n), 3)
    return pd.DataFrame({"id": ids, "lag": lags, "t": t.ravel(), "y": y[ids]})


LINKED = linked()


def test_a_spline_maximises_the_criterion_less_its_penalty():
    result = ms.fit_criterion(ms.LinkedAdditive("lag"), "y ~ s(t)", LINKED, cluster="id")
    knots, codes = np.unique(LINKED["t"], return_inverse=True)
    y, codes = LINKED["y"].to_numpy()[::3], codes.reshape(-1, 3)
    penalty = np.pad(150 * result.smoothing.iloc[0] * green_silverman(knots), (0, 2))

    def values(own):
        residuals = y - own[codes] @ own[-2] ** np.arange(3)
        return -(own[-1] + residuals**2 / np.exp(own[-1])) / 2

    def slope(own):
        return jacobian(values, own).sum(axis=0) - penalty @ own

    curve = result.curve(at=knots, centered=False)
    ours = np.append(curve["estimate"], result.params[["beta", "log_scale"]])
    bread = np.linalg.inv(-jacobian(slope, ours, 1e-4))
    assert np.abs(bread @ slope(ours)).max() < 1e-5
    influence = jacobian(values, ours) @ bread
    to_params = np.vstack([np.append(np.bincount(codes.ravel()) / 450, [0, 0]), np.eye(12)[-2:]])
    close(result.cov_params(), to_params @ influence.T @ influence @ to_params.T, 1e-4)
    close(result.cov_params("model"), to_params @ bread @ to_params.T, 1e-4)
    close(result.test("beta = 0.7").statistic, ((ours[-2] - 0.7) / result.bse["beta"]) ** 2)


def test_the_linked_model_profiles_its_kernel():
    """Its equation (4) is linear in θ, so for each beta the curve has a closed form."""
    result = ms.fit_criterion(
        ms.LinkedAdditive("lag"), "y ~ sur(t, h=0.5, ties=False)", LINKED, cluster="id"
    )
    knots, codes = np.unique(LINKED["t"], return_inverse=True)
    y, t = LINKED["y"].to_numpy()[::3], LINKED["t"].to_numpy()

    def squares(beta):
        powers = beta ** LINKED["lag"].to_numpy()
        mean = (powers[:, None] * np.eye(10)[codes]).reshape(-1, 3, 10).sum(axis=1)
        rows = []
        for point in knots:
            design, kernel = (
                np.vander(t - point, 2, True),
                np.maximum(1 - (t - point) ** 2 / 0.25, 0),
            )
            rows.append(
                np.linalg.solve(design.T * kernel * powers**2 @ design, design.T * kernel * powers)[
                    0
                ]
            )
        others = np.repeat(mean, 3, axis=0) - powers[:, None] * np.eye(10)[codes]
        theta = np.linalg.solve(
            np.eye(10) + np.array(rows) @ others, np.array(rows) @ np.repeat(y, 3)
        )
        return np.sum((y - mean @ theta) ** 2)

    best = optimize.minimize_scalar(squares, (0.6, 0.8))
    assert abs(result.params["beta"] - best.x) < 1e-3 * result.bse["beta"]
    close(np.exp(result.params["log_scale"]), squares(result.params["beta"]) / 150, 1e-3)
    # The bands on the nodes and just off them come by different routes.
    for se in ("robust", "model"):
        own = ms.fit_criterion(
            ms.LinkedAdditive("lag"), "y ~ sur(t, h=0.5)", LINKED, cluster="id", se=se
        )
        close(own.curve(at=knots + 1e-7, centered=False), own.curve(at=knots, centered=False), 1e-5)


class Student(ms.Criterion):
    """Not concave: a far residual has the wrong curvature."""

    def __init__(self):
        self.parameters = {"log_sd": 3.0}

    def value(self, data, eta, params):
        squares = ((data.y - eta) / np.exp(params["log_sd"])) ** 2
        return -np.sum(params["log_sd"] + 2 * np.log1p(squares / 3), axis=1)


def test_a_criterion_that_is_not_concave():
    data = SMALL.assign(y=SMALL["y"] + 20 * (SMALL["rater"] == 0) * SMALL["z"])
    result = ms.fit_criterion(Student(), "y ~ x + t", data, cluster="id")
    design, summing = (
        np.column_stack([np.ones(len(data)), data["x"], data["t"]]),
        np.eye(40)[data["id"]],
    )

    def values(own):
        squares = ((data["y"].to_numpy() - design @ own[:3]) / np.exp(own[3])) ** 2
        return -(own[3] + 2 * np.log1p(squares / 3)) @ summing

    scores = jacobian(values, ours := result.params.to_numpy())
    influence = scores @ np.linalg.inv(
        jacobian(lambda own: jacobian(values, own).sum(axis=0), ours, 1e-4)
    )
    assert np.abs(influence.sum(axis=0)).max() < 1e-5
    close(result.cov_params(), influence.T @ influence, 1e-4)
    for term in ("s(t)", "sur(t)", "piecewise(t)"):
        smooth = ms.fit_criterion(Student(), f"y ~ x + {term}", data, cluster="id")
        assert smooth.converged
        assert abs(smooth.params["x"] - 0.5) < 3 * smooth.bse["x"] < 0.6


def test_a_preliminary_estimate_is_allowed_for():
    """With beta itself held at its estimate, and its influence given, the joint fit comes back."""
    criterion, formula = ms.LinkedAdditive("lag"), "y ~ bspline(t, df=6)"
    joint = ms.fit_criterion(criterion, formula, LINKED, cluster="id")
    held = joint.params[["beta"]]
    parts = joint._fit.map.nuisance.influence[:, :1]
    influence = pd.DataFrame(150 * parts, columns=["beta"]).sample(frac=1, random_state=0)
    known, allowed = (
        ms.fit_criterion(criterion, formula, LINKED, cluster="id", preliminary=held, influence=own)
        for own in (None, influence)
    )
    close(allowed.cov_params(), joint.cov_params().drop(index="beta", columns="beta"), 1e-4)
    close(allowed.curve(centered=False), joint.curve(centered=False), 1e-4)
    assert known.bse["Intercept"] < 0.6 * allowed.bse["Intercept"]
    assert allowed.bootstrap(30, seed=0).bse["Intercept"] > 1.5 * known.bse["Intercept"]
    with pytest.raises(ms.InputError, match="no valid model"):
        allowed.cov_params("model")


class CountEquations(ms.Criterion):
    """A Poisson GEE, which is the gradient of nothing, with a moment equation for its scale."""

    def __init__(self):
        self.parameters = {"scale": 1.0}

    def gradient(self, data, eta, params):
        roots = np.exp(eta / 2)
        pearson, inverse = data.y / roots - roots, np.linalg.inv(0.3 + 0.7 * np.eye(eta.shape[1]))
        return np.column_stack(
            [roots * (pearson @ inverse), np.sum(pearson**2 - params["scale"], axis=1)]
        )


@pytest.mark.parametrize("term", ["bspline(t, df=5)", "sur(t, h=0.8, algorithm='backfit')"])
def test_estimating_functions_take_the_bootstrap(term):
    formula, replicates = f"serial ~ x + {term}", 40 if "bspline" in term else 3
    result = ms.fit_criterion(
        CountEquations(), formula, COUNTS, cluster="id", replicates=replicates
    )
    gee = fit(formula, COUNTS, family="poisson", cluster="id", covariance=ms.Exchangeable(0.3))
    close(result.params[:2], gee.params, 1e-5)
    close(result.params["scale"], np.mean(gee.resid**2 / gee.fittedvalues), 1e-4)
    assert "bootstrap standard errors" in result.summary()
    assert f"has no test, and test({result.edf_terms.index[-1]!r}) says why" in result.summary()
    again = result.bootstrap(replicates, seed=0)
    close(result.bse, again.bse)
    close(result.curve(), again.curve())
    close(pickle.loads(pickle.dumps(result)).bse, result.bse)
    if replicates > 3:  # which leaves a standard error an error of 11%
        assert result.bse["x"] == pytest.approx(gee.bse["x"], rel=0.35)
    with pytest.raises(ms.InputError, match="no valid robust"):
        result.cov_params("robust")
    with pytest.raises(ms.InputError, match="none for this"):
        result.predict_interval(COUNTS)


class OneCase(ms.Criterion):
    def value(self, data, eta, params):
        return np.sum(data.y * special.log_softmax(eta, axis=1), axis=1)


@pytest.mark.parametrize("term", ["sur(t, h=1)", "s(t, edf=3)"])
def test_a_criterion_that_ignores_the_level_is_recognised(term):
    risk = OUTCOMES["cost"]
    data = OUTCOMES.assign(y=risk == risk.groupby(OUTCOMES["id"]).transform("max"))
    ours = ms.fit_criterion(OneCase(), f"y ~ x + {term}", data, cluster="id", se="model")
    built_in = fit(f"y ~ x + {term}", data, cluster="id", family="conditional_logistic")
    close(ours.cov_params(), built_in.cov_params(), 1e-4)
    close(ours.curve(), built_in.curve(), 1e-4)
    close(ours.fittedvalues, built_in.predict(data, scale="link"), 1e-4)


def test_columns_come_in_the_order_asked_for():
    class Decaying(ms.Criterion):
        columns, order = ("years",), "visit"

        def value(self, data, eta, params):
            return -np.sum(data.columns["years"] * (data.y - eta) ** 2 / np.arange(1, 7), axis=1)

    data = COUNTS.sample(frac=1, random_state=0).assign(w=lambda own: own["years"] / own["visit"])
    result = ms.fit_criterion(Decaying(), "cost ~ x + t", data, cluster="id")
    close(result.params, fit("cost ~ x + t", data, weights="w").params, 1e-7)


def test_the_example(capsys):
    names = runpy.run_path(str(ROOT / "examples" / "own_criterion.py"))
    result, share = names["fit"], names["is_immune"].mean()
    assert "converged" in capsys.readouterr().out
    assert abs(result.params["x"] - 0.5) < 3 * result.bse["x"]
    assert special.expit(result.params["log_odds_immune"]) == pytest.approx(share, abs=0.02)


def make(parameters=None, **methods):
    members = {name: staticmethod(method) for name, method in methods.items()}
    return type("Mine", (ms.Criterion,), members | {"parameters": parameters or {}})()


def squares(data, eta, params):
    return -np.sum((data.y - eta) ** 2, axis=1) / 2


def test_a_parameter_that_the_data_cannot_determine():
    shifted = make(
        {"shift": 0.0}, value=lambda data, eta, own: squares(data, eta + own["shift"], {})
    )
    for term in ("t", "sur(t, h=1)"):
        with pytest.warns(ms.ConvergenceWarning, match="flat|still changing"):
            assert not ms.fit_criterion(shifted, f"y ~ {term}", SMALL, cluster="id").converged


def test_a_criterion_with_a_corner():
    absolute = make(value=lambda data, eta, own: -np.abs(data.y - eta).sum(axis=1))
    with pytest.warns(ms.ConvergenceWarning):
        result = ms.fit_criterion(absolute, "y ~ x", COUNTS.assign(y=COUNTS["cost"]), cluster="id")
    assert result.bse.isna().all()


def test_a_score_that_is_flat_at_the_start():
    soft = make(value=lambda data, eta, own: -np.logaddexp(data.y - eta, eta - data.y).sum(axis=1))
    far, near = (
        ms.fit_criterion(soft, f"I(cost + {shift}) ~ x + arm", COUNTS, cluster="id")
        for shift in (15, 0)
    )
    close(far.params - [15, 0, 0], near.params, 1e-5)


def test_large_counts_choose_the_same_smoothness():
    poisson = make(value=lambda data, eta, own: np.sum(data.y * eta - np.exp(eta), axis=1))
    result = ms.fit_criterion(poisson, "I(1e6 * spread) ~ x + s(t)", COUNTS, cluster="id")
    gee = fit("spread ~ x + s(t)", COUNTS, cluster="id", family="poisson")
    close(result.edf, gee.edf, 1e-3)
    close(result.bse["x"], gee.bse["x"], 1e-3)


def test_a_criterion_with_no_maximum_ends():
    upside_down = make(value=lambda data, eta, own: -squares(data, eta, own))
    with pytest.warns(ms.ConvergenceWarning, match="not a loss"):
        assert not ms.fit_criterion(upside_down, "y ~ x", SMALL, cluster="id").converged


@pytest.mark.parametrize(
    ("criterion", "options", "message"),
    [
        (Gaussian, {}, "instance"),
        (make(), {}, "needs a value"),
        (make(value=lambda data, eta, own: np.sum(eta)), {}, "axis=1"),
        (make(value=lambda data, eta, own: squares(data, eta - eta.mean(), own)), {}, "alone"),
        (make(value=lambda data, eta, own: np.log(eta).sum(axis=1)), {}, "not finite for id"),
        (
            make(value=squares, gradient=lambda data, eta, own: eta - data.y),
            {},
            "not the derivative",
        ),
        (make({"a": np.nan}, value=squares), {}, "start of 'a'"),
        (Student(), {"preliminary": {"log_s": 0}}, "Did you mean 'log_sd'"),
        (Student(), {"influence": pd.DataFrame({"log_sd": np.zeros(40)})}, "preliminary"),
        (
            Student(),
            {"preliminary": {"log_sd": 0}, "influence": pd.DataFrame({"log_sd": [0]})},
            "40 clusters",
        ),
        (make({"x": 0}, value=squares), {}, "Rename the parameter"),
        (
            make(
                gradient=lambda data, eta, own: np.diff(data.y - eta, prepend=(data.y - eta)[:, :1])
            ),
            {},
            "sum to zero",
        ),
        (Student(), {"seed": 1}, "se='bootstrap'"),
        (Student(), {"select": "gcv"}, "select"),
        (Student(), {"formula": "y ~ x + (1 | id)"}, "no random term"),
        (Student(), {"formula": "y ~ local(t)"}, r"sur\(t\)"),
        (Student(), {"data": SMALL.assign(x=SMALL["x"].shift())}, "missing"),
        (CountEquations(), {"formula": "w ~ sur(t)"}, "backfit"),
        (ms.LinkedAdditive("visit"), {}, "varies within"),
        (ms.LinkedAdditive("t"), {}, "whole numbers"),
    ],
)
def test_refusals(criterion, options, message):
    with pytest.raises(ms.InputError, match=message):
        ms.fit_criterion(
            criterion, **{"formula": "y ~ x", "data": SMALL, "cluster": "id"} | options
        )
