"""The first layer of `Result`: its state and its coefficients."""

from collections.abc import Callable
from functools import cached_property, wraps
from typing import Any, NoReturn, TypeVar, cast

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Floats
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.inference import prediction
from mixedsmooth.inference.uncertainty import KINDS, Resampled, Uncertainty, require_valid
from mixedsmooth.options import require_choice, require_share
from mixedsmooth.results.bootstrap import Bootstrap

F = TypeVar("F", bound=Callable[..., Any])


def needs_rows(member: F) -> F:
    """Mark a member of `Result` that is no sum over the clusters, and so needs them all at hand."""

    @wraps(member)
    def checked(result: "Coefficients", *arguments: Any, **options: Any) -> Any:
        result._fit.model.backend.require_rows(member.__name__)
        return member(result, *arguments, **options)

    return cast(F, checked)


class Coefficients:
    _fit: Estimate
    _se: str
    _notes: tuple[str, ...]
    _backend: str
    _replicates: Bootstrap | None
    _cache: dict[object, Any]

    def __init__(
        self,
        fit: Estimate,
        se: str,
        notes: tuple[str, ...],
        backend: str,
        replicates: Bootstrap | None = None,
    ) -> None:
        vars(self).update(_fit=fit, _se=se, _notes=notes, _backend=backend, _cache={})
        vars(self).update(_replicates=replicates)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"A fit cannot be changed, so {name!r} cannot be set.")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"A fit cannot be changed, so {name!r} cannot be deleted.")

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (
            self._fit,
            self._se,
            self._notes,
            self._backend,
            self._replicates,
        )

    def __repr__(self) -> str:
        return (
            f"<mixedsmooth fit of {self._fit.model.specification.formula!r} to {self.nobs:,} rows>"
        )

    def _once(self, key: object, compute: Callable[[], Any]) -> Any:
        if key not in self._cache:
            self._cache[key] = compute()
        return self._cache[key]

    def _by_row(self, values: Floats, name: str) -> pd.Series:
        index = self._fit.model.table.index.copy()
        return pd.Series(values, index=index, name=name, copy=True)

    # The data and the fit's state

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._fit.model.tally.rows

    @property
    def n_clusters(self) -> int:
        return self._fit.model.tally.clusters

    @property
    def dropped(self) -> pd.Index:
        """The index of the rows left out for a missing value or a weight of zero."""
        return self._fit.model.table.dropped.copy()

    @property
    def converged(self) -> bool:
        return self._fit.failure is None

    @property
    def backend(self) -> str:
        """What factored the equations: "cholmod" or "scipy"."""
        return self._backend

    # Estimates

    @cached_property
    def _named(self) -> tuple[list[str], Floats]:
        return self._fit.named()

    def _uncertainty(self, kind: str | None = None) -> Uncertainty:
        kind = self._se if kind is None else kind
        require_choice("kind", kind, list(dict.fromkeys(["auto", *KINDS, self._se])))
        kind = self._se if kind == "auto" else kind
        require_valid(self._fit, kind)
        if kind == "bootstrap":
            given = self._replicates.cov_params().to_numpy() if self._replicates else None
            return Resampled(self._fit, given)
        return self._once(kind, lambda: Uncertainty(self._fit.map, kind))

    @property
    def params(self) -> pd.Series:
        """The parametric coefficients by column name, and then a criterion's own parameters."""
        return pd.Series(self._named[1], index=self._named[0], name="estimate", copy=True)

    def cov_params(self, kind: str | None = None) -> pd.DataFrame:
        """The covariance of `params`: "model", "robust" or "jackknife". By default, the fit's."""
        names, spread, design = self._named[0], self._uncertainty(kind), self._fit.design
        matrix = self._once(("cov", spread.kind), lambda: spread.of_params(design.parametric()[1]))
        return pd.DataFrame(matrix, index=names, columns=names, copy=True)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`."""
        covariance = self.cov_params()
        errors = np.sqrt(np.maximum(np.diag(covariance), 0.0))
        return pd.Series(errors, index=covariance.index, name="se")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided Wald p-values: normal, or t on clusters less one for the jackknife."""
        return pd.Series(self._uncertainty().p_values(self.params / self.bse), name="p")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals for `params`, as columns `lower` and `upper`."""
        require_share("alpha", alpha, 0.05)
        margin = self._uncertainty().critical_value(1 - alpha) * self.bse
        return pd.DataFrame({"lower": self.params - margin, "upper": self.params + margin})

    @property
    def smoothing(self) -> pd.Series:
        """λ or h by term. λ is infinite where a spline is its unpenalised polynomial."""
        return pd.Series(self._fit.smoothing, dtype=float, name="smoothing")

    @property
    def variance_components(self) -> pd.Series:
        """The parameters of the random terms and of the errors' covariance, fixed ones too."""
        components = self._fit.marginal.components(self._fit.parameters)
        return pd.Series(components, dtype=float, name="variance_components")

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """The BLUPs: for each grouping, a frame with a row for each level."""
        parts: dict[str, list[pd.DataFrame]] = {}
        effects = prediction.random_effects(self._fit)
        for own, values in zip(self._fit.model.random, effects, strict=True):
            frame = pd.DataFrame(values, index=own.levels.labels, columns=own.names)
            parts.setdefault(own.levels.name, []).append(frame)
        return {name: pd.concat(frames, axis=1) for name, frames in parts.items()}
