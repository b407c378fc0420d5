"""`MixedSmoothRegressor` among scikit-learn's tools."""

from importlib.metadata import version

import numpy as np
import pytest
from sklearn import config_context
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_predict, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator
from support import SMALL, close, fit, same_fit

import mixedsmooth as ms
from mixedsmooth.sklearn import MixedSmoothRegressor

X, Y = SMALL[["x", "t", "id"]], SMALL["y"]
TERMS = "x + s(t) + (1 | id)"


def test_a_clone_fits_what_fit_does():
    model = MixedSmoothRegressor(f"y ~ {TERMS}", covariance=ms.AR1("t"), random_effects=True)
    copy = clone(model).fit(X, Y.set_axis(Y.index[::-1]), sample_weight=SMALL["w"])
    expected = fit(f"y ~ {TERMS}", SMALL, covariance=ms.AR1("t"), weights="w")
    same_fit(copy.result_, expected)
    close(copy.predict(X), expected.fittedvalues_conditional)
    assert copy.get_params() == model.get_params()
    assert list(X) == list(copy.feature_names_in_) == ["x", "t", "id"]
    with pytest.raises(NotFittedError):
        model.predict(X)


def test_in_a_pipeline_the_columns_are_numbered():
    pipeline = make_pipeline(StandardScaler(), MixedSmoothRegressor("x0 + s(x1) + (1 | x2)"))
    close(pipeline.fit(X, Y).predict(X), fit(f"y ~ {TERMS}", SMALL).fittedvalues, 1e-6)


def test_cross_validation_by_groups():
    folds = GroupKFold(3)
    predicted = cross_val_predict(MixedSmoothRegressor(TERMS), X, Y, groups=X["id"], cv=folds)
    for train, test in folds.split(X, Y, X["id"]):
        close(predicted[test], fit(f"y ~ {TERMS}", SMALL.iloc[train]).predict(X.iloc[test]))
    search = GridSearchCV(MixedSmoothRegressor(TERMS), {"formula": ["x", TERMS]}, cv=folds)
    assert search.fit(X, Y, groups=X["id"]).best_params_ == {"formula": TERMS}


WEIGHTS = {
    "check_sample_weight_equivalence_on_dense_data": (
        "Weights are precisions, and a row of weight two does not count as two rows in choosing λ."
    )
}


@pytest.mark.filterwarnings("ignore::mixedsmooth.MixedSmoothWarning")
@pytest.mark.parametrize(("formula", "expected"), [("x0", {}), ("s(x0)", WEIGHTS)])
def test_scikit_learn_s_own_checks(formula, expected):
    if version("scikit-learn").startswith("1.6."):
        reason = "This version tries sparse data on an estimator whose tags say that it takes none."
        expected = expected | {"check_sample_weight_equivalence_on_sparse_data": reason}
    model = MixedSmoothRegressor(formula)
    results = check_estimator(model, expected_failed_checks=expected, on_skip=None)
    assert {check["check_name"] for check in results if check["status"] == "xfail"} == set(expected)
    assert sum(check["status"] == "passed" for check in results) > 40


@pytest.mark.parametrize(
    ("terms", "options", "meant"),
    [
        (TERMS, {}, {}),
        ("x + t", {"cluster": "id"}, {"cluster": "id"}),
        (
            "x + t",
            {"covariance": ms.Exchangeable()},
            {"cluster": "id", "covariance": ms.Exchangeable()},
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::mixedsmooth.MixedSmoothWarning")
def test_clusters_come_by_metadata_routing(terms, options, meant):
    with config_context(enable_metadata_routing=True):
        model = MixedSmoothRegressor(terms, **options).set_fit_request(groups=True)
        scaler = StandardScaler(with_mean=False, with_std=False).set_output(transform="pandas")
        asked = {"cv": GroupKFold(3), "return_estimator": True, "return_indices": True}
        done = cross_validate(
            make_pipeline(scaler, model), X[["x", "t"]], Y, params={"groups": X["id"]}, **asked
        )
    for pipeline, train in zip(done["estimator"], done["indices"]["train"], strict=True):
        same_fit(pipeline[-1].result_, fit(f"y ~ {terms}", SMALL.iloc[train], **meant))


def test_groups_go_to_the_splitter_alone_unless_asked_for():
    with config_context(enable_metadata_routing=True):
        asked = {"params": {"groups": X["id"]}, "cv": GroupKFold(3), "return_estimator": True}
        result = cross_validate(MixedSmoothRegressor("x"), X, Y, **asked)["estimator"][0].result_
    assert result.n_clusters == result.nobs


def test_groups_give_the_blups_and_are_never_ignored():
    model = MixedSmoothRegressor(TERMS, random_effects=True).fit(X[["x", "t"]], Y, groups=X["id"])
    close(model.predict(X[["x", "t"]], groups=X["id"]), model.result_.fittedvalues_conditional)
    with pytest.raises(ms.InputError, match="Give groups here too"):
        model.predict(X[["x", "t"]])
    with pytest.raises(ms.InputError, match="given twice"):
        MixedSmoothRegressor("x", cluster="id").fit(X, Y, groups=X["id"])


@pytest.mark.parametrize(
    ("formula", "x", "y", "message"),
    [
        ("np.log(y) ~ x", X, Y, "plain name"),
        (TERMS, X, Y[:5], "one value for each"),
        (TERMS, X, None, "one value for each"),
        (TERMS, np.ones(len(Y)), Y, "X must be a frame"),
        (TERMS, X.to_numpy(), Y, "no column"),
    ],
)
def test_refusals(formula, x, y, message):
    with pytest.raises(ms.InputError, match=message):
        MixedSmoothRegressor(formula).fit(x, y)
