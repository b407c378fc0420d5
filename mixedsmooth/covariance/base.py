"""The protocols that a covariance structure follows.

A `Covariance` is the user's description. Bound to data it becomes `Errors`, which gives the
covariance of any rows of one cluster, and its derivatives, from a vector of working parameters.
Those are free of the data's units and of order one, so that one optimiser serves them all.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import MISSING, dataclass, fields
from typing import Any, ClassVar, TypeAlias

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Floats, Ints, Sparse
from mixedsmooth.box import Box
from mixedsmooth.data.groups import Groups
from mixedsmooth.data.table import Table
from mixedsmooth.exceptions import InputError
from mixedsmooth.linalg.blocks import invert

# An array, and its derivatives in the working parameters, made one at a time to save memory.
WithDerivatives: TypeAlias = tuple[Floats, Iterator[Floats]]


@dataclass(frozen=True)
class Rows:
    """The data on which the variance of a row, old or new, may depend."""

    table: Table
    weights: Floats
    variance_terms: Floats  # (rows, terms) of the `variance` formula, with no intercept
    variance_names: tuple[str, ...]
    means: Floats | None = None  # the predictions at new rows, for errors that follow the mean


@dataclass(frozen=True)
class Observed:
    """The rows, clusters and rough fit to which a structure is bound."""

    rows: Rows
    clusters: Groups
    residuals: Floats  # from a rough fit, for starting values
    variance: float  # a guess at the error variance for a weight of one
    n_clusters: int  # in the data, which these rows may only stand for


class Errors(ABC):
    """A covariance structure bound to data.

    Attributes
    ----------
    box : the working parameters; by default there are none
    groups : the finest sets of rows whose errors are independent of each other
    order : for a structure with `series`, what puts each group's rows in sequence
    notes : warnings about how it met the data
    why_no_likelihood : the reason, if the fit that uses it has no likelihood
    method : how it was estimated, if not with the other parameters
    is_uniform : whether all rows have one variance, and all pairs in a cluster one covariance
    keeps_ratios : whether its parameters, if it has any, only multiply all of it by one factor
    is_linear : whether it is linear in some parameters, and so gives its `expected_information`
    follows_mean : whether it depends on the fitted values, which it holds until `at_means`
    is_definite : whether `blocks` are sure to be positive definite, and serve any rows of a cluster
    n_absorbed : how many combinations of the rows carry no information, as a matched set's total
    """

    box: Box = Box.empty()
    groups: Groups
    order: Floats | None = None
    notes: tuple[str, ...] = ()
    why_no_likelihood: str | None = None
    method: str | None = None
    has_series = is_uniform = keeps_ratios = is_linear = follows_mean = False
    is_definite, n_absorbed = True, 0

    @abstractmethod
    def blocks(self, parameters: Floats, rows: Ints) -> WithDerivatives:
        """Return the covariance of each line of `rows`, (n, m, m), and its derivatives."""

    def variances(self, parameters: Floats, rows: Ints) -> WithDerivatives:
        """Return the variances of independent rows, and their derivatives."""
        blocks, changes = self.blocks(parameters, rows[:, None])
        return blocks.ravel(), (change.ravel() for change in changes)

    def inverses(self, parameters: Floats, rows: Ints) -> tuple[Floats, float]:
        """Return the inverses of `blocks`, and the sum of the blocks' log determinants."""
        if not self.is_uniform:
            return invert(self.blocks(parameters, rows)[0])
        inverse, logdet = invert(self.blocks(parameters, rows[:1])[0])
        return inverse.repeat(len(rows), axis=0), logdet * len(rows)

    def contract(
        self, parameters: Floats, rows: Ints, score: Floats, u: Floats
    ) -> tuple[Floats, Floats]:
        """Return ⟨score, ∂V⟩ for each parameter, and ∂V u with the parameters on a last axis."""
        gradient, directions = np.empty(len(parameters)), np.empty((*rows.shape, len(parameters)))
        for index, change in enumerate(self.blocks(parameters, rows)[1]):
            gradient[index] = np.einsum("njk,njk->", score, change)
            directions[..., index] = np.einsum("njk,nk->nj", change, u)
        return gradient, directions

    def information(
        self, parameters: Floats, inverses: Sequence[tuple[Ints, Floats]], u: Floats
    ) -> Floats | None:
        """Return u'∂V V⁻¹ ∂V u for each pair of parameters, if it has a quicker form than a pass.

        `inverses` holds each batch of rows, with its blocks of V⁻¹.
        """
        return None

    def expected_information(
        self,
        parameters: Floats,
        inverses: Sequence[tuple[Ints, Floats]],
        design: Sparse,
        middle: Floats,
    ) -> tuple[Floats, Floats] | None:
        """Return tr(P ∂V P ∂V) for each pair of parameters, and each one's derivative of W'V⁻¹W.

        P is V⁻¹ - V⁻¹W middle W'V⁻¹. Only a structure that `is_linear` is asked, and it may
        decline.
        """
        return None

    def series(self, parameters: Floats, rows: Ints, starts: Ints) -> WithDerivatives:
        """Return long groups' covariance and its derivatives, as generators of `linalg.series`."""
        raise TypeError(f"{type(self).__name__} has dense blocks only")

    def uniform_parts(self, parameters: Floats) -> tuple[Floats, Floats]:
        """Return a and b of a uniform aI + b11', and a row of derivatives for each parameter."""
        raise TypeError(f"{type(self).__name__} is not uniform")

    def on(self, rows: Rows, clusters: Groups) -> "Errors":
        """Return the same structure for other clusters like the `required_rows` it saw."""
        raise TypeError(f"{type(self).__name__} is tied to its rows")

    @abstractmethod
    def components(self, parameters: Floats) -> dict[str, float]:
        """Return the parameters as users know them, by name, with fixed ones included."""

    @abstractmethod
    def variance_at(self, parameters: Floats, rows: Rows) -> Floats:
        """Return the error variance of new rows."""

    def rescaled(self, parameters: Floats, factor: float) -> Floats | None:
        """Return the parameters of `factor` times this covariance; None if a variance is fixed."""
        return None

    def rivals(self, parameters: Floats) -> Iterator[Floats]:
        """Yield distant parameters that may fit better, and that a local search would miss."""
        return iter(())

    def scans(self, parameters: Floats) -> Iterator[Floats]:
        """Yield lines of points, as rows, along which the likelihood may have other peaks."""
        return iter(())

    def other_starts(self) -> Iterator[Floats]:
        """Yield any starts, besides that of `box`, that may lead to another peak."""
        return iter(())

    @property
    def held_means(self) -> Floats | None:
        """The sizes of the fitted values that it holds, if it `follows_mean`."""
        return None

    def at_means(self, parameters: Floats, means: Floats) -> "Errors | None":
        """Return it for new fitted values, if it `follows_mean` and they have moved enough."""
        return None

    def at_limit(self, parameters: Floats) -> Floats:
        """Return the parameters, with any that have all but reached a limit put on it."""
        return parameters

    def vanishing(self, parameters: Floats, information: Floats | None) -> list[str]:
        """Return a sentence if a variance has gone to zero, given the parameters' `information`."""
        return []

    def limits(self, parameters: Floats) -> list[str]:
        """Return a sentence for each other estimate that is at a limit."""
        return []

    def remarks(self) -> list[str]:
        """Return any lines for the summary to print under the variance components."""
        return []


class Dependence:
    """A value of `covariance=`: a `Covariance`, or an estimator that allows for one in its own way.

    Each kind is a frozen dataclass. It `fits_partitions` if its errors can be taken `on` to any
    clusters, having been bound to a sample that holds its `required_rows`. It `is_saturated` if it
    includes every correlation that depends on its `columns`, and every variance that depends on its
    `variance_columns`. It `is_stationary` if its correlation depends on nothing but distances.
    """

    variance: str | None = None
    scale: float | None = None
    power: bool | float | None = None
    fits_partitions: ClassVar[bool] = False
    is_known: ClassVar[bool] = False
    is_saturated: ClassVar[bool] = False
    is_stationary: ClassVar[bool] = False
    always_shown: ClassVar[tuple[str, ...]] = ()

    def __repr__(self: Any) -> str:
        """Return the call that makes it, less any defaults that are not `always_shown`."""
        arguments = []
        for field in fields(self):
            value = getattr(self, field.name)
            is_default = value is field.default or (
                isinstance(value, str) and value == field.default
            )
            if not is_default or field.name in self.always_shown:
                keyword = "" if field.default is MISSING else f"{field.name}="
                arguments.append(f"{keyword}{value!r}")
        return f"{type(self).__name__}({', '.join(arguments)})"

    def for_rows(self, frame: pd.DataFrame, table: Table, clusters: Groups) -> "Dependence":
        """Return it with all that it needs of the user's frame, to which a fit keeps no link."""
        return self

    def resampled(self, rows: Ints, draws: Ints) -> "Dependence | None":
        """Return what must replace it in a bootstrap sample of `rows`, if anything must."""
        return None

    def correlates_rows(self) -> bool:
        """Say whether it allows any two rows to be correlated."""
        return True

    def columns(self) -> tuple[str, ...]:
        """Return the columns that it reads, besides those of `variance`."""
        return ()

    def variance_columns(self) -> tuple[str, ...]:
        """Return those of `columns` on which a single row's variance depends."""
        return ()

    def required_rows(self, table: Table, clusters: Groups) -> Ints:
        """Return a few rows that show `bind` all it needs of these, besides the columns' values."""
        return np.empty(0, dtype=int)

    def default_clusters(self, table: Table) -> Groups:
        """Return the clusters to use when neither `cluster` nor a random term gives them."""
        raise InputError(
            f"{type(self).__name__} describes the rows of a cluster. "
            "Name the column that identifies it with cluster=."
        )

    def estimates_variance(self) -> bool:
        """Say whether its estimate would absorb a random intercept for each row."""
        return True

    def includes_intercept(self) -> bool:
        """Say whether its estimate would absorb a random intercept for the cluster."""
        return False

    def contains(self, other: "Dependence", table: Table) -> bool | None:
        """Say whether another correlation is a special case of its own, on the rows of `table`.

        None leaves it to their options: independence is one, and so is its own kind.
        """
        return None

    def arma_orders(self) -> tuple[int, int] | None:
        """Return p and q, if its correlation is that of an ARMA series."""
        return None

    def positions(self) -> tuple[str, ...]:
        """Return the columns by whose distances a picture of its correlation should go."""
        return self.columns()[:1]

    def doubts(self, errors: Errors, groupings: Sequence[Groups], clusters: Groups) -> list[str]:
        """Return any warnings about its `errors`, beside random terms on those `groupings`."""
        return []


class Covariance(Dependence, ABC):
    """The covariance of the errors within a cluster."""

    @abstractmethod
    def bind(self, observed: Observed) -> Errors:
        """Return the structure on those rows."""
