"""Agreement with results frozen from R, and with the published progesterone fit."""

import json

import numpy as np
import pandas as pd
import pytest
from support import ROOT, close, fit, frozen, green_silverman, real_data, shared

import mixedsmooth as ms

FROZEN = frozen("frozen")

pytestmark = pytest.mark.solver


def refit(case, data):
    options = eval(f"dict({case['options']})", {"ms": ms, "np": np})
    return fit(case["formula"], data, **options)


def compare(result, case, coefficients, relative, fitted):
    """The tolerances are in standard errors, as a ratio, and in the response's deviations."""
    assert result.converged
    errors = np.sqrt(pd.Series(np.diag(result.cov_params("model")), result.params.index))
    for name, value in case["params"].items():
        assert abs(result.params[name] - value) < coefficients * case["bse"][name]
        assert errors[name] == pytest.approx(case["bse"][name], rel=relative)
    for name in ("edf", "gcv", "edf_conditional"):
        if name in case:
            assert getattr(result, name) == pytest.approx(case[name], rel=relative)
    deviation = (result.fittedvalues + result.resid).std()
    for name in ("fittedvalues", "fittedvalues_conditional"):
        if name in case:
            ours = getattr(result, name).iloc[case[name]["rows"]]
            np.testing.assert_allclose(ours, case[name]["values"], atol=fitted * deviation, rtol=0)
    if "covariance_matrix" in case:
        rows = case["covariance_matrix"]["rows"]
        ours = result.covariance_matrix()[rows][:, rows].toarray()
        close(ours, case["covariance_matrix"]["values"], relative)


@pytest.mark.parametrize("name", ["random_slope", "gcv", "serial_with_nugget", "curve_per_group"])
def test_mgcv_on_real_data(name):
    case = json.loads(shared("reference/peers.json").read_text())[name]
    result = refit(case, real_data(case["data"]))
    compare(result, case, coefficients=0.002, relative=0.005, fitted=0.001)


@pytest.mark.parametrize("name", FROZEN)
def test_frozen_case(name):
    case = FROZEN[name]
    result = refit(case, pd.read_csv(ROOT / case["data"]))
    compare(result, case, coefficients=1e-4, relative=2e-4, fitted=1e-4)

    for member in ("llf", "aic"):
        if member in case:
            assert getattr(result, member) == pytest.approx(case[member], abs=1e-4)
    for member in ("variance_components", "smoothing"):
        for label, value in case.get(member, {}).items():
            assert getattr(result, member)[label] == pytest.approx(value, rel=1e-3, abs=1e-6)
    for kind in ("robust", "jackknife"):
        for label, value in case.get(f"bse_{kind}", {}).items():
            assert result.cov_params(kind).loc[label, label] == pytest.approx(value**2, rel=2e-4)
    for member, conditional in (("leverage", False), ("leverage_conditional", True)):
        if member in case:
            ours = result.leverage(conditional).iloc[case[member]["rows"]]
            np.testing.assert_allclose(ours, case[member]["values"], rtol=2e-4)
    for grouping, expected in case.get("random_effects", {}).items():
        ours = result.random_effects[grouping]
        if isinstance(ours.index, pd.MultiIndex):
            ours.index = ours.index.map(":".join)
        for column in ours:
            np.testing.assert_allclose(
                ours.loc[expected["levels"], column], expected[column], atol=1e-4, rtol=1e-4
            )
    for expected in (case[key] for key in ("curve", "second_curve") if key in case):
        ours = result.curve(expected["term"], expected["at"])
        close(ours["estimate"], expected["estimate"], 1e-4)
        np.testing.assert_allclose(ours["se"], expected["se"], rtol=2e-4)


def test_progesterone_stochastic_mixed_model():
    """The model of Zhang, Lin, Raz and Sowers (1998), against dense REML fits."""
    data = real_data("progesterone")
    data = data.assign(t=(data.day - 14) / 10, a=(data.age - 36) / 100, b=(data.bmi - 26) / 100)
    result = ms.fit(
        "log_progesterone ~ a + b + s(t) + (1 | id)",
        data,
        covariance=ms.AR1("t", variance="t + I(t**2)", nugget=True),
    )
    parts = result.variance_components
    ours = [*parts[["var(id: Intercept)", "nugget", "rho"]], np.log(parts["scale"])]
    ours += [*parts[["log_variance(t)", "log_variance(I(t ** 2))"]], result.smoothing["s(t)"]]
    theirs = [0.2611, 0.1364, 0.0966, -2.138, 3.618, -2.130, 0.00403]
    np.testing.assert_allclose(ours, theirs, rtol=0.005)
    np.testing.assert_allclose(result.params[["a", "b"]], [0.929, -2.917], atol=0.002 * 1.922)
    np.testing.assert_allclose(result.bse[["a", "b"]], [1.922, 2.374], rtol=0.005)
    assert result.edf == pytest.approx(11.50, rel=0.005)

    # The frozen fit stopped a little short of the optimum, which ours reaches.
    t, y, knots = data["t"].to_numpy(), data["log_progesterone"].to_numpy(), np.unique(data["t"])
    design = np.column_stack([data["a"], data["b"], t[:, None] == knots])
    penalty = result.n_clusters * np.pad(green_silverman(knots), (2, 0))
    same = np.equal.outer(*[data["id"].to_numpy()] * 2)

    def reml(intercept, nugget, rho, level, slope, bend, lam):
        sd = np.exp((level + slope * t + bend * t**2) / 2)
        serial = np.outer(sd, sd) * rho ** np.abs(t[:, None] - t)
        covariance = same * (intercept + serial) + nugget * np.eye(len(t))
        weighted = np.linalg.solve(covariance, np.column_stack([design, y]))
        normal, right = design.T @ weighted[:, :-1] + lam * penalty, design.T @ weighted[:, -1]
        logdets = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(normal)[1]
        squares = y @ weighted[:, -1] - right @ np.linalg.solve(normal, right)
        return logdets - (len(knots) - 2) * np.log(lam) + squares

    nearby = ours * (1 + 1e-3 * np.vstack([np.eye(7), -np.eye(7)]))
    assert reml(*ours) < min(reml(*point) for point in [theirs, *nearby])
