"""The scikit-learn estimator that wraps `ms.fit`."""

import keyword
import warnings
from collections.abc import Hashable
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import sparse

from mixedsmooth.api import fit
from mixedsmooth.arrays import Floats
from mixedsmooth.data.column_names import single_column
from mixedsmooth.data.frames import as_frame, labels_for
from mixedsmooth.exceptions import InputError, enumerate_few
from mixedsmooth.formula.parse import parse
from mixedsmooth.options import column_names, require_flag

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.exceptions import DataConversionWarning
    from sklearn.utils.validation import check_is_fitted
except ImportError as error:
    raise ImportError("This needs scikit-learn. Install it, or the extra [sklearn].") from error

__all__ = ["MixedSmoothRegressor"]

_RESPONSE, _WEIGHTS, _GROUPS = "_response", "_sample_weight", "_groups"


class _WrongType(InputError, TypeError):
    """A value of X is no number, date or label. scikit-learn expects a `TypeError` for that."""


class MixedSmoothRegressor(RegressorMixin, BaseEstimator):
    """A semiparametric regression for scikit-learn's pipelines, searches and cross-validation.

    X holds the columns that the model reads. An array's are named x0, x1 and so on. The cluster's
    may come as `groups`, which metadata routing passes after `set_fit_request(groups=True)`. Split
    by cluster, as `GroupKFold` does, to score a model meant for new subjects.
    `ms.fit` describes the options from `cluster` to `missing` in full.

    Parameters
    ----------
    formula : str
        The terms, such as "x + s(t) + (1 | id)". It may begin with a plain name for y, as in
        "cd4 ~ s(t)".
    cluster : str or list of str, optional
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
    zero : str, optional
        The terms for the logit of an extra zero, as for `ms.fit`.
    hurdle : str, optional
        The terms for the logit of any zero, as for `ms.fit`.
    dispersion : str, optional
        The terms for the log of the family's dispersion, as for `ms.fit`.

    Attributes
    ----------
    result_ : Result
        The fitted model, as `ms.fit` returns it.
    n_features_in_ : int
        The number of columns of X in the fit.
    feature_names_in_ : numpy.ndarray
        The names of those columns, if they had any.

    Notes
    -----
    In a pipeline, `set_output(transform="pandas")` keeps the columns' names. To be scored, y must
    be numbers. `sample_weight` gives the fit's `weights`. A row that lacks a value is predicted as
    NaN, which scikit-learn's scores refuse. `groups` stands for the grouping that the model names
    and X lacks, or else is the `cluster`. With `random_effects=True`, give it to `predict` too.

    With ordinary terms it passes `check_estimator`. It declares `poor_score`, since the formula
    says which columns count. With a curve, `check_sample_weight_equivalence_on_dense_data` fails,
    because weights are precisions: a weight of two is not two rows when λ is chosen.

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

    # Unless it is asked for, `groups` goes to the splitter alone.
    __metadata_request__fit: ClassVar = {"groups": False}
    __metadata_request__predict: ClassVar = {"groups": False}

    def __init__(
        self,
        formula: str,
        *,
        cluster: str | list[str] | None = None,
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
        zero: str | None = None,
        hurdle: str | None = None,
        dispersion: str | None = None,
    ) -> None:
        self.formula, self.cluster, self.covariance = formula, cluster, covariance
        self.family, self.link, self.select, self.smoothing = family, link, select, smoothing
        self.se, self.df, self.quadrature, self.missing = se, df, quadrature, missing
        self.zero, self.hurdle, self.dispersion = zero, hurdle, dispersion
        self.random_effects = random_effects

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "drop"
        tags.regressor_tags.poor_score = True  # the formula says which columns count, not the data
        return tags

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None
    ) -> "MixedSmoothRegressor":
        """Fit the model.

        Parameters
        ----------
        X : frame or array of shape (rows, columns)
            The columns that the model reads.
        y : array-like of shape (rows,)
            The response, matched to the rows of X by position.
        sample_weight : array-like of shape (rows,), optional
            Precision weights, also matched by position: an error's variance is divided by its
            weight. By default the rows weigh the same.
        groups : array-like of shape (rows,), optional
            Each row's cluster. It stands for the grouping that the formula or `cluster` names and X
            lacks. If X lacks none, it is the `cluster`.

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
        if y is None:
            raise InputError(
                "The fit requires y to be passed, but the target y is None. Give one value for "
                "each row of X."
            )
        if len(frame) == 1:
            raise InputError("X has 1 sample, which leaves nothing to estimate a variance from.")
        names = [str(name) for name in (getattr(y, "name", None), "y") if _is_plain(name)]
        free = next((name for name in names if name not in frame.columns), _RESPONSE)
        formula, response = self._whole_formula(free)
        added = {response: _one_for_each_row("y", y, frame)}
        if sample_weight is not None:
            added[_WEIGHTS] = _one_for_each_row("sample_weight", sample_weight, frame)
        options = self.get_params(deep=False)
        del options["formula"], options["random_effects"]
        self._grouping = None if groups is None else self._name_for_groups(formula, frame)
        if self._grouping:
            added[self._grouping] = _one_for_each_row("groups", groups, frame)
            options["cluster"] = _GROUPS if self._grouping == _GROUPS else self.cluster
        weights = None if sample_weight is None else _WEIGHTS
        self.result_ = fit(formula, frame.assign(**added), weights=weights, **options)
        self.n_features_in_ = frame.shape[1]
        if _has_names(X):
            self.feature_names_in_ = np.array(frame.columns, dtype=object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        return self

    def predict(self, X: Any, groups: Any = None) -> Floats:
        """Predict the mean of each row.

        Parameters
        ----------
        X : frame or array of shape (rows, columns)
            The columns that the model reads. An array must have those of the fit, in their order.
        groups : array-like of shape (rows,), optional
            Each row's cluster, for `random_effects=True` after a fit that was given `groups`.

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
                raise InputError(
                    f"X has {now} features, but {type(self).__name__} is expecting {before} "
                    "features as input."
                )
            frame = frame.set_axis(getattr(self, "feature_names_in_", frame.columns), axis=1)
        if groups is not None:
            if not self._grouping:
                raise InputError("The fit was given no groups, so leave them out here.")
            frame = frame.assign(**{self._grouping: _one_for_each_row("groups", groups, frame)})
        elif self.random_effects and self._grouping not in (None, _GROUPS, *frame.columns):
            raise InputError("random_effects=True needs each row's cluster. Give groups here too.")
        return self.result_.predict(frame, random_effects=self.random_effects).to_numpy(copy=True)

    def _name_for_groups(self, formula: str, frame: pd.DataFrame) -> str:
        """Return the column that `groups` is to be."""
        named = [name for term in parse(formula).random for name in term.grouping]
        named += column_names("cluster", self.cluster) if self.cluster else []
        lacking = [name for name in dict.fromkeys(named) if not labels_for(frame, name)]
        if len(lacking) > 1:
            raise InputError(f"groups can be one grouping, but X lacks {enumerate_few(lacking)}.")
        if self.cluster and not lacking:
            raise InputError(
                f"The clusters are given twice: as groups, and as the column {self.cluster!r} of "
                "X. Leave out one."
            )
        return lacking[0] if lacking else _GROUPS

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
    is_frame = hasattr(table, "columns") or isinstance(table, pd.Series)  # or one row of a frame
    return is_frame or not (hasattr(table, "__array__") or isinstance(table, list | tuple))


def _as_frame(table: Any) -> pd.DataFrame:
    if sparse.issparse(table):
        raise InputError("X is sparse, which is not supported. Convert it with X.toarray().")
    if _has_names(table):
        return as_frame(table)
    table = table if isinstance(table, pd.DataFrame | list | tuple) else np.asarray(table)
    if np.ndim(table) != 2:
        raise InputError(
            "X must be a frame, or an array with a row for each observation. Reshape your data."
        )
    frame = pd.DataFrame(table).infer_objects()
    if not frame.shape[1]:
        raise InputError(
            f"X has 0 feature(s) (shape={frame.shape}) while a minimum of 1 is required."
        )
    if any(kind.kind == "c" for kind in frame.dtypes):
        raise InputError("Complex data not supported. X must hold real numbers, dates or labels.")
    for cell in (c for _, column in frame.items() if column.dtype == object for c in column):
        if not isinstance(cell, Hashable):
            raise _WrongType(f"In X, each argument must be a string or a number, not {cell!r:.40}.")
    return frame.set_axis([f"x{place}" for place in range(frame.shape[1])], axis=1)


def _one_for_each_row(name: str, values: Any, frame: pd.DataFrame) -> Any:
    column = values.array if isinstance(values, pd.Series) else np.asarray(values)
    if column.shape not in ((len(frame),), (len(frame), 1)):
        raise InputError(f"{name} must have one value for each of the {len(frame):,} rows of X.")
    if name == "y" and column.ndim == 2:
        message = "A column-vector y was passed when a 1d array was expected. Give y.ravel()."
        warnings.warn(message, DataConversionWarning, stacklevel=3)
    return column if column.ndim == 1 else column[:, 0]
