"""`MixedSmoothRegressor` among scikit-learn's tools."""

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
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
