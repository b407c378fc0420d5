"""The scikit-learn estimator that wraps `ms.fit`."""

import keyword
from typing import Any

import numpy as np
import pandas as pd

from mixedsmooth.api import fit
from mixedsmooth.arrays import Floats
from mixedsmooth.data.column_names import single_column
from mixedsmooth.data.frames import as_frame
from mixedsmooth.exceptions import InputError
from mixedsmooth.formula.parse import parse
from mixedsmooth.options import require_flag

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_is_fitted
except ImportError as error:
    raise ImportError("This needs scikit-learn. Install it, or the extra [sklearn].") from error

__all__ = ["MixedSmoothRegressor"]

_RESPONSE, _WEIGHTS = "_response", "_sample_weight"


class MixedSmoothRegressor(RegressorMixin, BaseEstimator):
    """A semiparametric regression for scikit-learn's pipelines, searches and cross-validation.

    X holds every column that the model reads, the cluster's too. An array's columns are named x0,
    x1 and so on. Split by cluster, as `GroupKFold` does, to score a model meant for new subjects.
    `ms.fit` describes the options from `cluster` to `missing` in full.

    Parameters
    ----------
    formula : str
        The terms, such as "x + s(t) + (1 | id)". It may begin with a plain name for y, as in
        "cd4 ~ s(t)".
    cluster : str, optional
        The column whose levels are independent of each other. By default it is the grouping that
        every random term is nested in.
    covariance : covariance structure, optional
        The errors' covariance within a cluster, such as `ms.AR1("t")`. The default is independence.
    family : str, default "gaussian"
        The response's distribution, such as "binomial" or "poisson".
    link : str, optional
        The link function. The default is the family's usual one.
    select : str, optional
        How smoothness is chosen, such as "reml", "gcv" or "cv". The default suits the model.
    smoothing : mapping or pandas.Series, optional
        The λ or h to hold fixed, by term. By default the data choose them.
    se : str, default "auto"
        The kind of standard error: "model", "robust", "jackknife" or "cr2". "auto" suits the model.
    quadrature : int, optional
        The number of Gauss-Hermite nodes for a single random effect of a model that is not
        Gaussian. The default is 15, and 1 is Laplace's approximation.
    missing : str, default "drop"
        "drop" leaves incomplete rows out of the fit, and "raise" refuses them.
    random_effects : bool, default False
        Whether `predict` adds the BLUPs of the clusters that the fit saw.
    df : str, default "auto"
        The reference of the tests in `result_`, as for `ms.fit`.

    Attributes
    ----------
    result_ : Result
        The fitted model, as `ms.fit` returns it.
    n_features_in_ : int
        The number of columns of X in the fit.
    feature_names_in_ : numpy.ndarray
        The names of those columns, if they had any.

    Examples
    --------
    >>> import mixedsmooth as ms
    >>> from mixedsmooth.sklearn import MixedSmoothRegressor
    >>> data = ms.simulate("cohort", 50, seed=0)
    >>> X, y = data[["id", "t", "x1", "x2"]], data["y"]
    >>> model = MixedSmoothRegressor("x1 + x2 + s(t) + (1 | id)").fit(X, y)
    >>> round(float(model.score(X, y)), 2)
    0.42
    """

    def __init__(
        self,
        formula: str,
        *,
        cluster: str | None = None,
        covariance: Any = None,
        family: str = "gaussian",
        link: str | None = None,
        select: str | None = None,
        smoothing: Any = None,
        se: str = "auto",
        quadrature: int | None = None,
        missing: str = "drop",
        random_effects: bool = False,
        df: str = "auto",
    ) -> None:
        self.formula, self.cluster, self.covariance = formula, cluster, covariance
        self.family, self.link, self.select, self.smoothing = family, link, select, smoothing
        self.se, self.df, self.quadrature, self.missing = se, df, quadrature, missing
        self.random_effects = random_effects

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "MixedSmoothRegressor":
        """Fit the model.

        Parameters
        ----------
        X : frame or array of shape (rows, columns)
            Every column that the model reads, the cluster's too.
        y : array-like of shape (rows,)
            The response, matched to the rows of X by position.
        sample_weight : array-like of shape (rows,), optional
            Precision weights, also matched by position: an error's variance is divided by its
            weight. By default the rows weigh the same.

        Returns
        -------
        MixedSmoothRegressor
            This estimator, with the fit in `result_`.

        Raises
        ------
        InputError
            If the data, formula or options cannot be used.
        """
        require_flag("random_effects", self.random_effects)
        frame = _as_frame(X)
        names = [str(name) for name in (getattr(y, "name", None), "y") if _is_plain(name)]
        free = next((name for name in names if name not in frame.columns), _RESPONSE)
        formula, response = self._whole_formula(free)
        added = {response: _one_for_each_row("y", y, frame)}
        if sample_weight is not None:
            added[_WEIGHTS] = _one_for_each_row("sample_weight", sample_weight, frame)
        options = self.get_params(deep=False)
        del options["formula"], options["random_effects"]
        weights = None if sample_weight is None else _WEIGHTS
        self.result_ = fit(formula, frame.assign(**added), weights=weights, **options)
        self.n_features_in_ = frame.shape[1]
        if _has_names(X):
            self.feature_names_in_ = np.array(frame.columns, dtype=object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        return self

    def predict(self, X: Any) -> Floats:
        """Predict the mean of each row.

        Parameters
        ----------
        X : frame or array of shape (rows, columns)
            The columns that the model reads. An array must have those of the fit, in their order.

        Returns
        -------
        numpy.ndarray of shape (rows,)
            The population mean, or under a link the typical subject's. With `random_effects=True`
            it includes the BLUPs. It is NaN where a value that the model needs is missing.
        """
        check_is_fitted(self)
        frame = _as_frame(X)
        if not _has_names(X):
            now, before = frame.shape[1], self.n_features_in_
            if now != before:
                raise InputError(f"X has {now} columns, and had {before} in the fit.")
            frame = frame.set_axis(getattr(self, "feature_names_in_", frame.columns), axis=1)
        return self.result_.predict(frame, random_effects=self.random_effects).to_numpy(copy=True)

    def _whole_formula(self, default: str) -> tuple[str, str]:
        """Return the formula and the name of its response, which is `default` if it had none."""
        if not isinstance(self.formula, str):
            raise InputError(f"formula must be text, such as 'x + s(t)', not {self.formula!r:.60}.")
        terms = self.formula.strip().removeprefix("~")
        formula = terms if "~" in terms else f"{default} ~ {terms}"
        if (name := single_column(left := parse(formula).response)) is None:
            raise InputError(
                f"The predictions would be of {left}, but be scored against y. Give the response "
                "as a plain name, and use TransformedTargetRegressor to transform it."
            )
        return formula, name


def _is_plain(name: object) -> bool:
    return isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name)


def _has_names(table: Any) -> bool:
    if isinstance(table, pd.DataFrame):
        return any(isinstance(name, str) for name in table.columns)
    return not isinstance(table, np.ndarray | list | tuple)


def _as_frame(table: Any) -> pd.DataFrame:
    if _has_names(table):
        return as_frame(table)
    if np.ndim(table) != 2:
        raise InputError("X must be a frame, or an array with a row for each observation.")
    frame = pd.DataFrame(table).infer_objects()
    return frame.set_axis([f"x{place}" for place in range(frame.shape[1])], axis=1)


def _one_for_each_row(name: str, values: Any, frame: pd.DataFrame) -> Any:
    column = values.array if isinstance(values, pd.Series) else np.asarray(values)
    if column.shape not in ((len(frame),), (len(frame), 1)):
        raise InputError(f"{name} must have one value for each of the {len(frame):,} rows of X.")
    return column if column.ndim == 1 else column[:, 0]
