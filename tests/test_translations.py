"""Rows of the translation page, beside what their R calls gave on the same data."""

import numpy as np
import pandas as pd
import pytest
from support import ROOT, close, fit, frozen, translations

import mixedsmooth as ms

FROZEN, ROWS = frozen("translations"), translations()
DATA = pd.read_csv(ROOT / "tests" / "reference" / "translations.csv")


def translated(call):
    result = eval(f"fit({ROWS[call]})", {"ms": ms, "fit": fit, "d": DATA})
    assert result.converged
    return result


@pytest.mark.parametrize("call", [call for call in FROZEN if call.startswith("gam")])
def test_a_smooth_is_mgcvs(call):
    """With a knot at each place the two are one estimator. Otherwise their bases differ.

    A third of a standard error, in root mean square, adds a tenth to a mean squared error.
    """
    result, case = translated(call), FROZEN[call]
    ours = result.predict_interval(DATA.iloc[case["rows"]])
    gaps = (ours["estimate"] - case["fitted"]) / case["se"]
    if "k=40" in call:
        assert np.abs(gaps).max() < 1e-3
        close(ours["se"], case["se"], 1e-4)
        close(result.edf, case["edf"], 1e-4)
    else:
        assert np.sqrt(np.mean(gaps**2)) < 1 / 3
        assert 0.85 < np.mean(ours["se"] / case["se"]) < 1.2


@pytest.mark.parametrize("call", [call for call in FROZEN if not call.startswith("gam")])
@pytest.mark.filterwarnings("ignore:.*Unstructured estimates")
def test_a_covariance_is_rs(call):
    result, case = translated(call), FROZEN[call]
    assert np.abs((result.params - case["params"]) / case["bse"]).max() < 0.002
    np.testing.assert_allclose(result.bse, case["bse"], rtol=0.001)
    if "llf" in case:
        assert result.llf == pytest.approx(case["llf"], abs=1e-3)
    if "df" in case:
        np.testing.assert_allclose(result.table()["df"], case["df"], rtol=0.003)
    if theirs := case.get("parameters"):
        ours = result.variance_components.filter(regex=r"^(?!var\(|scale)").copy()
        variance = result.variance_components["scale"] + ours.get("nugget", 0.0)
        if "nugget" in ours:
            ours["nugget"] /= variance
        close(ours, [*theirs.values()] if isinstance(theirs, dict) else theirs, 1e-3)
        assert variance == pytest.approx(case["variance"], rel=1e-3)
