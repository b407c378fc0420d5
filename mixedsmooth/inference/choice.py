"""Which standard errors and which reference a fit gets, given what the user asked for."""

from typing import Any

from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.exceptions import InputError, MixedSmoothWarning
from mixedsmooth.inference.bell_mccaffrey import BellMcCaffrey, BiasAdjusted
from mixedsmooth.inference.kenward_roger import Enlarged, KenwardRoger
from mixedsmooth.inference.reference import Reference
from mixedsmooth.inference.satterthwaite import Satterthwaite
from mixedsmooth.inference.uncertainty import Uncertainty
from mixedsmooth.solver.deletion import why_not_left_out

REFERENCES = ("auto", "satterthwaite", "kenward-roger", "asymptotic")
# With fewer clusters than this, the plain sandwich is noticeably too small.
_MANY_CLUSTERS = 50
_FEW_CLUSTERS = 30


def choose_kind(estimate: Estimate, se: str, df: str) -> tuple[str, list[MixedSmoothWarning]]:
    """Return the kind of standard error that `se` asks for, and any warning about it."""
    fit, clusters, count = estimate.map, estimate.model.clusters, estimate.map.n_clusters
    if df == "kenward-roger":
        return "model", []
    if se == "auto" and estimate.default_errors:
        return estimate.default_errors, []
    if not estimate.is_least_squares:
        kind = "robust" if se == "auto" else se
        require_valid(estimate, kind)
        note = (
            f"With only {count} clusters, the sandwich's standard errors tend to be too "
            "small. Compare them with bootstrap()."
        )
        is_doubtful = kind == "robust" and count < _FEW_CLUSTERS
        return kind, [MixedSmoothWarning(note)] if is_doubtful else []
    unclustered = clusters.labels is None and clusters.sizes.max() == 1
    if se == "auto" and (estimate.engine.trusts_model() or unclustered or count == 1):
        return "model", []
    if se not in ("auto", "robust"):
        require_valid(estimate, se)
        return se, []
    if obstacle := why_not_left_out(fit):
        note = (
            f"The standard errors are the plain sandwich, but {obstacle}. That cluster's residuals "
            "cannot show the error, so those standard errors are far too small, and there is no "
            "jackknife. Merge the rare level with another, or use se='model'."
        )
        return "robust", [MixedSmoothWarning(note)]
    return "jackknife" if se == "auto" and count < _MANY_CLUSTERS else "robust", []


def require_valid(fit: Estimate, kind: str) -> None:
    """Refuse a kind of standard error that is not valid for the fit's estimator."""
    if kind not in fit.error_kinds and kind != "bootstrap":
        if kind == "windmeijer":
            raise InputError("se='windmeijer' is for QIF alone. Use 'robust' or 'cr2'.")
        others = " or ".join([*map(repr, fit.error_kinds), "the bootstrap"])
        raise InputError(f"This estimator has no valid {kind} standard errors. Use {others}.")


def require_compatible(se: str, df: str) -> None:
    """Refuse Kenward and Roger's method with any standard error but the model's."""
    if df == "kenward-roger" and se not in ("auto", "model"):
        raise InputError(
            f"df='kenward-roger' enlarges the model-based standard errors, so it cannot go with "
            f"se={se!r}. Leave out se, or use df='satterthwaite'."
        )


def uncertainty_for(fit: Estimate, kind: str, df: str) -> Uncertainty:
    """Return that kind of covariance, as the choice of `df` leaves it."""
    if fit.saved_reference:
        return fit.saved_reference.uncertainty
    if kind != "model" or df != "kenward-roger":
        return Uncertainty(fit.map, kind)
    if reason := why_no_kenward_roger(fit):
        raise InputError(
            f"df='kenward-roger' is for a Gaussian model fitted by REML, and {reason}. Use "
            "df='auto'."
        )
    fit.model.backend.require_rows("df='kenward-roger'", "Use df='auto'")
    return Enlarged(fit.map)


def reference_for(fit: Estimate, uncertainty: Any, df: str) -> Reference:
    """Return the reference that `df` asks for. Auto takes a small-sample one if there is any."""
    if fit.saved_reference:
        return fit.saved_reference
    if df == "kenward-roger":
        return KenwardRoger(fit, uncertainty)
    reason = fit.why_not("small-sample df")
    if reason and df == "satterthwaite":
        raise InputError(f"There are no Satterthwaite df, because {reason}. Use df='auto'.")
    if reason or df == "asymptotic" or fit.has_diverged or uncertainty.kind == "bootstrap":
        return Reference(fit, uncertainty)
    if uncertainty.kind == "model":
        return Satterthwaite(fit, uncertainty)
    adjusts = df == "auto" and uncertainty.kind == "robust"
    return (BiasAdjusted if adjusts else BellMcCaffrey)(fit, uncertainty)


def reference_of_higher_degree(
    fit: Estimate, kind: str, df: str
) -> tuple[Estimate, Reference] | str | None:
    """Return a kernel's fit of one degree higher and its reference, or why there is none."""
    if not isinstance(higher := fit.of_higher_degree(), Estimate):
        return higher
    try:
        uncertainty = uncertainty_for(higher, kind, df)
    except InputError:
        return "the fit of one degree higher cannot do without some cluster"
    return higher, reference_for(higher, uncertainty, df)


def safer_tests(fit: Estimate) -> str | None:
    """Name the option, if there is one, whose tests lean less on the estimated variances."""
    if not why_no_kenward_roger(fit):
        return "df='kenward-roger'"
    return "se='cr2'" if fit.map.n_clusters > 1 else None


def why_no_kenward_roger(fit: Estimate) -> str | None:
    """Say why Kenward and Roger's method does not serve a fit, or return None if it does."""
    if parts := fit.model.family.parts:
        return f"it does not allow for {parts[0]}="
    if not fit.engine.is_linear:
        return f"this one is {fit.model.family.label}"
    if fit.request.select == "ml":
        return "this one has select='ml'"
    return fit.why_no_likelihood
