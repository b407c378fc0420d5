"""The call that made a fit, with the names of any extensions or criterion that it needs."""

from dataclasses import replace
from typing import Any

from scipy import sparse

from mixedsmooth.covariance.known import KnownOnRows
from mixedsmooth.criteria.checks import require_criterion
from mixedsmooth.criteria.linked import LinkedAdditive
from mixedsmooth.criteria.protocol import Criterion
from mixedsmooth.exceptions import InputError, enumerate_few
from mixedsmooth.families import FAMILIES, family_named
from mixedsmooth.families.by_cluster import OwnCriterion
from mixedsmooth.families.links import Identity
from mixedsmooth.model.model import Model
from mixedsmooth.model.specification import Specification
from mixedsmooth.records import Record
from mixedsmooth.saving.values import supplied
from mixedsmooth.smoothers import SMOOTHS

_AS_GIVEN = (
    *("formula", "cluster", "covariance", "weights", "select", "smoothing", "quadrature"),
    *("measurement_error", "missing", "other_columns", "parts"),
)


def call_record(model: Model, has_rows: bool) -> Record:
    """Return a model's specification, less anything by row or by cluster unless it `has_rows`."""
    specification = model.specification
    if specification.covariance.is_known and not has_rows:
        label = repr(specification.covariance)
        specification = replace(
            specification, covariance=KnownOnRows(sparse.csr_array((0, 0)), label)
        )
    family: Any = specification.family
    record = {name: getattr(specification, name) for name in _AS_GIVEN}
    record["smooths"] = sorted({smooth.term.name for smooth in model.smooths})
    if family.name != OwnCriterion.name:
        return record | {"family": family.name, "link": family.link.name, "criterion": None}
    criterion = family.criterion
    return record | {
        "criterion": {
            "name": type(criterion).__name__,
            "lag": criterion.columns[0] if type(criterion) is LinkedAdditive else None,
            "parameters": dict(criterion.parameters),
            "preliminary": family.held,
            "influence": family.influence if has_rows else None,
        }
    }


def specification_of(record: Record, has_rows: bool, criterion: Criterion | None) -> Specification:
    """Return the specification of a `call_record`, given any `criterion` of the user's."""
    for name in record["smooths"]:
        supplied(SMOOTHS, name, "smooth term")
    if record["criterion"]:
        family: Any = _own_criterion(record["criterion"], has_rows, criterion)
    elif criterion is not None:
        raise InputError("This fit was not made by fit_criterion. Leave out criterion=.")
    else:
        supplied(FAMILIES, record["family"], "family")
        family = family_named(record["family"], record["link"], record["parts"])
    return Specification(family=family, **{name: record[name] for name in _AS_GIVEN})


def _own_criterion(record: Record, has_rows: bool, criterion: Criterion | None) -> OwnCriterion:
    name, parameters = record["name"], record["parameters"]
    if criterion is not None:
        require_criterion(criterion)
        if type(criterion).__name__ != name or [*criterion.parameters] != [*parameters]:
            raise InputError(
                f"This fit was made with the criterion {name}, whose parameters are "
                f"{enumerate_few([*parameters]) or 'none'}. Give that one as criterion=."
            )
    if not has_rows:  # nothing that is left calls the criterion
        return OwnCriterion(Identity())
    if criterion is None and record["lag"] is not None:
        criterion = LinkedAdditive(record["lag"])
        criterion.parameters = parameters
    if criterion is None:
        raise InputError(
            f"This fit was made with your own criterion {name}, and a file holds no code. Supply "
            f"it, as in ms.load(path, criterion={name}(...))."
        )
    return OwnCriterion(Identity(), criterion, record["preliminary"], record["influence"])
