"""What an analysis of variance tests for each ordinary term, as contrasts of the coefficients."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import null_space

from mixedsmooth.arrays import Floats
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.linalg.column_basis import redundant_columns
from mixedsmooth.linalg.symmetric import root_of
from mixedsmooth.model.effects import effects_by_term
from mixedsmooth.model.fixed import FixedPart

OF_TYPE_2 = "anova(type=2)"


def term_contrasts(fit: Estimate, is_type_2: bool) -> Iterator[tuple[str, Floats]]:
    """Yield each term but the intercept, with the estimable contrasts of `params` that it tests.

    Type 3 takes the term's effects under sum-to-zero coding. Type 2 takes the part of them that is
    uncorrelated with the terms that contain it, which is its test in a fit without those.
    """
    fixed = fit.design.fixed
    effects, operands = effects_by_term(fixed.terms), fixed.terms.factors_by_term()
    present = [term for term, columns in fixed.terms.slices.items() if fixed.is_kept[columns].any()]
    dropped = [c for term in present for c in fixed.terms.slices[term] if not fixed.is_kept[c]]
    for term in (term for term in present if term not in fixed.terms.intercepts):
        larger = [effects[t] for t in present if is_type_2 and operands[t] > operands[term]]
        contrasts = _estimable(fixed, np.vstack([effects[term], *larger]), dropped)
        if larger:
            contrasts = _given(fit, contrasts, _estimable(fixed, np.vstack(larger), dropped))
        yield term, contrasts


def covariance_by_model(fit: Estimate) -> Floats:
    """Return the working model's covariance of the ordinary coefficients."""
    rows = fit.design.parametric()[1].toarray()
    return rows @ fit.map.model_covariance(rows.T)


def _given(fit: Estimate, contrasts: Floats, given: Floats) -> Floats:
    """Return independent contrasts, each less its regression on those that are `given`."""
    root = root_of(fit.recalled(OF_TYPE_2, lambda: covariance_by_model(fit)))
    repeats = np.array(redundant_columns((np.vstack([given, contrasts]) @ root).T), dtype=int)
    contrasts = np.delete(contrasts, repeats[repeats >= len(given)] - len(given), axis=0)
    shares = np.linalg.lstsq((given @ root).T, (contrasts @ root).T, rcond=None)[0]
    return contrasts - shares.T @ given


def _estimable(fixed: FixedPart, contrasts: Floats, dropped: list[int]) -> Floats:
    """Return those combinations of some contrasts that no `dropped` column leaves undetermined."""
    count = contrasts.shape[1]
    padded = np.pad(contrasts, ((0, 0), (0, len(fixed.names) - count)))
    gaps = fixed.gaps(padded, np.array(dropped, dtype=int))
    if gaps.any():
        gaps = gaps[:, gaps.any(axis=0)]
        contrasts = null_space((gaps / np.abs(gaps).max(axis=0)).T, 1e-8).T @ contrasts
    return contrasts @ abs(fixed.to_params()[1]).T
