"""The weights and labels of the contrasts between one column's values."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from mixedsmooth.arrays import Floats
from mixedsmooth.exceptions import InputError, enumerate_few
from mixedsmooth.results.reference_grid import place_of


def between(
    values: pd.Index, reference: Any, weights: Any, is_ratio: bool
) -> tuple[pd.Index, Floats, str | None]:
    """Return the contrasts' labels, a row of weights for each, and the kind of their family."""
    if weights is not None:
        if reference is not None:
            raise InputError("reference and weights each define the contrasts. Give one.")
        return *_named(values, weights), None
    if len(values) < 2:
        raise InputError(
            f"{values.name!r} has one value here, so it has no contrast. Give more in at."
        )
    places = range(len(values))
    if reference is None:
        pairs = [*combinations(places, 2)]
    else:
        base = place_of(reference, values, str(values.name))
        pairs = [(place, base) for place in places if place != base]
    texts = [f"({t})" if " - " in t or " / " in t else t for t in as_texts(values)]
    identity = np.eye(len(values))
    labels = [f"{texts[j]} {'/' if is_ratio else '-'} {texts[k]}" for j, k in pairs]
    mixes = np.array([identity[j] - identity[k] for j, k in pairs])
    return pd.Index(labels, name=values.name), mixes, "pairs" if reference is None else "reference"


def as_texts(values: pd.Index) -> list[str]:
    """Return some values as text, with no more digits than tell numbers apart."""
    if values.dtype.kind != "f":
        return [str(value).removesuffix(" 00:00:00") for value in values.tolist()]
    spellings = ([f"{value:.{digits}g}" for value in values] for digits in range(6, 18))
    return next(texts for texts in spellings if len(set(texts)) == len(texts))


def _named(values: pd.Index, weights: Any) -> tuple[pd.Index, Floats]:
    wanted = (
        f"weights must be a dict of lists by name, each with {len(values)} finite numbers that are "
        f"not all zero: one for each of {enumerate_few(as_texts(values))}."
    )
    if not isinstance(weights, Mapping) or not weights:
        raise InputError(wanted)
    try:
        mixes = np.array([list(contrast) for contrast in weights.values()], dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(wanted) from error
    is_labelled = any(
        isinstance(contrast, Mapping | pd.Series | str) for contrast in weights.values()
    )
    is_valid = (
        mixes.shape[1:] == (len(values),) and np.isfinite(mixes).all() and mixes.any(axis=1).all()
    )
    if is_labelled or not is_valid:
        raise InputError(wanted)
    return pd.Index([*weights], name=values.name), mixes
