"""Which terms can stand beside a kernel, and the one bandwidth that its curves share."""

from dataclasses import fields, replace

from scipy import sparse

from mixedsmooth.engines.request import Request
from mixedsmooth.exceptions import InputError
from mixedsmooth.kernels.terms import MOST_JOINT_CURVES, KernelTerm, kernel_terms
from mixedsmooth.linalg.column_basis import redundant_columns
from mixedsmooth.model.curves import Curve
from mixedsmooth.model.model import Model


def with_one_bandwidth(model: Model, request: Request) -> tuple[Model, Request]:
    """Check what stands beside a kernel, and give all its curves any h that one was given."""
    kernels = kernel_terms(model)
    if kernels:
        _refuse_other_smooths(model, kernels)
    if len(kernels) < 2:
        return model, request
    _refuse_unlike(kernels)
    if h := _only_bandwidth({curve.label: request.h.get(curve.label) for curve in kernels}):
        return model, replace(request, h={**request.h} | {curve.label: h for curve in kernels})
    h = _only_bandwidth({curve.label: term.h for curve, term in kernels.items()})
    terms = {curve.label: replace(term, h=h) for curve, term in kernels.items() if h}
    return model.with_terms(terms), request


def _refuse_other_smooths(model: Model, kernels: dict[Curve, KernelTerm]) -> None:
    kernel = next(iter(kernels))
    alike = model.fixed.curves_in(kernel.smooth.variable.name)
    for curve in model.fixed.curves:
        term = curve.term
        is_joint = term.name == kernel.term.name and curve in alike
        needs_h = term.has_bandwidth and term.h is None
        is_tuned = needs_h or curve.penalty_labels or curve in kernels
        if is_tuned and not is_joint and curve is not kernel:
            raise InputError(
                f"{kernel.label} cannot be fitted beside {curve.label}: a kernel allows only "
                "terms with no smoothness to choose, and its like in the same variable. "
                f"Use bspline({term.variable}) for that one, or s() for both."
            )


def _refuse_unlike(kernels: dict[Curve, KernelTerm]) -> None:
    """Refuse kernel curves that cannot be fitted together in one window."""
    first, *_ = curves = list(kernels)
    name = first.term.name
    if len(curves) > MOST_JOINT_CURVES:
        raise InputError(
            f"{name}() fits up to {MOST_JOINT_CURVES} curves together, not {len(curves)}. Use s()."
        )
    shared = [f.name for f in fields(first.term) if f.name not in ("variable", "by", "h")]
    for curve in curves:
        if unlike := [o for o in shared if getattr(curve.term, o) != getattr(first.term, o)]:
            raise InputError(
                f"{first.label} and {curve.label} are fitted together, so they need the same "
                f"{unlike[0]}. Give it in each."
            )
    polynomials = [curve.polynomial_columns(curve.t, curve.multiplier) for curve in curves]
    powers = kernels[first].degree + 1
    if redundant := redundant_columns(sparse.hstack([block[:, :powers] for block in polynomials])):
        place = redundant[0] // powers
        raise InputError(
            f"{curves[place].label} cannot be told from the other {name}() curves, because its "
            "multiplier is a combination of theirs, or of theirs times t. A factor by needs no "
            "common curve beside it."
        )


def _only_bandwidth(given: dict[str, float | None]) -> float | None:
    """Return the one h that the curves were given, if any, and refuse two different ones."""
    labels = {h: label for label, h in given.items() if h}
    if len(labels) > 1:
        (h, first), (other, second), *_ = labels.items()
        raise InputError(
            f"{first} has h={h:g} and {second} has h={other:g}, but a kernel fits its curves "
            "together, with one bandwidth. Give one, or use s(), where each has its own lambda."
        )
    return next(iter(labels), None)
