"""A table of several fits to the same rows, with likelihood ratio tests where those are valid."""

import contextlib
import warnings

import numpy as np
import pandas as pd
from scipy import special

from mixedsmooth.data.table import Table
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.exceptions import InputError, MixedSmoothWarning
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
        and two fits may not be nested. A warning says why a test is missing. The p-value allows for
        a variance that is zero under the null.

    Raises
    ------
    InputError
        If the fits have different rows, or likelihoods that cannot be compared: one by ML and one
        by REML, say, or two by REML with different fixed parts.

    Notes
    -----
    Fits are refused if they are to different rows or responses, which are told apart by their
    labels; if one is by ML and one by REML; if they are by REML with different fixed parts; or if
    their `quadrature` differs, as that of `(1 | id)` and `(1 + t | id)` does by default under a
    link. A spline's line is fixed, so `t` and `s(t)` have the same fixed part.

    If the larger adds a variance, `alpha`, a t's `df`, a spatial `range` or `zero="1"`, the
    reference is an equal mixture of chi-squares on `df` and `df` - 1. That is conservative for
    several variances, and for a λ under ML. If it adds one λ by REML, the reference is that of
    `Result.test`.

    There is no test:

    - for fits that are not plainly nested, or were smoothed by CV, GCV or `edf`. For `s(t)` against
      `s(t, by=arm)`, use `test` with `null="parallel"`;
    - for a `zero=` with terms against none, since those mean nothing without extra zeros. Compare
      each with `zero="1"`;
    - for different means with `power`, since the mean does not maximise that likelihood;
    - for an `ARMA` that raises both p and q, since a root added to each side can cancel.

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
    tests = np.full((len(fits), 3), np.nan)
    for place in range(1, len(fits)):
        smaller, larger = sorted(
            fits[place - 1 : place + 1], key=lambda result: count_parameters(result._fit)
        )
        if reason := _why_no_test(smaller, larger):
            message = (
                f"Fits {place - 1} and {place} have no likelihood ratio test, because {reason}."
            )
            warnings.warn(message, MixedSmoothWarning, stacklevel=2)
        else:
            tests[place] = _ratio_test(smaller, larger)
    table[["statistic", "df", "pvalue"]] = tests
    return table


def _describe(result: Result) -> dict[str, object]:
    fit, specification = result._fit, result._fit.model.specification
    row: dict[str, object] = {"formula": specification.formula, "family": fit.model.family.label}
    for part, text in specification.parts.items():
        row["formula"] = f"{row['formula']}; {part}: {text}"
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
    if (label := _row_of_one_only(old.table, new.table)) is not None:
        raise InputError(
            f"{both} used different rows: only one has the row labelled {label[0]}. Drop the rows "
            "that either lacks, and fit both to the rest."
        )
    if not np.array_equal(old.outcome, new.outcome):
        raise InputError(
            f"{both} have different responses, or have their rows in different orders. Fit both to "
            "the same column of the same data."
        )


def _row_of_one_only(first: Table, second: Table) -> pd.Index | None:
    """Return the labels of rows that one table has and the other lacks, as far as they can be told.

    A frame that was numbered afresh, or indexed by something else, has labels that say nothing.
    """
    if len(first.used) == len(second.used) and first.index.isin(second.dropped).any():
        lacking = first.index[~second.used[first.used]]
        return lacking if len(lacking) else None
    if any(t.used.all() and t.index.equals(pd.RangeIndex(len(t))) for t in (first, second)):
        return None
    is_shared = first.index.nlevels == second.index.nlevels and first.index.isin(second.index)
    return first.index[~is_shared] if np.any(is_shared) and not np.all(is_shared) else None


def _require_same_likelihood(first: Estimate, other: Estimate, both: str) -> None:
    old, new = first.model, other.model
    sets = [model.fixed.within for model in (old, new)]
    if any(sets) and not (all(sets) and old.clusters.same_as(new.clusters)):
        raise InputError(f"{both} do not condition on the same sets, so they cannot be compared.")
    has_zeros = not old.outcome.all()
    if old.family.measure_with(has_zeros) != new.family.measure_with(has_zeros):
        raise InputError(f"{both} have a density and a probability, which cannot be compared.")
    nodes = [fit.engine.nodes for fit in (first, other)]
    is_exact = old.family.is_quadratic or new.family.is_quadratic
    if old.random and new.random and nodes[0] != nodes[1] and not is_exact:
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
    columns = nesting.fixed_columns(fit, "")[0]
    return np.linalg.slogdet((columns.T @ columns).toarray())[1] + 2 * fit.design.fixed.log_volume()


def _why_no_test(smaller: Result, larger: Result) -> str | None:
    """Say why the ratio of two fits' likelihoods is no test, and what to do instead."""
    small, large = smaller._fit, larger._fit
    if reason := small.why_no_likelihood or large.why_no_likelihood:
        return f"{reason}. Use test() on the larger"
    if small.failure or large.failure:
        return "one did not converge"
    if not (_is_maximum(small) and _is_maximum(large)):
        return "a smoothness was not chosen by the likelihood. Give both select='ml'"
    if count_parameters(small) == count_parameters(large) or not nesting.is_nested(small, large):
        groups = [c.smooth.label for c in large.design.fixed.curves if c.level == 0]
        if groups and groups[0] not in {c.smooth.label for c in small.design.fixed.curves}:
            return f"they are not nested. Use test({groups[0]!r}, null='parallel') or null='equal'"
        return "neither is plainly a special case of the other. Compare their aic"
    if large.marginal.errors.follows_mean and not nesting.has_mean(small, large):
        return (
            "under power= the mean is not where the likelihood is highest. Use test() on the larger"
        )
    if 2 * (larger.llf - smaller.llf) < -1e-3:
        return "the larger stopped at a lesser peak of its likelihood. Simplify its covariance"
    return None


def _ratio_test(smaller: Result, larger: Result) -> tuple[float, float, float]:
    """Return the likelihood ratio statistic, its df and its p-value."""
    small, large = smaller._fit, larger._fit
    df = count_parameters(large) - count_parameters(small)
    statistic = 2 * (larger.llf - smaller.llf)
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
    if fit.searches or fit.request.edf:
        return False
    is_free = any(fit.request.is_free(part.label) for part in fit.design.penalised)
    return fit.request.select in ("reml", "ml") or not is_free
