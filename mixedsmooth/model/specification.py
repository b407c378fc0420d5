"""What the user asked for, before it meets any data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from mixedsmooth.covariance.base import Dependence
from mixedsmooth.covariance.independence import Independence
from mixedsmooth.exceptions import InputError
from mixedsmooth.families.response_model import ResponseModel
from mixedsmooth.options import require_choice, require_column_name


@dataclass(frozen=True)
class Specification:
    """The arguments of `fit` that decide the estimate. The same ones refit a bootstrap sample.

    `cluster` holds the columns that name a cluster together, if the user gave any.
    `other_columns` are needed by something outside the model, so their gaps drop rows too.
    `parts` holds the formula for each of the family's `parts`.
    """

    formula: str
    family: ResponseModel
    cluster: tuple[str, ...] = ()
    covariance: Dependence = field(default_factory=Independence)
    weights: str | None = None
    select: str | None = None
    smoothing: Any = None
    quadrature: int | None = None
    measurement_error: pd.DataFrame | None = None
    missing: str = "drop"
    other_columns: Sequence[str] = ()
    parts: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.formula, str):
            raise InputError(
                "The formula must be text, such as 'y ~ x + s(t)', not a "
                f"{type(self.formula).__name__}. It comes before the data."
            )
        if self.weights is not None:
            require_column_name("weights", self.weights)
        require_choice("missing", self.missing, ["drop", "raise"])
        if isinstance(self.covariance, type):
            raise InputError(
                "covariance must be a structure, not a class. Call it: "
                f"ms.{self.covariance.__name__}(...)."
            )
        if not isinstance(self.covariance, Dependence):
            raise InputError(
                "covariance must be a structure such as ms.Exchangeable() or ms.AR1('time'), not "
                f"{str(self.covariance)[:60]!r}. A matrix goes in ms.Known(matrix)."
            )
