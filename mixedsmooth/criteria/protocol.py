"""What a user writes to fit a model of their own."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

from mixedsmooth.arrays import Floats


class Clusters(NamedTuple):
    """Some clusters of one size. Every array has the shape (clusters, rows).

    Attributes
    ----------
    y : the formula's response
    columns : each of the criterion's `columns`, by name
    """

    y: Floats
    columns: Mapping[str, Floats]


class Criterion:
    """A cluster's log likelihood or estimating function, for `fit_criterion`.

    Subclass it, and write `value`. Any derivative that you leave out is found numerically. For
    estimating functions that are not the gradient of anything, write `gradient` and no `value`.

    Each method takes many clusters of one size at once: `data`, with `data.y` and
    `data.columns[name]`; `eta`, the formula's linear predictor; and `params`, a number for each of
    `parameters`. The arrays have the shape (clusters, rows), so sum with `axis=1`.

    Attributes
    ----------
    parameters : the criterion's own parameters, with the values to start from. They are
        unbounded, so write a variance by its logarithm.
    columns : the columns of the data that it reads, besides the response
    order : a column that sorts each cluster's rows. Without one they are in the data's order.
    """

    parameters: Mapping[str, float] = MappingProxyType({})
    columns: Sequence[str] = ()
    order: str | None = None

    def value(self, data: Clusters, eta: Floats, params: Mapping[str, float]) -> Floats:
        """What is to be maximised, one number for each cluster."""
        raise NotImplementedError

    def gradient(self, data: Clusters, eta: Floats, params: Mapping[str, float]) -> Floats:
        """The derivatives in η and then in `params`, as (clusters, rows + parameters)."""
        raise NotImplementedError

    def hessian(self, data: Clusters, eta: Floats, params: Mapping[str, float]) -> Floats:
        """The derivatives of each entry of `gradient`, along a third axis of the same length."""
        raise NotImplementedError


def supplies(criterion: Criterion, method: str) -> bool:
    return getattr(type(criterion), method) is not getattr(Criterion, method)
