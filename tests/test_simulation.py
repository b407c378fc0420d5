"""`ms.simulate`, and the scripts that repeat the papers' simulations."""

import numpy as np
import pandas as pd
import pytest
from support import fit

import mixedsmooth as ms

BALANCED = ["lin_wang_welsh_carroll", "chen_jin", "lin_carroll_2001", "lin_carroll_2006"]


def errors_of(data):
    mean = sum(slope * data[name] for name, slope in data.attrs["params"].items())
    varying = sum(data[name] * data[f"theta_{name}"] for name in data.filter(regex="^z"))
    return data["y"] - data["theta"] - mean - varying


@pytest.mark.parametrize("design", [*BALANCED, "cheng_honda_li", "cohort"])
def test_a_seed_fixes_the_draw(design):
    data = ms.simulate(design, 7, seed=1)
    assert data["id"].nunique() == 7
    pd.testing.assert_frame_equal(data, ms.simulate(design, 7, seed=1))
    assert not data.equals(ms.simulate(design, 7, seed=2))


@pytest.mark.parametrize("design", BALANCED)
def test_errors_have_the_stated_covariance(design):
    data = ms.simulate(design, 20_000, seed=0)
    errors, covariance = (
        errors_of(data).to_numpy().reshape(20_000, -1),
        np.array(data.attrs["covariance"]),
    )
    # Each entry's standard error is at most 1% of the largest variance.
    np.testing.assert_allclose(errors.T @ errors / 20_000, covariance, atol=0.04 * covariance.max())


@pytest.mark.parametrize(
    ("design", "options", "random", "covariance", "truth"),
    [
        ("cheng_honda_li", {"rho": 0.8}, "", ms.AR1("t"), [4.95, 0.8]),
        ("cohort", {"model": "ar1"}, "+ (1 | id)", ms.AR1("t"), [0.64, 0.49, 0.6]),
        ("cohort", {"model": "slope"}, "+ (1 + t || id)", None, [0.64, 0.01, 0.49]),
    ],
)
def test_a_fit_recovers_the_covariance(design, options, random, covariance, truth):
    data = ms.simulate(design, 8_000, seed=0, **options)
    result = fit(
        f"e ~ 1 {random}", data.assign(e=errors_of(data)), cluster="id", covariance=covariance
    )
    np.testing.assert_allclose(result.variance_components, truth, rtol=0.08)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (["chen"], {}, "design='chen' is not available"),
        (["chen_jin"], {"rho": 0.5}, "no option 'rho'. It takes none"),
        (["cohort", 0], {}, "n must be a count"),
        (["cohort"], {"model": "ar2"}, "model='ar2'"),
        (["cohort"], {"seed": "a"}, "seed must be"),
        (["lin_wang_welsh_carroll"], {"curve": 5}, "1, 2, 3 or 4"),
    ],
)
def test_refusals(arguments, options, message):
    with pytest.raises(ms.InputError, match=message):
        ms.simulate(*arguments, **options)


def test_diverging_clusters_have_the_papers_number_and_length():
    plain, longer = (
        ms.simulate("cheng_honda_li", 256, seed=0, diverging=diverging).groupby("id").size()
        for diverging in (False, (2, 3))
    )
    assert (longer[:24] == 4 * plain[:24]).all()  # 3·256^(3/8) clusters, 2·256^(1/8) times as long
    assert (longer[24:] == plain[24:]).all()
    with pytest.raises(ms.InputError, match="pair"):
        ms.simulate("cheng_honda_li", diverging=(1, 2, 3))
