"""Wald tests of linear constraints on the coefficients."""

from typing import NamedTuple

import numpy as np
from scipy import special

from mixedsmooth.arrays import Floats
from mixedsmooth.exceptions import InputError
from mixedsmooth.inference.uncertainty import Uncertainty


class Outcome(NamedTuple):
    """A test's result. `method` names the statistic and its reference distribution."""

    statistic: float
    df: float
    pvalue: float
    method: str


def wald(gaps: Floats, covariance: Floats, uncertainty: Uncertainty) -> Outcome:
    """Test linearly independent constraints, whose estimates miss their values by `gaps`."""
    count, clusters, kind = len(gaps), uncertainty.n_clusters, uncertainty.kind
    errors = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    values, vectors = np.linalg.eigh(covariance / np.outer(errors, errors))
    if kind != "model" and (count >= clusters or values[0] < 1e-13):
        raise too_few_clusters(count, clusters)
    statistic = float(np.sum((gaps / errors @ vectors) ** 2 / values))
    if kind == "model" or (kind != "jackknife" and count == 1):
        return Outcome(statistic, count, float(special.chdtrc(count, statistic)), "Wald chi-square")
    # Hotelling's reference allows for the noise in a sandwich, which grows with each constraint.
    left = clusters - count
    ratio = statistic * left / (count * (uncertainty.degrees_of_freedom or clusters))
    method = f"Wald, as Hotelling's F({count}, {left})"
    return Outcome(statistic, count, float(special.fdtrc(count, left, ratio)), method)


def too_few_clusters(count: int, clusters: int) -> InputError:
    """Return the refusal for a sandwich that has too few clusters for `count` constraints."""
    return InputError(
        f"A sandwich from these {clusters} clusters cannot test {count} constraints at once. Test "
        "fewer, or refit with se='model'."
    )
