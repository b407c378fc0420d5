"""Covariance structures, one to a file, and their sum with the random terms.

`COVARIANCES` holds those that the command can make from text. `estimators` adds its own.
"""

from mixedsmooth.covariance.ar1 import AR1
from mixedsmooth.covariance.arma import ARMA
from mixedsmooth.covariance.base import Dependence
from mixedsmooth.covariance.exchangeable import Exchangeable
from mixedsmooth.covariance.independence import Independence
from mixedsmooth.covariance.spatial import Spatial
from mixedsmooth.covariance.toeplitz import Toeplitz
from mixedsmooth.covariance.unstructured import Unstructured
from mixedsmooth.registry import Registry

COVARIANCES: Registry[type[Dependence]] = Registry(
    Independence, Exchangeable, AR1, ARMA, Toeplitz, Unstructured, Spatial
)
