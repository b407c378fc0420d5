"""Whether one model is plainly a special case of another, for the same rows."""

from dataclasses import fields

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Floats, Sparse
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.linalg.column_basis import redundant_columns
from mixedsmooth.model.curves import Curve
from mixedsmooth.model.random_effects import RandomColumns

# A smaller model that lacks one of these has it at a bound.
_AT_BOUND = {"nugget", "alpha", "df", "zero", "range"}
_OF_VARIANCE = ("scale", "nugget", "power", "log_variance(")


def is_nested(small: Estimate, large: Estimate) -> bool:
    """Say whether `large` has all of `small`: its fixed part, splines, effects and errors."""
    term_checks = (_has_effects(large, term) for term in small.model.random)
    return has_mean(large, small) and all(term_checks) and _has_errors(large, small)


def has_mean(large: Estimate, small: Estimate) -> bool:
    """Say whether `large` has the fixed part and the splines of `small`, in every predictor."""
    parts = ["", *{*small.model.family.parts, *large.model.family.parts}]
    return all(has_fixed_part(large, small, part) for part in parts) and _has_splines(large, small)


def variances(fit: Estimate) -> set[str]:
    """Return the names of the variances that are not held at zero. A spline's is that of its λ."""
    named = fit.marginal.components(fit.parameters)
    random = [name for name in named if name not in _errors(fit) and name.startswith("var(")]
    splines = [p.label for p in fit.design.penalised if fit.request.lam.get(p.label) != np.inf]
    family = fit.model.family
    return {*random, *splines} | (_AT_BOUND & {*named, *map(family.parameter_of, family.parts)})


def has_fixed_part(large: Estimate, small: Estimate, part: str = "") -> bool:
    """Say whether the fixed columns of `large` span those of `small`, and any change of offset.

    They are those of the mean, or of one `part`. A parameter that `small` holds at a bound may have
    only a constant in `large`, since at that bound any slopes would have no meaning.
    """
    (outer, offsets), (inner, other_offsets) = (fixed_columns(fit, part) for fit in (large, small))
    if part not in ("", *small.model.family.parts):
        is_absent = large.model.family.parameter_of(part) in variances(large) - variances(small)
        if (
            is_absent
            and np.sum(large.design.places == 1 + large.model.family.parts.index(part)) > 1
        ):
            return False
    columns = sparse.hstack(
        [outer, inner, sparse.csr_array((offsets - other_offsets)[:, None])], "csc"
    )
    return len(redundant_columns(columns)) == inner.shape[1] + 1


def fixed_columns(fit: Estimate, part: str) -> tuple[Sparse, Floats]:
    """Return one predictor's fixed columns and offset. One with no formula is a constant."""
    fixed, count = fit.design.fixed, len(fit.model.outcome)
    if part not in fixed.terms.each:
        return sparse.csr_array(np.ones((count, 1))), np.zeros(count)
    place = [*fixed.terms.each].index(part)
    rows = slice(place * count, (place + 1) * count)
    return fixed.matrix[rows][:, np.flatnonzero(fixed.basis_places == place)], fit.model.offset[
        rows
    ]


def _held_weight(fit: Estimate, label: str) -> float | None:
    """Return nλ if it is held, None if it is free, and infinity if the model lacks the spline."""
    if label not in [part.label for part in fit.design.penalised]:
        return np.inf
    lam = fit.request.lam.get(label)
    return None if lam is None else lam * len(fit.model.clusters)


def _has_splines(large: Estimate, small: Estimate) -> bool:
    curves = {part.label: part.curve for part in large.design.penalised}
    for part in small.design.penalised:
        if part.label in curves and not _is_same_spline(part.curve, curves[part.label]):
            return False
    labels = {*curves, *(part.label for part in small.design.penalised)}
    return all(_held_weight(large, name) in (None, _held_weight(small, name)) for name in labels)


def _is_same_spline(first: Curve, second: Curve) -> bool:
    ignored = {*first.term.arguments, "by", "lam", "edf"}
    options = {option.name for option in fields(first.term)} - ignored
    pairs = [(getattr(first.term, name), getattr(second.term, name)) for name in options]
    pairs += [(first.t, second.t), (first.multiplier, second.multiplier)]
    return all(np.array_equal(*pair) for pair in pairs)


def _has_effects(large: Estimate, small: RandomColumns) -> bool:
    inner = small.matrix
    alike = (term for term in large.model.random if term.levels.same_as(small.levels))
    for outer in (term.matrix for term in alike if term.curve == small.curve):
        if outer.shape == inner.shape and np.allclose(outer, inner):
            return True
        if not small.curve and len(redundant_columns(np.hstack([outer, inner]))) == inner.shape[1]:
            return True
    return False


def _errors(fit: Estimate) -> dict[str, float]:
    return fit.marginal.errors.components(fit.parameters[fit.marginal.error_slice])


def _has_errors(large: Estimate, small: Estimate) -> bool:
    old, new = small.model, large.model
    inner, outer = small.marginal, large.marginal
    is_diagonal = inner.errors.groups.sizes.max() == 1
    if not (np.array_equal(old.rows.weights, new.rows.weights) and new.family.contains(old.family)):
        return False
    if new.fixed.within:
        return old.clusters.same_as(new.clusters)
    if large.engine.is_conditional:
        if not is_diagonal or old.covariance.variance:
            return False
        is_held = len(large.engine.box) == len(large.parameters)  # every parameter of its family
        return (
            old.family != new.family
            or bool(new.family.parts)
            or not is_held
            or _errors(small) == _errors(large)
        )
    if not (is_diagonal or inner.errors.groups.same_as(outer.errors.groups)):
        return False
    if not (_errors(small) and _errors(large)):  # a known matrix
        difference = inner.error_matrix(small.parameters) - outer.error_matrix(large.parameters)
        return not difference.count_nonzero()
    simple, rich = old.covariance, new.covariance
    if repr(simple) == repr(rich):
        return True
    if len(outer.errors.box) < len(_errors(large)):  # the larger holds something fixed
        return False
    if rich.is_saturated:
        has_variances = simple.power is None and {*old.error_columns} <= {*new.error_columns}
        return has_variances and {*simple.columns()} <= {*rich.columns(), *new.error_columns}
    if (has_correlation := rich.contains(simple, new.table)) is not None:
        of_variance = {name for name in _errors(small) if name.startswith(_OF_VARIANCE)}
        return has_correlation and of_variance <= _errors(large).keys()
    # Every option must agree, but for those that the larger model estimates.
    options = vars(rich).keys() - {"variance", "nugget", *_errors(large)}
    is_same_kind = is_diagonal or (
        type(simple) is type(rich) and all(vars(simple)[k] == vars(rich)[k] for k in options)
    )
    return is_same_kind and _errors(small).keys() <= _errors(large).keys()
