"""Which terms can stand beside a kernel, and the one bandwidth that its curves share."""

from dataclasses import fields, replace

from scipy import sparse

from mixedsmooth.exceptions import InputError
from mixedsmooth.kernels.term import MOST_JOINT_CURVES, KernelTerm, Local
from mixedsmooth.linalg.columns import redundant_columns
from mixedsmooth.model.curves import Curve
from mixedsmooth.model.model import Model
from mixedsmooth.smoothers.windowed import Windowed


def kernel_curves(model: Model) -> tuple[Curve, ...]:
    return tuple(curve for curve in model.fixed.curves if isinstance(curve.term, KernelTerm))


def with_one_bandwidth(model: Model, held: dict[str, float]) -> tuple[Model, dict[str, float]]:
    """The model and the held smoothing, with an h given for one kernel curve given for all."""
    kernels = kernel_curves(model)
    if not kernels:
        return model, held
    _refuse_other_smooths(model, kernels[0])
    if len(kernels) == 1:
        return model, held
    _refuse_unlike(kernels)
    given = {curve.label: getattr(curve.term, "h", None) for curve in kernels}
    if h := _only_bandwidth({label: held.get(label) for label in given}):
        return model, held | dict.fromkeys(given, h)
    h = _only_bandwidth(given)
    terms = {c.label: replace(c.term, h=h) for c in kernels if isinstance(c.term, Local) and h}
    return model.with_terms(terms), held


def _only_bandwidth(given: dict[str, float | None]) -> float | None:
    labels = {h: label for label, h in given.items() if h}
    if len(labels) > 1:
        (h, first), (other, second), *_ = labels.items()
        raise InputError(
            f"{first} has h={h:g} and {second} has h={other:g}, but local() fits its curves "
            "together, with one bandwidth. Give one, or use s(), where each has its own lambda."
        )
    return next(iter(labels), None)


def _refuse_other_smooths(model: Model, kernel: Curve) -> None:
    alike = model.fixed.curves_in(kernel.smooth.variable.name)
    for curve in model.fixed.curves:
        term = curve.term
        is_joint = isinstance(term, Local) and isinstance(kernel.term, Local) and curve in alike
        is_free = isinstance(term, Windowed) and term.h is None
        is_tuned = is_free or curve.penalty_labels or isinstance(term, KernelTerm)
        if is_tuned and not is_joint and curve is not kernel:
            raise InputError(
                f"{kernel.label} cannot be fitted beside {curve.label}: a kernel allows only "
                "terms with no smoothness to choose, and local() its like in the same variable. "
                f"Use bspline({term.variable}) for that one, or s() for both."
            )


def _refuse_unlike(curves: tuple[Curve, ...]) -> None:
    first = curves[0]
    if len(curves) > MOST_JOINT_CURVES:
        raise InputError(
            f"local() fits up to {MOST_JOINT_CURVES} curves together, not {len(curves)}. Use s()."
        )
    shared = [
        field.name for field in fields(first.term) if field.name not in ("variable", "by", "h")
    ]
    for curve in curves:
        for option in (o for o in shared if getattr(curve.term, o) != getattr(first.term, o)):
            raise InputError(
                f"{first.label} and {curve.label} are fitted together, so they need the same "
                f"{option}. Give it in each."
            )
    polynomials = [curve.polynomial_columns(curve.t, curve.multiplier) for curve in curves]
    powers = first.term.degree + 1 if isinstance(first.term, Local) else 1
    for column in redundant_columns(sparse.hstack([own[:, :powers] for own in polynomials])):
        place = column // powers
        raise InputError(
            f"{curves[place].label} cannot be told from the other local() curves, because its "
            "multiplier is a combination of theirs, or of theirs times t. A factor by needs no "
            "common curve beside it."
        )
