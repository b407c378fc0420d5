"""The protocol that a user follows to fit a model of their own."""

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
    """A cluster's log likelihood or estimating function, to subclass for `fit_criterion`.

    Write `value`, and any derivative that you leave out is found numerically. For estimating
    functions that are not the gradient of anything, write `gradient` and no `value`. The criterion
    must be twice differentiable, and finite at η = 0.

    Each method takes many clusters of one size at once. The arrays have the shape
    (clusters, rows), so sum over a cluster with `axis=1`.

    Attributes
    ----------
    parameters : mapping of str to float
        The criterion's own parameters, with the values to start from. They are unbounded, so
        write a variance by its logarithm. By default there are none.
    columns : sequence of str
        The columns of the data that it reads, besides the response. By default there are none.
    order : str or None
        A column that sorts each cluster's rows. By default they are in the data's order.

    References
    ----------
    Lin and Carroll (2006). Semiparametric estimation in general repeated measures problems.
    JRSS B.
    """

    parameters: Mapping[str, float] = MappingProxyType({})
    columns: Sequence[str] = ()
    order: str | None = None

    def value(self, data: Clusters, eta: Floats, params: Mapping[str, float]) -> Floats:
        """Return each cluster's part of the sum that is to be maximised.

        Parameters
        ----------
        data : Clusters
            Some clusters of one size. `data.y` is their response, and `data.columns[name]` each
            of `columns`, all with the shape (clusters, rows).
        eta : numpy.ndarray
            The formula's linear predictor, with the shape (clusters, rows).
        params : mapping of str to float
            The current value of each of `parameters`, by name.

        Returns
        -------
        numpy.ndarray
            One number for each cluster, such as its log likelihood.
        """
        raise NotImplementedError

    def gradient(self, data: Clusters, eta: Floats, params: Mapping[str, float]) -> Floats:
        """Return the derivatives of `value`, or the estimating functions if there is no `value`.

        Estimating functions must fall as η rises, as a residual does. If you leave this method
        out, differences of `value` take its place.

        Parameters
        ----------
        data : Clusters
            Some clusters of one size. `data.y` is their response, and `data.columns[name]` each
            of `columns`, all with the shape (clusters, rows).
        eta : numpy.ndarray
            The formula's linear predictor, with the shape (clusters, rows).
        params : mapping of str to float
            The current value of each of `parameters`, by name.

        Returns
        -------
        numpy.ndarray
            The derivatives in each row's η and then in each of `parameters`, with the shape
            (clusters, rows + parameters).
        """
        raise NotImplementedError

    def hessian(self, data: Clusters, eta: Floats, params: Mapping[str, float]) -> Floats:
        """Return the derivatives of `gradient`.

        If you leave this method out, differences take its place. If you write it, write
        `gradient` too.

        Parameters
        ----------
        data : Clusters
            Some clusters of one size. `data.y` is their response, and `data.columns[name]` each
            of `columns`, all with the shape (clusters, rows).
        eta : numpy.ndarray
            The formula's linear predictor, with the shape (clusters, rows).
        params : mapping of str to float
            The current value of each of `parameters`, by name.

        Returns
        -------
        numpy.ndarray
            The derivatives of each entry of `gradient`, along a third axis in the same order. The
            shape is (clusters, rows + parameters, rows + parameters).
        """
        raise NotImplementedError


def supplies(criterion: Criterion, method: str) -> bool:
    """Say whether the criterion's class overrides `method`."""
    return getattr(type(criterion), method) is not getattr(Criterion, method)
