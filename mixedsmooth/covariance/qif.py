"""The basis matrices of quadratic inference functions (Qu, Lindsay and Li 2000)."""

from dataclasses import dataclass

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.covariance.base import Covariance, Errors, Observed
from mixedsmooth.covariance.independence import Independence
from mixedsmooth.data.columns import merge_close
from mixedsmooth.data.groups import Groups
from mixedsmooth.data.table import Table
from mixedsmooth.exceptions import InputError
from mixedsmooth.options import require_choice, require_column_name


@dataclass(frozen=True, repr=False)
class QIF(Covariance):
    """Quadratic inference functions, which use the correlation without estimating it.

    They serve unpenalised terms: ordinary ones, `bspline`, and `piecewise` with its h given.

    Parameters
    ----------
    basis : "exchangeable" links every two rows of a cluster, and "ar1" each row and the next
    time : for "ar1", the column that puts a cluster's rows in order
    """

    basis: str
    time: str | None = None

    def __post_init__(self) -> None:
        require_choice("basis", self.basis, ["ar1", "exchangeable"])
        if self.time is not None:
            require_column_name("time", self.time)
        if self.basis == "ar1" and self.time is None:
            raise InputError("QIF needs the order of the rows for 'ar1'. Write QIF('ar1', 'time').")
        if self.basis == "exchangeable" and self.time is not None:
            raise InputError("QIF('exchangeable') has no use for time. Leave it out.")

    def columns(self) -> tuple[str, ...]:
        return () if self.time is None else (self.time,)

    def bind(self, observed: Observed) -> Errors:
        return Independence().bind(observed)

    def linked(self, table: Table, clusters: Groups, matrix: Floats) -> Floats:
        """The basis matrix that is not the identity, times `matrix`."""
        if self.time is None:
            return (clusters.indicator() @ matrix)[clusters.codes] - matrix
        times = merge_close(table.numbers(self.time, "the time of QIF"))
        rows, _ = clusters.ordered(np.ones(len(times), dtype=bool), times)
        follows = np.flatnonzero(np.diff(clusters.codes[rows]) == 0)
        earlier, later = rows[follows], rows[follows + 1]
        for row in later[times[later] == times[earlier]]:
            raise InputError(
                f"Two rows of {clusters.describe(row)} are both at "
                f"{table.describe(self.time, row)}, so QIF cannot put them in order. Average "
                "them, or use QIF('exchangeable')."
            )
        product = np.zeros(matrix.shape)
        product[earlier] += matrix[later]
        product[later] += matrix[earlier]
        return product
