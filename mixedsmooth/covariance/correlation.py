"""The protocol that a correlation between the rows of a cluster follows."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator

from mixedsmooth.arrays import Floats, Ints
from mixedsmooth.box import Box
from mixedsmooth.covariance.base import WithDerivatives
from mixedsmooth.data.groups import Groups
from mixedsmooth.data.table import Table


class Correlation(ABC):
    """A correlation with any number of working parameters. `ScaledErrors` adds its variances.

    Attributes
    ----------
    box : the working parameters, if any, which should be free of the data's units and of order one
    groups : the finest sets of rows that are uncorrelated with each other
    order : for one with `links`, what puts each group's rows in sequence
    has_links : whether it has `links`, which make a long group cost time linear in its rows
    is_constant : whether it is the same for any two rows of a cluster
    notes : warnings about how it met the data
    """

    box: Box = Box.empty()
    groups: Groups
    order: Floats | None = None
    has_links = is_constant = False
    notes: tuple[str, ...] = ()

    @abstractmethod
    def blocks(self, parameters: Floats, rows: Ints) -> tuple[Floats, Iterable[Floats]]:
        """Return the correlation of each line of `rows`, and its derivative in each parameter.

        `rows` has the shape (n, m), and each result (n, m, m). A line holds any rows of one
        cluster, in any order. Entries between different `groups` are ignored.
        """

    @abstractmethod
    def components(self, parameters: Floats) -> dict[str, float]:
        """Return the parameters as users know them, by name, with fixed ones included."""

    def links(self, parameters: Floats, rows: Ints, starts: Ints) -> WithDerivatives:
        """Return its generators for `linalg.series`, and their derivatives."""
        raise TypeError(f"{type(self).__name__} has dense blocks only")

    def constant(self, parameters: Floats) -> tuple[float, list[float]]:
        """Return the correlation of any two rows and its derivatives, if it `is_constant`."""
        return 0.0, []

    def on(self, table: Table, clusters: Groups) -> "Correlation":
        """Return it for other clusters. To serve Dask, one that reads a column overrides this."""
        other = copy.copy(self)
        other.groups = clusters
        return other

    def rivals(self, parameters: Floats) -> Iterator[Floats]:
        """Yield distant parameters that may fit better, and that a local search would miss."""
        return iter(())

    def scans(self, parameters: Floats) -> Iterator[tuple[Floats, Floats]]:
        """Yield lines of points, as rows, along which the likelihood may have several peaks.

        With each line come the logs of the factors by which the scale should follow its points.
        """
        return iter(())

    def other_starts(self) -> Iterator[Floats]:
        """Yield any starts, besides that of `box`, that may lead to another peak."""
        return iter(())

    def remarks(self) -> list[str]:
        """Return any lines for the summary to print under the variance components."""
        return []

    def at_limit(self, parameters: Floats) -> Floats:
        """Return the parameters, with any that have all but reached a limit put on it."""
        return parameters

    def is_white(self, parameters: Floats) -> bool:
        """Say whether the estimate leaves every two rows uncorrelated."""
        return False

    def limits(self, parameters: Floats) -> list[str]:
        """Return a sentence for each parameter that is at a bound."""
        is_inside = (self.box.lower < parameters) & (parameters < self.box.upper)
        named = self.components(parameters)
        if len(named) != len(parameters):  # then no name can be matched to a parameter
            return [] if is_inside.all() else [f"Some of {', '.join(named)} is at its bound."]
        at_bound = [name for name, inside in zip(named, is_inside, strict=True) if not inside]
        return [f"{name} is at its bound, {named[name]:.4g}." for name in at_bound]


def split(clusters: Groups, table: Table, within: str | None) -> Groups:
    """Return the clusters, or each level of the column `within` in each of them."""
    if within is None:
        return clusters
    if not clusters.columns:
        return clusters.split_by(Groups.of(table, [within]))
    return Groups.of(table, [*dict.fromkeys([*clusters.columns, within])])
