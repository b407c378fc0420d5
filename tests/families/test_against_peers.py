"""Results of glmmTMB, ordinal, mgcv, nlme and glm, which reference/distributions.R froze."""

import numpy as np
import pandas as pd
import pytest
from support import DISTRIBUTIONS as DATA
from support import fit, frozen

pytestmark = pytest.mark.filterwarnings("ignore:The response (varies|has too many)")

FROZEN = frozen("distributions")
CASES, ROWS = FROZEN["cases"], DATA.iloc[FROZEN["rows"]]
# For estimates in standard errors, and then for those errors. nlme has the expected information
# where the variances meet the coefficients, and mgcv takes a family's parameters as known.
WITHIN = {"lme": (0.001, 0.02), "gam": (0.1, 0.05)}


@pytest.mark.parametrize("name", CASES)
def test_the_same_fit(name):
    case = CASES[name]
    result = fit(case["formula"], DATA, **eval(f"dict({case['options']})"))
    in_errors, share = WITHIN.get(case["peer"], (0.001, 0.005))

    def same(estimates, errors, theirs, their_errors):
        np.testing.assert_array_less(abs(np.array(estimates) - theirs) / their_errors, in_errors)
        np.testing.assert_allclose(errors, their_errors, share)

    assert result.converged
    params, bse = pd.Series(case["params"]), pd.Series(case["bse"])
    same(result.params[params.index], result.bse[params.index], params, bse)
    for component, value in (case.get("components") or {}).items():
        assert result.variance_components[component] == pytest.approx(value, rel=2e-3)
    if "llf" in case:
        assert result.llf == pytest.approx(case["llf"], abs=2e-4)
    if "means" in case:
        np.testing.assert_allclose(result.predict(ROWS), case["means"], 1e-4)
    if "mean_errors" in case:
        np.testing.assert_allclose(result.predict_interval(ROWS)["se"], case["mean_errors"], share)
    if case.get("chances"):
        np.testing.assert_allclose(result.probabilities(ROWS), case["chances"], atol=1e-6)
    for label, theirs in case.get("curves", {}).items():
        curve = result.curve(label, at=ROWS["t"])
        same(curve["estimate"], curve["se"], theirs["estimate"], theirs["se"])
