"""The protocol that a family of distributions follows, as functions of the linear predictor η."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np

from mixedsmooth.arrays import Bools, Floats
from mixedsmooth.box import Box
from mixedsmooth.exceptions import InputError
from mixedsmooth.families.links import Link, Log
from mixedsmooth.families.response_model import ResponseModel

# The value of each of a family's parameters, by name.
Values: TypeAlias = Mapping[str, Any]
# P(Y < y) and P(Y ≤ y), or None if the rows have no distribution to give them.
Chances: TypeAlias = tuple[Floats, Floats] | None


class RowDerivatives(NamedTuple):
    """Each row's log likelihood, its derivative in η, and minus its second derivative."""

    loglik: Floats
    score: Floats
    information: Floats


@dataclass(frozen=True)
class Parameter:
    """One of a family's parameters, such as a dispersion. It is estimated on its `link` scale.

    Attributes
    ----------
    is_dispersion : whether it only multiplies the variance, as a GEE's working covariance does
    negligible : an estimate below this is tried at `lower`
    at_lower : the warning for an estimate at `lower`, if the plain one would not do
    """

    name: str
    start: float
    lower: float
    upper: float
    link: Link = field(default_factory=Log)
    is_dispersion: bool = False
    negligible: float = 0.0
    at_lower: str = ""

    @property
    def box(self) -> Box:
        """The start and the bounds, on the link's scale."""
        return Box.of([self.link(self.start)], self.link(self.lower), self.link(self.upper))

    def limits(self, value: float) -> list[str]:
        """Return a sentence if that estimate is at a bound."""
        plain = f"{self.name} is at its bound, {value:.4g}."
        if self.link(value) < self.link(self.lower) + 0.01:
            return [self.at_lower or plain]
        return [plain] if self.link(value) > self.link(self.upper) - 0.01 else []


class Family(ResponseModel, ABC):
    """The distribution of one row, given its η.

    `weights` are the prior weights, and `values` holds each of `parameters` by name. The arrays
    may have any shapes that broadcast.

    Attributes
    ----------
    wanted : what the response must be, for a message
    predictors : the mean, and then each parameter that can have a linear predictor. With several,
        a row's `score` has a first axis for them and its `information` two, on their links' scales.
    is_exponential : whether the score is (y - μ)μ'/variance, as in a generalised linear model
    is_log_concave : whether the observed information is never negative, so that it can be a weight
    is_orthogonal : whether the parameters' errors are independent of the mean's, in large samples
    """

    wanted: ClassVar[str] = "in its range"
    predictors: ClassVar[tuple[str, ...]] = ("mean",)
    is_exponential: ClassVar[bool] = False
    is_log_concave: ClassVar[bool] = False
    is_orthogonal: ClassVar[bool] = False

    def parameters(self, y: Floats, weights: Floats, eta: Floats) -> Sequence[Parameter]:
        """Return its parameters, with their starts and bounds for these data at a rough η."""
        return []

    @property
    def is_canonical(self) -> bool:
        """Whether the observed information is the expected one, which spares a fit one pass."""
        return False

    @abstractmethod
    def derivatives(
        self, y: Floats, weights: Floats, eta: Floats, values: Values
    ) -> RowDerivatives:
        """Return each row's log likelihood less `constant`, score and observed information."""

    def information_slopes(
        self, y: Floats, weights: Floats, eta: Floats, values: Values, rows: RowDerivatives
    ) -> tuple[Floats, Floats] | None:
        """Return the observed information's first two derivatives in the mean's η, given `rows`.

        Without them, a fit takes differences of each row's information.
        """
        return None

    def constant(self, y: Floats, weights: Floats, values: Values) -> float:
        """Return any part of the whole log likelihood that is free of η, and so was left out."""
        return 0.0

    def quasi_likelihood(self, y: Floats, weights: Floats, eta: Floats, values: Values) -> float:
        """Return Q for `qic`. By default it is the log likelihood, less its `constant`."""
        return float(self.in_mean(y, weights, eta, values).loglik.sum())

    @abstractmethod
    def information(self, weights: Floats, eta: Floats, values: Values) -> Floats:
        """Return each row's expected information about the mean's η."""

    @abstractmethod
    def variance(self, weights: Floats, eta: Floats, values: Values) -> Floats:
        """Return each row's variance."""

    def chances(self, y: Floats, weights: Floats, eta: Floats, values: Values) -> Chances:
        """Return P(Y < y) and P(Y ≤ y), for quantile residuals."""
        return None

    def chances_from_mean(self, y: Floats, weights: Floats, eta: Floats) -> Chances:
        """Return `chances` where the mean alone fixes the distribution, so that a GEE has them."""
        return None

    def is_in_range(self, y: Floats) -> Bools:
        """Mark the responses that it can take."""
        return np.isfinite(y)

    def require_possible(self, model: Any) -> None:
        """Refuse a `Model` to whose responses its likelihood gives no probability."""
        return

    def overdispersion_remedy(self, y: Floats) -> str | None:
        """Name what to use if the response varies too much, unless this family allows for that."""
        return None

    def in_mean(self, y: Floats, weights: Floats, eta: Floats, values: Values) -> RowDerivatives:
        """Return `derivatives` in the mean's η, with any other linear predictor a constant."""
        rows = self.derivatives(y, weights, eta, values)
        if len(self.predictors) == 1:
            return rows
        return RowDerivatives(rows.loglik, rows.score[0], rows.information[0, 0])

    def bind(self, model: Any) -> ResponseModel:
        y, name = model.outcome, model.response_name
        for row in np.flatnonzero(~self.is_in_range(y))[:1]:
            raise InputError(
                f"{name} is {y[row]:g} at the row labelled {model.table.index[row]}, but a "
                f"{self.name} response must be {self.wanted}."
            )
        return self
