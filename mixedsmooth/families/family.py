"""The protocol that a family of distributions follows, as functions of the linear predictor η."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np

from mixedsmooth.arrays import Bools, Floats
from mixedsmooth.exceptions import InputError
from mixedsmooth.families.links import Link, rule_for_means
from mixedsmooth.families.parameter import Parameter, Values
from mixedsmooth.families.response_model import ResponseModel

# P(Y < y) and P(Y ≤ y), or None if the rows have no distribution to give them.
Chances: TypeAlias = tuple[Floats, Floats] | None
# What takes values at each node of a quadrature to their posterior mean in each row.
Average: TypeAlias = Callable[[Floats], Floats]


class RowDerivatives(NamedTuple):
    """Each row's log likelihood, its derivative in η, and minus its second derivative."""

    loglik: Floats
    score: Floats
    information: Floats


class Family(ResponseModel, ABC):
    """The distribution of one row, given its η.

    `weights` are the prior weights, and `values` holds each of `parameters` by name. The rows lie
    along the last axis of every array, and η may have others before it.

    Attributes
    ----------
    wanted : what the response must be, for a message
    is_exponential : whether the score is (y - μ)μ'/variance, as in a generalised linear model
    is_orthogonal : whether the parameters' errors are independent of the mean's, in large samples
    has_case_weights : whether a weight multiplies a row's log likelihood, and not its precision
    is_count : whether the response is a count with no upper limit
    """

    wanted: ClassVar[str] = "in its range"
    is_exponential: ClassVar[bool] = False
    is_orthogonal: ClassVar[bool] = False
    has_case_weights: ClassVar[bool] = False
    is_count: ClassVar[bool] = False

    # Where a fit starts

    def level(self, y: Floats, weights: Floats) -> float:
        """Return a constant η that suits these data."""
        mean = float(np.average(y, weights=weights))
        try:
            return self.link(mean)
        except ValueError:
            raise InputError(
                f"The response has the mean {mean:g}, which the {self.link.name} link cannot give. "
                "Leave out link."
            ) from None

    def unit(self, y: Floats) -> float:
        """Return a change in η that matters."""
        return self.link.unit(y)

    def parameters(self, y: Floats, weights: Floats, eta: Floats) -> Sequence[Parameter]:
        """Return its parameters, with their starts and bounds for these data at a rough η."""
        return []

    # The likelihood

    @property
    def is_canonical(self) -> bool:
        """Whether the observed information is the expected one, which spares a fit one pass."""
        return False

    @property
    def is_log_concave(self) -> bool:
        """Whether the observed information is always positive, so that it can be a weight."""
        return False

    @abstractmethod
    def derivatives(
        self, y: Floats, weights: Floats, eta: Floats, values: Values
    ) -> RowDerivatives:
        """Return each row's log likelihood less `constant`, score and observed information."""

    def information_slopes(
        self, y: Floats, weights: Floats, eta: Floats, values: Values, rows: RowDerivatives
    ) -> tuple[Floats, Floats] | None:
        """Return the observed information's first two derivatives in η, given `rows`.

        Without them, a fit takes differences of each row's information.
        """
        return None

    def parameter_scores(
        self, y: Floats, weights: Floats, eta: Floats, values: Values, average: Average
    ) -> dict[str, Floats]:
        """Return the `average` derivative of the `loglik` of `derivatives` in some parameters.

        Each is on its link's scale. A fit takes differences for any that is left out. `average`
        must be given the derivative itself, but for a multiple that is free of η.
        """
        return {}

    def constant(self, y: Floats, weights: Floats, values: Values) -> Floats:
        """Return the part of each row's log likelihood that is free of η, and so was left out."""
        return np.zeros(1)

    def quasi_likelihood(self, y: Floats, weights: Floats, eta: Floats, values: Values) -> float:
        """Return Q for `qic`. By default it is the log likelihood, less its `constant`."""
        return float(self.derivatives(y, weights, eta, values).loglik.sum())

    @abstractmethod
    def information(self, weights: Floats, eta: Floats, values: Values) -> Floats:
        """Return each row's expected information about η."""

    def dispersion_information(
        self, weights: Floats, eta: Floats, values: Values
    ) -> tuple[Floats, Floats]:
        """Return the expected information between η and the log `dispersion`, and about that."""
        raise TypeError(f"{type(self).__name__} names no dispersion")

    def joint_information(self, y: Floats, weights: Floats, eta: Floats, values: Values) -> Floats:
        """Return the expected information about η and each part's predictor, as (K, K, rows)."""
        about_mean = self.information(weights, eta, values)
        if not self.parts:
            return about_mean[None, None]
        cross, about_dispersion = self.dispersion_information(weights, eta, values)
        return np.reshape(
            np.broadcast_arrays(about_mean, cross, cross, about_dispersion), (2, 2, -1)
        )

    # The distribution

    @property
    def mean_link(self) -> Link:
        """The link on whose scale an interval for the `expectation` is symmetric."""
        return self.link

    def expectation(self, eta: Floats, values: Values) -> Floats:
        """Return the response's mean. Unless it `has_plain_mean`, that is not the link's."""
        return self.mean(eta)

    def averaged(self, eta: Floats, variance: Floats, values: Values) -> Floats:
        """Return the `expectation`, averaged over a normal effect on η with that `variance`."""
        deviation = np.sqrt(variance)
        rule = rule_for_means(deviation)
        return sum(
            (mass * self.expectation(eta + deviation * x, values) for x, mass in rule), 0 * eta
        )

    @abstractmethod
    def variance(self, weights: Floats, eta: Floats, values: Values) -> Floats:
        """Return each row's variance."""

    def chances(self, y: Floats, weights: Floats, eta: Floats, values: Values) -> Chances:
        """Return P(Y < y) and P(Y ≤ y), for quantile residuals."""
        return None

    def chances_from_mean(self, y: Floats, weights: Floats, eta: Floats) -> Chances:
        """Return `chances` where the mean alone fixes the distribution, so that a GEE has them."""
        return None

    def components(self, values: Values) -> dict[str, float]:
        """Return those of some values that belong in `variance_components`."""
        return dict(values)

    def thresholds(self, values: Values) -> Floats:
        """Return the thresholds of `threshold_names`, on the scale of an η with an intercept."""
        return np.empty(0)

    # What it cannot fit

    def is_in_range(self, y: Floats) -> Bools:
        """Mark the responses that it can take."""
        return np.isfinite(y)

    def remedy_for(self, response: float) -> str:
        """Return a sentence on what to use for a response that is out of its range, if any."""
        return ""

    def require_possible(self, model: Any) -> None:
        """Refuse a `Model` to whose responses its likelihood gives no probability."""
        return

    def why_at_limit(self, y: Floats, eta: Floats, values: Values) -> str | None:
        """Say why there is no fit, if η has run off to where the likelihood levels out."""
        return None

    def overdispersion_remedy(self, y: Floats) -> str | None:
        """Name what to use if the response varies too much, unless this family allows for that."""
        return None

    def bind(self, model: Any) -> ResponseModel:
        y, name = model.outcome, model.response_name
        article = "an" if self.name[0] in "aeiou" else "a"
        for row in np.flatnonzero(~self.is_in_range(y))[:1]:
            raise InputError(
                f"{name} is {y[row]:g} at the row labelled {model.table.index[row]}, but "
                f"{article} {self.name} response must be {self.wanted}. "
                f"{self.remedy_for(y[row])}".strip()
            )
        return self
