"""Models for the response that are given by a criterion for each cluster."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Bools, Floats, Ints
from mixedsmooth.covariance.independence import Independence
from mixedsmooth.criteria.bound import BoundCriterion
from mixedsmooth.criteria.checks import ignores_level, require_sound
from mixedsmooth.criteria.matched import ConditionalLogistic, case_chances
from mixedsmooth.criteria.protocol import Criterion
from mixedsmooth.data.groups import Groups
from mixedsmooth.exceptions import InputError
from mixedsmooth.families.probability_links import Logit
from mixedsmooth.families.response_model import ResponseModel


@dataclass(frozen=True)
class ClusterCriterion(ResponseModel):
    """A model given by a criterion for each cluster: that of matched sets, or a user's own.

    Attributes
    ----------
    held, influence : values for some of the criterion's parameters, and each cluster's part in
        their errors: the user's frame, and once it is bound an array by name
    bound : the criterion on the data, once it has met them
    """

    refusals: ClassVar[Mapping[str, str]] = {
        "mixed model": "A fit to matched sets or by a criterion has no mixed model.",
        "overlays": "{} are not for matched sets or a criterion of your own. Leave that out.",
    }
    fits_partitions = False
    criterion: Criterion = field(default_factory=ConditionalLogistic, compare=False)
    held: Mapping[str, float] = field(default_factory=dict, compare=False)
    influence: Any = field(default=None, compare=False)
    bound: BoundCriterion | None = field(default=None, compare=False)

    @property
    def columns(self) -> Sequence[str]:
        return [*self.criterion.columns, *filter(None, [self.criterion.order])]

    @property
    def label(self) -> str:
        return type(self.criterion).__name__


class MatchedSets(ClusterCriterion):
    """Conditional logistic regression: equation (1) of Lin and Carroll (2006, JRSS B)."""

    name, links, measure = "conditional_logistic", (Logit(),), "conditional probability"
    _option = f"family={name!r}"
    refusals: ClassVar[Mapping[str, str]] = {
        **ClusterCriterion.refusals,
        "plugin": "select='plugin' is not for matched sets. Use 'cv'.",
        "variogram": "matched sets model no correlation",
    }

    def heading(self, covariance: str) -> dict[str, str]:
        return {"Family": "conditional logistic; the coefficients are log odds ratios"}

    def idle_rows(self, model: Any) -> tuple[Bools, int]:
        """Mark the rows of sets with no case or no control, which say nothing; count those sets."""
        options, y = model.specification, model.outcome
        if not options.cluster:
            raise InputError(f"{self._option} needs cluster=, the column of the matched sets.")
        if options.covariance != Independence() or options.weights is not None:
            raise InputError(f"{self._option} takes no covariance and no weights. Leave them out.")
        for row in np.flatnonzero((y != 0) & (y != 1))[:1]:
            raise InputError(
                f"{model.response_name} is {y[row]:g} at the row labelled "
                f"{model.table.index[row]}, but must be 1 for a case and 0 for a control."
            )
        sets = Groups.of(model.table, options.cluster)
        is_idle = np.bincount(sets.codes, y) % sets.sizes == 0
        if is_idle.all():
            raise InputError(
                f"No level of {sets.name!r} has both a case and a control. Check that it names "
                "the sets."
            )
        return is_idle[sets.codes], int(is_idle.sum())

    def bind(self, model: Any) -> ResponseModel:
        if model.random:
            raise InputError(f"{self._option} takes no random term. Give the sets as cluster=.")
        bound = BoundCriterion(self.criterion, model.outcome, model.table, model.clusters)
        return replace(self, bound=bound)

    def ignores_level(self) -> bool:
        return True

    def columns_for_mean(self, clusters: Groups) -> tuple[str, ...]:
        return clusters.columns

    def mean(self, eta: Floats, sets: Groups | None = None, y: Floats | None = None) -> Floats:
        """Return the chance of being a case, given each set's number of cases: one without `y`."""
        assert sets
        if y is not None and not np.isin(y, [0, 1]).all():
            raise InputError(
                "The response must be 1 or 0 in every row, or be left out of the data."
            )
        totals = np.ones(len(sets)) if y is None else np.bincount(sets.codes, y)
        return case_chances(eta, sets, totals)


@dataclass(frozen=True, eq=False)
class OwnCriterion(ClusterCriterion):
    """A user's criterion. Whether it `is_level_free` is found by trial."""

    name, components_title = "own criterion", "Preliminary values"
    refusals: ClassVar[Mapping[str, str]] = {
        **ClusterCriterion.refusals,
        "response": "A fit by a criterion of your own has no {}, because only the criterion knows "
        "how η bears on the response. fittedvalues gives η.",
    }
    is_level_free: bool = False

    def heading(self, covariance: str) -> dict[str, str]:
        return {"Model": f"the criterion {self.label}"}

    def bind(self, model: Any) -> ResponseModel:
        if model.random:
            raise InputError(
                "A criterion's formula takes no random term. Integrate it out in value()."
            )
        bound = BoundCriterion(self.criterion, model.outcome, model.table, model.clusters)
        start = np.array([*{**self.criterion.parameters, **self.held}.values()], dtype=float)
        require_sound(bound, model.offset, start)
        influence = _by_cluster(self.influence, self.held, model)
        is_level_free = ignores_level(bound, model.offset, start)
        return replace(self, influence=influence, bound=bound, is_level_free=is_level_free)

    def ignores_level(self) -> bool:
        return self.is_level_free

    def resampled(self, drawn: Ints) -> ResponseModel:
        """Return it with each preliminary estimate moved as it would have in that sample."""
        moves = {name: parts[drawn].sum() - parts.sum() for name, parts in self.influence.items()}
        held = {name: value + moves.get(name, 0.0) for name, value in self.held.items()}
        return replace(self, held=held, influence=None, bound=None)


def _by_cluster(influence: Any, held: Any, model: Any) -> dict[str, Floats]:
    """Return each cluster's part in the error of each preliminary estimate."""
    if influence is None:
        return {}
    if not isinstance(influence, pd.DataFrame) or not set(influence) <= set(held):
        raise InputError(
            "influence must be a frame with a row for each cluster, and a column for each "
            "preliminary value that was estimated."
        )
    clusters: Groups = model.clusters
    labels = model.table.index if clusters.labels is None else clusters.labels
    if len(influence) != len(labels) or set(influence.index) != set(labels) or not labels.is_unique:
        raise InputError(
            f"influence must have one row for each of the {len(labels):,} clusters, indexed by "
            f"{repr(clusters.name) if clusters.name else 'the labels of the rows'}."
        )
    values = influence.reindex(labels).apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float)
    if not np.isfinite(values).all():
        raise InputError("influence must hold a finite number for every cluster.")
    return dict(zip(influence, (values - values.mean(axis=0)).T / len(values), strict=True))
