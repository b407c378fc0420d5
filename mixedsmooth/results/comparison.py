"""A table of several fits to the same rows, with likelihood ratio tests where those are valid."""

import contextlib

import numpy as np
import pandas as pd
from scipy import special

from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.exceptions import InputError
from mixedsmooth.inference import nesting
from mixedsmooth.inference.curve_tests import chance_of_ratio
from mixedsmooth.inference.mixed_model import count_parameters
from mixedsmooth.results.result import Result


def compare(*fits: Result) -> pd.DataFrame:
    """Tabulate fits to the same rows, and test each against the one before it.

    Parameters
    ----------
    *fits : Result
        Two or more fits, or one list of them.

    Returns
    -------
    DataFrame
        A row for each fit, in the order given. The columns are `formula`, `family`, `covariance`,
        `edf`, `gcv`, `n_params`, `llf` and `aic`, then the likelihood ratio `statistic`, its `df`
        and its `pvalue`. A number is NaN where it has no meaning: a fit may have no likelihood,
        and two fits may not be nested. The p-value allows for a variance that is zero under the
        null.

    Raises
    ------
    InputError
        If the fits have different rows, or likelihoods that cannot be compared: one by ML and one
        by REML, say, or two by REML with different fixed parts.

    Examples
    --------
    Test for a random slope:

    >>> import mixedsmooth as ms
    >>> data = ms.simulate("cohort", 50, seed=0, model="slope")
    >>> intercepts = ms.fit("y ~ x1 + s(t) + (1 | id)", data)
    >>> slopes = ms.fit("y ~ x1 + s(t) + (1 + t | id)", data)
    >>> table = ms.compare(intercepts, slopes)
    >>> table[["statistic", "df"]].loc[1].round().to_dict()
    {'statistic': 46.0, 'df': 2.0}
    """
    if len(fits) == 1 and isinstance(fits[0], list | tuple):
        return compare(*fits[0])
    if len(fits) < 2 or not all(isinstance(fit, Result) for fit in fits):
        raise InputError("compare takes two or more fits, as in ms.compare(first, second).")
    estimates = [fit._fit for fit in fits]
    for fit in estimates:
        fit.model.backend.require_rows("compare", "Compare llf, gcv or cv")
    for place, fit in enumerate(estimates):
        _require_same_rows(estimates[0], fit, f"Fits 0 and {place}")
    with_likelihood = [place for place, fit in enumerate(estimates) if not fit.why_no_likelihood]
    for place in with_likelihood:
        first = with_likelihood[0]
        _require_same_likelihood(estimates[first], estimates[place], f"Fits {first} and {place}")

    table = pd.DataFrame([_describe(fit) for fit in fits])
    tests = [_ratio_test(fits[place - 1], fits[place]) for place in range(1, len(fits))]
    table[["statistic", "df", "pvalue"]] = np.array([(np.nan,) * 3, *tests], dtype=float)
    return table


def _describe(result: Result) -> dict[str, object]:
    fit, specification = result._fit, result._fit.model.specification
    row: dict[str, object] = {"formula": specification.formula, "family": fit.model.family.label}
    row["covariance"] = repr(specification.covariance)
    row |= {"edf": result.edf, "gcv": np.nan, "n_params": np.nan, "llf": np.nan, "aic": np.nan}
    if "comparison by gcv" not in fit.engine.refusals:
        row["gcv"] = result.gcv
    if not fit.why_no_likelihood:
        row |= {"n_params": count_parameters(fit), "llf": result.llf}
        with contextlib.suppress(InputError):  # ML may have no maximum where REML does
            row["aic"] = result.aic
    return row


def _require_same_rows(first: Estimate, other: Estimate, both: str) -> None:
    old, new = first.model, other.model
    if len(old.outcome) != len(new.outcome):
        raise InputError(
            f"{both} used different rows: {len(old.outcome):,} and {len(new.outcome):,}. Drop "
            "the rows that either lacks, and fit both to the rest."
        )
    if not np.array_equal(old.outcome, new.outcome):
        raise InputError(
            f"{both} have different responses, or have their rows in different orders. Fit both to "
            "the same column of the same data."
        )


def _require_same_likelihood(first: Estimate, other: Estimate, both: str) -> None:
    old, new = first.model, other.model
    sets = [model.fixed.within for model in (old, new)]
    if any(sets) and not (all(sets) and old.clusters.same_as(new.clusters)):
        raise InputError(f"{both} do not condition on the same sets, so they cannot be compared.")
    if old.family.measure != new.family.measure:
        raise InputError(f"{both} have a density and a probability, which cannot be compared.")
    nodes = [fit.engine.nodes for fit in (first, other)]
    if old.random and new.random and nodes[0] != nodes[1]:
        raise InputError(
            f"{both} approximate their likelihoods differently, with {nodes[0]} and {nodes[1]} "
            f"quadrature nodes. Give both quadrature={min(nodes)}."
        )
    by_ml = first.request.select == "ml"
    if by_ml != (other.request.select == "ml"):
        raise InputError(f"{both} are one by ML and one by REML. Give both select='ml'.")
    if by_ml:
        return
    if old.family.link != new.family.link:
        raise InputError(
            f"{both} have different links, so REML cannot compare them. Use select='ml'."
        )
    is_same = nesting.has_fixed_part(first, other) and nesting.has_fixed_part(other, first)
    if not is_same or abs(_log_det(first) - _log_det(other)) > 1e-6:
        cause = "scale their fixed columns differently" if is_same else "have different fixed parts"
        raise InputError(
            f"{both} {cause}, so their REML likelihoods cannot be compared. Refit both with "
            "select='ml', or use test() on the larger."
        )


def _log_det(fit: Estimate) -> float:
    """Return log |X'X| for the fixed columns as the user scaled them, on which REML depends."""
    fixed = fit.design.fixed
    return np.linalg.slogdet((fixed.matrix.T @ fixed.matrix).toarray())[1] + 2 * fixed.log_volume()


def _ratio_test(first: Result, second: Result) -> tuple[float, float, float]:
    """Return the likelihood ratio statistic, its df and its p-value; NaN if it is not valid."""
    smaller, larger = sorted([first, second], key=lambda result: count_parameters(result._fit))
    small, large = smaller._fit, larger._fit
    df = count_parameters(large) - count_parameters(small)
    if not (df and _is_maximum(small) and _is_maximum(large) and nesting.is_nested(small, large)):
        return np.nan, np.nan, np.nan
    statistic = 2 * (larger.llf - smaller.llf)
    if statistic < -1e-3:  # one search stopped at a lesser peak
        return np.nan, np.nan, np.nan
    statistic = statistic if statistic > 1e-6 else 0.0
    added = nesting.variances(large) - nesting.variances(small)
    curves = [curve for curve in large.design.fixed.curves if curve.label in added]
    if curves and df == 1 and large.request.select != "ml":
        return statistic, df, chance_of_ratio(large, curves[0], statistic)
    pvalue = special.chdtrc(df, statistic)
    if added:  # at its bound under the null, which puts half the mass on one df fewer
        pvalue += special.chdtrc(df - 1, statistic) if df > 1 else float(statistic == 0)
        pvalue /= 2
    return statistic, df, pvalue


def _is_maximum(fit: Estimate) -> bool:
    """Return whether everything that was estimated was chosen to maximise the likelihood."""
    if fit.why_no_likelihood or fit.failure or fit.searches or fit.request.edf:
        return False
    is_free = any(fit.request.is_free(part.label) for part in fit.design.penalised)
    return fit.request.select in ("reml", "ml") or not is_free
