"""The columns of the random terms, and the clusters that they imply."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.covariance.base import Dependence
from mixedsmooth.data.groups import Groups
from mixedsmooth.data.table import Table
from mixedsmooth.exceptions import InputError, enumerate_few
from mixedsmooth.formula.parse import RandomSpec
from mixedsmooth.linalg.column_basis import redundant_columns
from mixedsmooth.model.codings import Terms
from mixedsmooth.model.level_curves import LevelCurves

_MOST_EFFECTS = 20


@dataclass(frozen=True, eq=False)
class RandomColumns:
    """A set of effects that may be correlated with each other, but with no others."""

    levels: Groups
    terms: Terms | LevelCurves
    places: list[int]  # among the columns of `terms`
    matrix: Floats

    @property
    def names(self) -> list[str]:
        """The name of each effect."""
        return [self.terms.names[place] for place in self.places]

    @property
    def curve(self) -> str | None:
        """The label of the curve, if the effects are its components and so share one variance."""
        return self.terms.label

    @property
    def written(self) -> str:
        """The term, much as a formula writes it."""
        effects = ["1" if name == "Intercept" else name for name in self.names]
        return f"({self.curve or ' + '.join(effects)} | {self.levels.name})"

    def encode(self, table: Table) -> Floats:
        """Return the effects' columns at new rows."""
        return self.terms.encode(table)[:, self.places].toarray()

    def on(self, table: Table, levels: Groups) -> "RandomColumns":
        """Return the same effects at other rows, which fall into those `levels`."""
        return RandomColumns(levels, self.terms, self.places, self.encode(table))


def reader_of(spec: RandomSpec, available: set[str]) -> Terms | LevelCurves:
    """Return what will code a random term's effects: ordinary terms, or a curve's components."""
    if isinstance(spec.effects, str):
        return Terms(spec.effects, available)
    return LevelCurves(spec.effects, available)


def random_columns(
    specs: Sequence[tuple[RandomSpec, Terms | LevelCurves]], table: Table
) -> list[RandomColumns]:
    """Code the random terms on the fit's rows. A term with `||` gives a set for each effect."""
    groupings: dict[tuple[str, ...], Groups] = {}
    sets: list[RandomColumns] = []
    for spec, terms in specs:
        if spec.grouping not in groupings:
            groupings[spec.grouping] = Groups.of(table, spec.grouping)
        levels, coded = groupings[spec.grouping], terms.learn(table)
        is_curve = terms.label is not None
        written = f"({terms.label or spec.effects} | {levels.name})"
        if not is_curve and not 0 < len(terms.names) <= _MOST_EFFECTS:
            raise InputError(
                f"{written} has {len(terms.names)} effects for each level, and must have 1 to "
                f"{_MOST_EFFECTS}. A factor's levels can share a variance, as in (1 | id:factor)."
            )
        if len(levels) == 1:
            raise InputError(
                f"{written} cannot have a variance: every row has {levels.describe(0)}. "
                "Leave the term out."
            )
        every, matrix = list(range(len(terms.names))), coded.toarray()
        for places in [every] if spec.correlated or is_curve else [[place] for place in every]:
            sets.append(RandomColumns(levels, terms, places, matrix[:, places]))
    _refuse_duplicates(sets)
    return sets


def find_clusters(
    table: Table, cluster: Sequence[str], random: Sequence[RandomColumns], covariance: Dependence
) -> Groups:
    """Return the sets of rows that are independent of each other."""
    if cluster:
        clusters = Groups.of(table, cluster)
        for columns in random:
            if (row := columns.levels.straddling_row(clusters)) is not None:
                given = list(cluster) if cluster[1:] else cluster[0]
                both = ":".join(dict.fromkeys([*cluster, *columns.levels.columns]))
                raise InputError(
                    f"cluster={given!r} says that its levels are independent, but the random "
                    f"effect of {columns.levels.describe(row)} is shared by several. If those are "
                    f"different groups, write (1 | {both}). Otherwise "
                    f"leave out cluster=; AR1 can then take within={cluster[-1]!r}."
                )
        return clusters
    if not random:
        return covariance.default_clusters(table)
    widest = min((columns.levels for columns in random), key=len)
    nested = all(columns.levels.is_within(widest) for columns in random)
    return widest if nested else Groups.single(len(table))


def refuse_confounded(
    random: Sequence[RandomColumns], clusters: Groups, covariance: Dependence
) -> None:
    """Refuse a random intercept that the data cannot tell from the errors."""
    for columns in random:
        levels = columns.levels
        if not (levels.sizes.max() == 1 or covariance.includes_intercept()):
            continue
        if not redundant_columns(np.column_stack([columns.matrix, np.ones(len(columns.matrix))])):
            continue  # the effects do not span an intercept
        if levels.sizes.max() == 1 and covariance.estimates_variance():
            raise InputError(
                f"Every level of {levels.name!r} has one row, so its random intercept cannot be "
                "told from the error. Leave the term out, or check the column."
            )
        if covariance.includes_intercept() and levels.same_as(clusters):
            raise InputError(
                f"{type(covariance).__name__} already includes a random intercept for "
                f"{levels.name!r}, so the two cannot both be estimated. Leave out the intercept "
                f"and give cluster={levels.name!r}, or use Independence(). For a series in each "
                "subject of a larger cluster, use within= of Toeplitz, ARMA or AR1."
            )


def _refuse_duplicates(sets: Sequence[RandomColumns]) -> None:
    for place, columns in enumerate(sets):
        alike = [other for other in sets[: place + 1] if other.levels.same_as(columns.levels)]
        if curve := columns.curve:
            if curve in [other.curve for other in alike[:-1]]:
                raise InputError(f"The formula has ({curve} | {columns.levels.name}) twice.")
            continue
        alike = [other for other in alike if not other.curve]
        names = [f"{name} | {other.levels.name}" for other in alike for name in other.names]
        if redundant := redundant_columns(np.hstack([other.matrix for other in alike])):
            raise InputError(
                f"The random effect ({names[redundant[0]]}) adds nothing to the others on the same "
                f"groups of rows, {enumerate_few(names)}. Leave it out; a slope with no "
                "intercept is written (0 + t | id). (s(t) | id) brings both."
            )
