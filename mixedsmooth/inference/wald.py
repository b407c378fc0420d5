"""Wald tests of linear constraints on the coefficients."""

from typing import NamedTuple

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.exceptions import InputError
from mixedsmooth.inference.reference import Reference, f_tail
from mixedsmooth.quiet import warn


class Outcome(NamedTuple):
    """A test's result. `method` names the statistic and its reference distribution."""

    statistic: float
    df: float
    pvalue: float
    method: str


class FTest(NamedTuple):
    """An `outcome`, with its statistic as the `ratio` for an F on its df and `df_denominator`."""

    outcome: Outcome
    ratio: float
    df_denominator: float


def wald(
    gaps: Floats,
    covariance: Floats,
    reference: Reference,
    rows: Floats,
    on_residuals: Floats | None = None,
) -> FTest:
    """Test linearly independent constraints, whose estimates miss their values by `gaps`.

    Those estimates are `rows` times the coefficients, plus `on_residuals`' times r.
    """
    count, clusters = len(gaps), reference.uncertainty.n_clusters
    errors = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    values, vectors = np.linalg.eigh(covariance / np.outer(errors, errors))
    if reference.uncertainty.kind != "model" and (count >= clusters or values[0] < 1e-13):
        raise too_few_clusters(count, clusters)
    statistic = float(np.sum((gaps / errors @ vectors) ** 2 / values))
    df, scale, name = reference.joint(rows, on_residuals, covariance)
    if not (df > 0 and scale > 0):
        message = (
            f"There is no p-value for these {count} constraints together: the clusters that bear "
            f"on them are too few to leave {name} F any degrees of freedom. Test fewer, or refit "
            "with se='model' and df='satterthwaite'."
        )
        warn(message, stacklevel=4)
        return FTest(Outcome(statistic, count, np.nan, "Wald, with no reference"), np.nan, np.nan)
    ratio, method = statistic * scale / count, wald_method(name, count, df)
    return FTest(Outcome(statistic, count, float(f_tail(ratio, count, df)), method), ratio, df)


def wald_method(name: str, count: int, df: float) -> str:
    """Return the words for a Wald test with the F reference of that `name`."""
    return "Wald chi-square" if df == np.inf else f"Wald, as {name} F({count}, {shown_df(df)})"


def shown_df(df: float) -> str:
    """Return degrees of freedom as text, with a decimal only where it could matter."""
    return f"{df:.0f}" if df >= 100 else f"{df:.1f}".removesuffix(".0")


def too_few_clusters(count: int, clusters: int) -> InputError:
    """Return the refusal for a sandwich that has too few clusters for `count` constraints."""
    return InputError(
        f"A sandwich from these {clusters} clusters cannot test {count} constraints at once. Test "
        "fewer, or refit with se='model'."
    )
