"""Checks for slips in a user's criterion that would otherwise give a wrong answer in silence."""

import math
from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.criteria.batch import Batch
from mixedsmooth.criteria.bound import BoundCriterion
from mixedsmooth.criteria.protocol import Clusters, Criterion, supplies
from mixedsmooth.exceptions import InputError
from mixedsmooth.options import require_column_name, require_number

_TOLERANCE = 1e-3  # loose enough for a criterion that is itself an approximate integral


def require_criterion(criterion: Criterion) -> None:
    """Refuse anything but a `Criterion` with a method to fit by, and well-formed attributes."""
    if not isinstance(criterion, Criterion):
        raise InputError(
            f"criterion must be an instance of a subclass of ms.Criterion, not {criterion!r:.60}. "
            "It comes first: fit_criterion(MyCriterion(), formula, data)."
        )
    name = type(criterion).__name__
    if not (supplies(criterion, "value") or supplies(criterion, "gradient")):
        raise InputError(f"{name} needs a value method or, for estimating functions, a gradient.")
    if not isinstance(criterion.parameters, Mapping):
        raise InputError(f"{name}.parameters must be a dict of starting values by name.")
    for label, start in criterion.parameters.items():
        require_number(f"The start of {label!r}", start, math.isfinite, "a finite number")
    if isinstance(criterion.columns, str):
        raise InputError(f"{name}.columns must be a list of names, as in [{criterion.columns!r}].")
    for column in [*criterion.columns, *([criterion.order] if criterion.order else [])]:
        require_column_name(f"Each column of {name}", column)


def _nearby(bound: BoundCriterion, eta: Floats) -> Floats:
    """Return a point near `eta` with no ties or zeros to hide a slip."""
    return eta + 0.1 * bound.scale * np.random.default_rng(0).standard_normal(len(eta))


def require_sound(bound: BoundCriterion, eta: Floats, parameters: Floats) -> None:
    """Refuse a criterion that fails a check at the starting point, `eta` and `parameters`.

    It must be finite, treat each cluster separately, and have derivatives that match differences.
    """
    criterion, name = bound.criterion, type(bound.criterion).__name__
    methods = [method for method in ("value", "gradient", "hessian") if supplies(criterion, method)]
    for batch in bound.batches:
        for method in methods:
            values = batch.call(method, eta[batch.rows], parameters).reshape(len(batch.rows), -1)
            for row in batch.rows[~np.isfinite(values).all(axis=1), 0][:1]:
                raise InputError(
                    f"{name}.{method} is not finite for {bound.clusters.describe(row)} at the "
                    "start, where eta is the offset or zero. Check the starting values, and "
                    "that it is defined for every eta."
                )
    bound.learn_units(eta, parameters)
    nearby = _nearby(bound, eta)
    for batch in bound.batches:
        for method in methods:
            _require_separate(batch, method, nearby[batch.rows], parameters)
        for lower, method in pairwise(methods):
            expected = batch.differences(lower, nearby[batch.rows], parameters, bound.units)
            supplied = batch.call(method, nearby[batch.rows], parameters)
            if expected.shape != supplied.shape:
                raise InputError(f"{name} has a hessian, so it needs a gradient too.")
            # The median overlooks the few clusters whose differences straddle a kink.
            sizes = np.abs(expected).mean(axis=0) + np.abs(supplied).mean(axis=0)
            gaps = np.median(np.abs(supplied - expected), axis=0) - _TOLERANCE * sizes
            if len(supplied) > 2 and gaps.max() > 1e-7 * sizes.max():
                place = int(np.unravel_index(np.argmax(gaps), gaps.shape)[-1]) - batch.size
                which = "eta" if place < 0 else repr(list(criterion.parameters)[place])
                raise InputError(
                    f"{name}.{method} is not the derivative of its {lower} in {which}. Correct "
                    "it, or leave it out to have it found numerically."
                )


def _require_separate(batch: Batch, method: str, eta: Floats, parameters: Floats) -> None:
    columns = {name: values[-1:] for name, values in batch.data.columns.items()}
    last = Batch(batch.criterion, batch.rows[-1:], Clusters(batch.data.y[-1:], columns))
    alone, among = last.call(method, eta[-1:], parameters), batch.call(method, eta, parameters)[-1:]
    if not np.allclose(alone, among, rtol=1e-6, atol=1e-6 * np.abs(among).max(), equal_nan=True):
        raise InputError(
            f"{type(batch.criterion).__name__}.{method} gives a cluster a different answer alone "
            "than among others. Clusters run along the first axis, so reduce with axis=1."
        )


def ignores_level(bound: BoundCriterion, eta: Floats, parameters: Floats) -> bool:
    """Say whether adding a constant to a cluster's η changes nothing."""
    nearby = _nearby(bound, eta)
    points = (nearby, nearby + bound.scale, eta)
    before, after, plain = (bound.gradient(point, parameters)[0] for point in points)
    is_invariant = np.abs(after - before).max() < 1e-5 * np.abs(plain - before).max()
    if np.abs(np.bincount(bound.clusters.codes, before)).max() < 1e-6 * np.abs(before).max():
        return bool(is_invariant)
    if is_invariant and not bound.has_value:
        raise InputError(
            "These estimating functions ignore a constant added to a cluster's eta, so they cannot "
            "estimate its level. Make each cluster's sum to zero, as by subtracting their mean."
        )
    return False
