"""Uncorrelated errors."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mixedsmooth.arrays import Floats, Ints
from mixedsmooth.box import Box
from mixedsmooth.covariance.base import Covariance, Errors, Observed
from mixedsmooth.covariance.correlation import Correlation
from mixedsmooth.covariance.scaled import ScaledErrors, check_variance_options
from mixedsmooth.data.groups import Groups
from mixedsmooth.data.table import Table


@dataclass(frozen=True, kw_only=True, repr=False)
class Independence(Covariance):
    """Uncorrelated errors.

    Parameters
    ----------
    variance : a formula for the log variance, such as "sex" or "t + I(t**2)"
    scale : the error variance where the `variance` terms are zero; None estimates it
    """

    fits_partitions = True
    variance: str | None = None
    scale: float | None = None

    def __post_init__(self) -> None:
        check_variance_options(self.variance, self.scale)

    def default_clusters(self, table: Table) -> Groups:
        return Groups.each_row(len(table))

    def correlates_rows(self) -> bool:
        return False

    def estimates_variance(self) -> bool:
        return self.scale is None

    def bind(self, observed: Observed) -> Errors:
        return ScaledErrors(observed, _Identity(len(observed.residuals)), self.scale)


class _Identity(Correlation):
    has_links = is_constant = True

    def __init__(self, rows: int) -> None:
        self.box = Box.empty()
        self.groups = Groups.each_row(rows)

    def on(self, table: Table, clusters: Groups) -> Correlation:
        return _Identity(len(table))

    def blocks(self, parameters: Floats, rows: Ints) -> tuple[Floats, Iterator[Floats]]:
        return np.eye(rows.shape[1]), iter(())

    def links(self, parameters: Floats, rows: Ints, starts: Ints) -> tuple[Floats, list[Floats]]:
        return np.zeros((2, len(rows))), []

    def components(self, parameters: Floats) -> dict[str, float]:
        return {}
