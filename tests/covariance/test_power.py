"""Errors whose deviation is a power of the fitted value."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from support import ROOT, close, fit, same_fit

import mixedsmooth as ms

DATA = pd.read_csv(ROOT / "tests" / "reference" / "translations.csv")
FORMULA = "size ~ s(t) + (1 | id)"


def test_it_is_the_variance_formula_in_its_own_conditional_fitted_values():
    result = fit(FORMULA, DATA, covariance=ms.AR1("visit", power=True))
    held = DATA.assign(log_mean=np.log(result.fittedvalues_conditional))
    again = fit(FORMULA, held, covariance=ms.AR1("visit", variance="log_mean"))
    same_fit(result, again, 1e-5)
    close(result.llf, again.llf, 1e-7)
    close(result.table()["df"], again.table()["df"], 1e-3)
    halved = again.variance_table().to_numpy() * [[1], [1], [1], [0.5]]
    close(result.variance_table(), halved, 1e-3)


@pytest.mark.parametrize("scale", [None, 0.02])
def test_a_fixed_power_scales_the_nugget_too(scale):
    errors = ms.AR1("visit", 0.5, nugget=True, scale=scale, power=0.8)
    result = fit("size ~ t", DATA, cluster="id", covariance=errors, weights="u")
    named, lags = result.variance_components, np.subtract.outer(*[DATA["visit"].to_numpy()] * 2)
    plain = named["scale"] * 0.5 ** np.abs(lags) * np.equal.outer(*[DATA["id"].to_numpy()] * 2)
    deviations = result.fittedvalues**0.8 / np.sqrt(DATA["u"])
    expected = np.outer(deviations, deviations) * (plain + named["nugget"] * np.eye(len(DATA)))
    close(result.covariance_matrix().toarray(), expected, 1e-5)
    assert named["scale"] == pytest.approx(scale or named["scale"], rel=1e-12)


@pytest.mark.parametrize("random_effects", [False, True])
def test_a_new_observation_has_the_variance_of_its_own_prediction(random_effects):
    result, new = fit(FORMULA, DATA, covariance=ms.Independence(power=True)), DATA[::50]
    named = result.variance_components
    mean, single = (
        result.predict_interval(new, kind=kind, random_effects=random_effects)
        for kind in ("mean", "observation")
    )
    errors = named["scale"] * mean["estimate"] ** (2 * named["power"])
    close(single["se"] ** 2 - mean["se"] ** 2, errors + named.iloc[0] * (not random_effects))


@pytest.mark.parametrize("factor", [1e-8, -1e8])
def test_the_unit_and_sign_of_the_response_do_not_matter(factor):
    errors = ms.Independence(power=True)
    result = fit(FORMULA, DATA, covariance=errors)
    other = fit(FORMULA, DATA.assign(size=factor * DATA["size"]), covariance=errors)
    close(other.fittedvalues / factor, result.fittedvalues, 1e-6)
    close(other.variance_components["power"], result.variance_components["power"], 1e-5)


def test_it_is_tested_against_a_constant_variance():
    fits = [fit(FORMULA, DATA, covariance=ms.Independence(power=power)) for power in (False, True)]
    table = ms.compare(*fits)
    assert (table["df"][1], table["pvalue"][1] < 1e-6) == (1, True)


def test_it_gives_no_likelihood_ratio_test_of_the_mean():
    options = {"covariance": ms.Independence(power=1), "select": "ml"}
    fits = [fit(formula, DATA, **options) for formula in ("size ~ t", "size ~ t + x")]
    with pytest.warns(ms.MixedSmoothWarning, match="under power= the mean is not"):
        assert ms.compare(*fits)["pvalue"].isna().all()


@pytest.mark.parametrize("rows", [300, 40_000])
def test_large_blocks_and_many_rows(rows):
    """NumPy may reuse the memory of arrays this large."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((rows, 2)), columns=["t", "u"])
    data["y"] = (2 + 9 * data["t"]) * (1 + np.sin(9 * data["u"]) / 9 + rng.normal(0, 0.1, rows))
    kind = partial(ms.Spatial, ["t", "u"]) if rows < 1_000 else ms.Independence
    result = fit("y ~ t", data, covariance=kind(power=True))
    held = data.assign(log_mean=np.log(result.fittedvalues))
    assert result.converged
    close(result.llf, fit("y ~ t", held, covariance=kind(variance="log_mean")).llf, 1e-6)


def test_fitted_values_through_zero_are_flagged():
    with pytest.warns(ms.MixedSmoothWarning, match="pass through zero"):
        ms.fit("I(size - 12) ~ t", DATA, covariance=ms.Independence(power=0.01))


@pytest.mark.parametrize(
    ("formula", "options", "power", "message"),
    [
        ("size ~ 1", {}, True, "every row has the same fitted value"),
        ("size ~ t", {"family": "gamma"}, True, "has its own variance function"),
        ("size ~ t", {"dispersion": "t"}, True, "cannot go with dispersion="),
        ("size ~ t", {"measurement_error": {"t": 0.001}}, 1, "measurement_error hides"),
        ("size ~ t", {}, "yes", "power must be True, or a number"),
    ],
)
def test_refusals(formula, options, power, message):
    with pytest.raises(ms.InputError, match=message):
        ms.fit(formula, DATA, covariance=ms.Independence(power=power), **options)
