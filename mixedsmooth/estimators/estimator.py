"""What an estimator that is built on a first fit provides."""

from collections.abc import Callable
from typing import TypeAlias

from mixedsmooth.covariance.base import Dependence
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.engines.request import Request
from mixedsmooth.exceptions import InputError
from mixedsmooth.model.model import Model

# The pipeline's fit of the mean, at a covariance that it can bind.
FitMean: TypeAlias = Callable[[Model, Request], Estimate]


class Estimator:
    """A route from a model to its estimate through fits of the mean. The plain kind takes one."""

    def estimate(self, model: Model, request: Request, fit_mean: FitMean) -> Estimate:
        """Return the model's estimate, calling `fit_mean` for each fit of the mean."""
        return fit_mean(model, request)


class ClusterEstimator(Estimator, Dependence):
    """An estimator that is given as `covariance=`, and allows for all the correlation."""

    def require_suits(self, model: Model) -> None:
        """Refuse a model that is not Gaussian, or has a random term."""
        name = type(self).__name__
        remedy = "Use Exchangeable(), AR1() or Unstructured()"
        model.family.require_linear(InputError(f"{name} is for a Gaussian response. {remedy}."))
        if model.random:
            raise InputError(
                f"{name} allows for all the correlation within a cluster, which leaves none for a "
                f"random term. Leave it out, and give cluster={model.random[0].levels.name!r}."
            )
