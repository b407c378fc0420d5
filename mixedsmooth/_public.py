"""The public names. The package loads them at the first use of any, so importing it is quick."""

from mixedsmooth.api import fit, fit_criterion, load
from mixedsmooth.covariance.ar1 import AR1
from mixedsmooth.covariance.arma import ARMA
from mixedsmooth.covariance.exchangeable import Exchangeable
from mixedsmooth.covariance.independence import Independence
from mixedsmooth.covariance.known import Known
from mixedsmooth.covariance.spatial import Spatial
from mixedsmooth.covariance.toeplitz import Toeplitz
from mixedsmooth.covariance.unstructured import Unstructured
from mixedsmooth.criteria.linked import LinkedAdditive
from mixedsmooth.criteria.protocol import Criterion
from mixedsmooth.estimators.nonparametric import Nonparametric
from mixedsmooth.estimators.qif import QIF
from mixedsmooth.exceptions import (
    BoundaryWarning,
    ConvergenceWarning,
    InputError,
    MixedSmoothWarning,
    SparseDataWarning,
)
from mixedsmooth.files.formats import read
from mixedsmooth.results.comparison import compare
from mixedsmooth.results.estimates import Estimates
from mixedsmooth.results.result import Result
from mixedsmooth.simulation import simulate

__all__ = [
    "AR1",
    "ARMA",
    "QIF",
    "BoundaryWarning",
    "ConvergenceWarning",
    "Criterion",
    "Estimates",
    "Exchangeable",
    "Independence",
    "InputError",
    "Known",
    "LinkedAdditive",
    "MixedSmoothWarning",
    "Nonparametric",
    "Result",
    "SparseDataWarning",
    "Spatial",
    "Toeplitz",
    "Unstructured",
    "compare",
    "fit",
    "fit_criterion",
    "load",
    "read",
    "simulate",
]
