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
    """A row for each fit, in the order given. Each is tested against the one before it.

    The columns are `formula`, `family`, `covariance`, `edf`, `gcv`, `n_params`, `llf` and `aic`,
    then the likelihood ratio `statistic`, its `df` and its `pvalue`. A number is NaN where it has
    no meaning: a fit may have no likelihood, and two fits may not be nested.

    Raises
    ------
    InputError : for different rows, ML beside REML, or REML fits with different fixed parts
    """
    if len(fits) == 1 and isinstance(fits[0], list | tuple):
        return compare(*fits[0])
    if len(fits) < 2 or not all(isinstance(fit, Result) for fit in fits):
        raise InputError("compare takes two or more fits, as in ms.compare(first, second).")
    estimates = [fit._fit for fit in fits]
    for fit in estimates:
        fit.model.backend.require_rows("compare", "Compare llf, gcv or cv")
    likely = [(place, own) for place, own in enumerate(estimates) if not own.why_no_likelihood]
    for place, own in enumerate(estimates):
        _require_same_rows(estimates[0], own, f"Fits 0 and {place}")
    for place, own in likely:
        _require_same_likelihood(likely[0][1], own, f"Fits {likely[0][0]} and {place}")

    table = pd.DataFrame([_describe(fit) for fit in fits])
    tests = [_ratio(fits[place - 1], fits[place]) for place in range(1, len(fits))]
    table[["statistic", "df", "pvalue"]] = np.array([(np.nan,) * 3, *tests], dtype=float)
    return table


def _describe(result: Result) -> dict[str, object]:
    fit, model = result._fit, result._fit.model
    row = {
        "formula": model.specification.formula,
        "family": model.family.label,
        "covariance": repr(model.specification.covariance),
    }
    numbers = {"edf": result.edf} | dict.fromkeys(["gcv", "n_params", "llf", "aic"], np.nan)
    if "comparison by gcv" not in fit.engine.refusals:
        numbers["gcv"] = result.gcv
    if not fit.why_no_likelihood:
        numbers |= {"n_params": count_parameters(fit), "llf": result.llf}
        with contextlib.suppress(InputError):  # ML may have no maximum where REML does
            numbers["aic"] = result.aic
    return {**row, **numbers}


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
    by_ml = [fit.request.select == "ml" for fit in (first, other)]
    if by_ml[0] != by_ml[1]:
        raise InputError(f"{both} are one by ML and one by REML. Give both select='ml'.")
    if by_ml[0]:
        return
    if old.family.link != new.family.link:
        raise InputError(
            f"{both} have different links, so REML cannot compare them. Use select='ml'."
        )
    is_same = nesting.has_fixed_part(first, other) and nesting.has_fixed_part(other, first)
    if not is_same or abs(_log_size(first) - _log_size(other)) > 1e-6:
        cause = "scale their fixed columns differently" if is_same else "have different fixed parts"
        raise InputError(
            f"{both} {cause}, so their REML likelihoods cannot be compared. Refit both with "
            "select='ml', or use test() on the larger."
        )


def _log_size(fit: Estimate) -> float:
    """log |X'X| of the fixed columns as the user scaled them, on which REML depends."""
    fixed = fit.design.fixed
    return np.linalg.slogdet((fixed.matrix.T @ fixed.matrix).toarray())[1] + 2 * fixed.log_volume()


def _ratio(first: Result, second: Result) -> tuple[float, float, float]:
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
    """Whether the likelihood set everything that the data did."""
    if fit.why_no_likelihood or fit.failure or fit.searches or fit.request.edf:
        return False
    is_free = any(fit.request.is_free(part.label) for part in fit.design.penalised)
    return fit.request.select in ("reml", "ml") or not is_free
