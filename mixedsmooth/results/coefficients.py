"""The first layer of `Result`: its state and its coefficients."""

import os
import warnings
from collections.abc import Callable
from functools import cached_property, wraps
from typing import Any, NoReturn, TypeVar, cast

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Floats
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.exceptions import InputError, MixedSmoothWarning
from mixedsmooth.inference import prediction
from mixedsmooth.inference.choice import reference_for, require_valid, uncertainty_for
from mixedsmooth.inference.doubts import about_tests, is_checked_at_once
from mixedsmooth.inference.reference import Reference
from mixedsmooth.inference.uncertainty import Resampled, Uncertainty, covariance_under
from mixedsmooth.linalg.threads import one_thread
from mixedsmooth.options import require_choice, require_share
from mixedsmooth.records import Record
from mixedsmooth.results.bootstrap import Bootstrap
from mixedsmooth.results.saving import contents_of_result, save
from mixedsmooth.results.wald_tables import wald_table
from mixedsmooth.solver.sandwiches import EVERY_KIND

F = TypeVar("F", bound=Callable[..., Any])


def needs_rows(member: F) -> F:
    """Mark a member of `Result` that is no sum over the clusters, and so needs them all at hand."""

    @wraps(member)
    def checked(result: "Coefficients", *arguments: Any, **options: Any) -> Any:
        result._fit.model.backend.require_rows(member.__name__)
        return member(result, *arguments, **options)

    return cast(F, checked)


class Coefficients:
    """The members of `Result` that give its state and its estimated parameters."""

    _fit: Estimate
    _se: str
    _df: str
    _notes: tuple[str, ...]
    _cholesky: str
    _replicates: Bootstrap | None
    _cache: dict[object, Any]

    def __init__(
        self,
        fit: Estimate,
        se: str,
        notes: tuple[str, ...],
        cholesky: str,
        replicates: Bootstrap | None = None,
        df: str = "auto",
    ) -> None:
        vars(self).update(_fit=fit, _se=se, _notes=notes, _cholesky=cholesky)
        vars(self).update(_replicates=replicates, _df=df, _cache={})

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"A fit cannot be changed, so {name!r} cannot be set.")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"A fit cannot be changed, so {name!r} cannot be deleted.")

    def __reduce__(self) -> tuple[Any, ...]:
        state = self._fit, self._se, self._notes, self._cholesky, self._replicates, self._df
        return type(self), state

    def __repr__(self) -> str:
        return f"<mixedsmooth fit of {self.formula!r} to {self.nobs:,} rows>"

    def _once(self, key: object, compute: Callable[[], Any]) -> Any:
        if key not in self._cache:
            self._cache[key] = compute()
        return self._cache[key]

    def _by_row(self, values: Floats, name: str) -> pd.Series:
        return pd.Series(values, self._fit.model.table.index.copy(), name=name, copy=True)

    def save(self, path: str | os.PathLike[str], *, rows: bool = True) -> None:
        """Write the fit to a file, which `mixedsmooth.load` opens in this and every later release.

        The file is a zip of JSON and arrays, with no code. It is written whole or not at all.

        Parameters
        ----------
        path : str or path
            The file to write, such as "cd4.fit".
        rows : bool, default True
            Whether the file holds the rows that were fitted. Without them it has no responses, ids
            or BLUPs, and gives only the tables, curves, balanced means and population predictions.
            A sandwich's degrees of freedom still need each cluster's weights, which can reveal its
            covariates. A fit with `df="asymptotic"` keeps nothing by cluster.

        Returns
        -------
        None
            The file is only written.

        Raises
        ------
        InputError
            If the file cannot be written, or the fit has something that no file can hold.

        Examples
        --------
        >>> import mixedsmooth as ms
        >>> import os, tempfile
        >>> fit = ms.fit("y ~ x1 + s(t) + (1 | id)", ms.simulate("cohort", 100, seed=0))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(path := os.path.join(folder, "cohort.fit"), rows=False)
        ...     loaded = ms.load(path)
        >>> loaded.table().equals(fit.table())
        True
        """
        save(self, path, rows)

    def _contents(self, rows: bool) -> Record:
        return contents_of_result(self, rows)

    # The data and the fit's state

    @property
    def nobs(self) -> int:
        """The number of rows used.

        Returns
        -------
        int
            The rows of the data, less those `dropped`.
        """
        return self._fit.model.tally.rows

    @property
    def n_clusters(self) -> int:
        """The number of independent clusters.

        Returns
        -------
        int
            It equals `nobs` if every row is independent.
        """
        return self._fit.model.tally.clusters

    @property
    def dropped(self) -> pd.Index:
        """The rows that the fit left out.

        Returns
        -------
        Index
            The labels of the rows with a missing value or a weight of zero, and of those in a
            matched set with no case or no control.
        """
        return self._fit.model.table.dropped.copy()

    @property
    def converged(self) -> bool:
        """Whether the fit converged.

        Returns
        -------
        bool
            If it is False, the notes of `summary()` say why.
        """
        return self._fit.failure is None

    @property
    def backend(self) -> str:
        """The library that factored the equations.

        Returns
        -------
        str
            "cholmod" or "scipy".
        """
        return self._cholesky

    # Estimates

    @cached_property
    def _named(self) -> tuple[list[str], Floats]:
        return self._fit.named()

    def _kind(self, kind: str | None) -> str:
        """Check a kind of standard error, which is by default the fit's."""
        kind = self._se if kind is None else kind
        require_choice("kind", kind, list(dict.fromkeys(["auto", *EVERY_KIND, self._se])))
        kind = self._se if kind == "auto" else kind
        require_valid(self._fit, kind)
        return kind

    def _uncertainty(self, kind: str | None = None) -> Uncertainty:
        """Return the covariance of the estimates of that `kind`."""
        if (kind := self._kind(kind)) == "bootstrap":
            covariance = self._replicates.cov_params().to_numpy() if self._replicates else None
            return Resampled(self._fit, covariance)
        return self._once(kind, lambda: uncertainty_for(self._fit, kind, self._df))

    @cached_property
    def _reference(self) -> Reference:
        return reference_for(self._fit, self._uncertainty(), self._df)

    @property
    def formula(self) -> str:
        """The model's formula.

        Returns
        -------
        str
            The text that was given to `fit`.
        """
        return self._fit.model.specification.formula

    @property
    def params(self) -> pd.Series:
        """The parametric coefficients.

        Returns
        -------
        Series
            The estimates by column name, followed by any parameters of a user's criterion.
        """
        return pd.Series(self._named[1], index=self._named[0], name="estimate", copy=True)

    def cov_params(self, kind: str | None = None, *, under: Any = None) -> pd.DataFrame:
        """Return the covariance matrix of `params`.

        Parameters
        ----------
        kind : {"model", "robust", "jackknife", "cr2", "windmeijer"}, optional
            The model-based covariance, the cluster sandwich, the jackknife that leaves out one
            cluster at a time, the bias-reduced sandwich, or that of `QIF`. By default it is the
            fit's own kind.
        under : array_like or sparse array, optional
            A covariance of the response at the fitted rows, such as another fit's
            `covariance_matrix()`. The result is then A·under·A', where A takes the response to
            `params`. Under a link it must be that of the working response.

        Returns
        -------
        DataFrame
            A square frame, labelled like `params`.

        Raises
        ------
        InputError
            If that kind is not valid for the estimator, or the clusters cannot give it.

        Notes
        -----
        `under` is refused where some error does not come through the response: for `sur` in a mixed
        model under a link, for measurement error, and for a criterion with parameters of its own.
        """
        names = pd.Index(self._named[0])
        if under is not None and kind is not None:
            raise InputError("cov_params takes a kind or under=, and not both. Give one.")
        covariance = self._covariance(kind) if under is None else covariance_under(self._fit, under)
        return pd.DataFrame(covariance, index=names, columns=names, copy=True)

    def _covariance(self, kind: str | None) -> Floats:
        design, uncertainty = self._fit.design, self._uncertainty(kind)
        key = ("cov", uncertainty.kind)
        return self._once(key, lambda: uncertainty.of_params(design.parametric()[1]))

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`.

        Returns
        -------
        Series
            The roots of the diagonal of `cov_params()`.
        """
        errors = np.sqrt(np.maximum(self._covariance(None).diagonal(), 0.0))
        return pd.Series(errors, index=self._named[0], name="se")

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided Wald p-values of `params`.

        Returns
        -------
        Series
            The reference is t, on the degrees of freedom that `table()` shows.
        """
        self._warn_of_tests()
        return self._table(0.95)["pvalue"].rename("p")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return Wald confidence intervals for `params`.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the confidence level, so the default gives 95% intervals.

        Returns
        -------
        DataFrame
            The columns `lower` and `upper`, with a row for each of `params`.
        """
        require_share("alpha", alpha, 0.05)
        self._warn_of_tests()
        return self._table(1 - alpha)[["lower", "upper"]]

    def _table(self, level: float) -> pd.DataFrame:
        (names, values), errors = self._named, self.bse.to_numpy()
        with one_thread():
            return wald_table(pd.Index(names), values, errors, self._reference.of_params, level)

    @cached_property
    def _doubts(self) -> tuple[str, ...]:
        """The warnings about the coefficients' tests."""
        with one_thread():
            return tuple(about_tests(self._fit, self._reference, self._covariance(None)))

    def _warn_of_tests(self) -> None:
        """Give those warnings, unless the fit did."""
        for doubt in () if is_checked_at_once(self._fit, self._se) else self._doubts:
            warnings.warn(doubt, MixedSmoothWarning, stacklevel=3)

    @property
    def smoothing(self) -> pd.Series:
        """The smoothing parameter of each term.

        Returns
        -------
        Series
            A spline's λ, or the bandwidth h, by term. λ is infinite where a spline is its
            unpenalised polynomial. Pass it to `fit` as `smoothing` to hold these values.
        """
        return pd.Series(self._fit.smoothing, dtype=float, name="smoothing")

    @property
    def variance_components(self) -> pd.Series:
        """The parameters of the random terms and of the errors' covariance, fixed ones too.

        Returns
        -------
        Series
            The values by name, such as "var(id: Intercept)", "scale" and "rho". NaN marks one with
            no meaning, such as the correlation of an effect whose variance is zero.
        """
        components = self._fit.marginal.components(self._fit.parameters)
        return pd.Series(components, dtype=float, name="variance_components")

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """The predicted random effects (BLUPs).

        Returns
        -------
        dict of DataFrame
            For each grouping, such as "id", a row for each level and a column for each effect.
        """
        parts: dict[str, list[pd.DataFrame]] = {}
        effects = prediction.random_effects(self._fit)
        for term, values in zip(self._fit.model.random, effects, strict=True):
            frame = pd.DataFrame(values, index=term.levels.labels, columns=term.names)
            parts.setdefault(term.levels.name, []).append(frame)
        return {name: pd.concat(frames, axis=1) for name, frames in parts.items()}
