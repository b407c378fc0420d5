"""The fit's parts as explicit matrices: its mixed model, and its normal equations."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from mixedsmooth.arrays import Floats, Sparse
from mixedsmooth.covariance.random_term import by_level
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.engines.penalised import PenalisedEstimate
from mixedsmooth.exceptions import InputError, require_room
from mixedsmooth.linalg.threads import one_thread
from mixedsmooth.solver.validation import nearly_interpolates


class MixedModel(NamedTuple):
    """The matrices of y - offset = Xβ + Zb + e, where b has covariance G and e has covariance R."""

    X: Floats
    Z: Floats
    G: Floats
    R: Sparse


def require_mixed_model(
    fit: Estimate, wanted: str, needs_likelihood: bool = True
) -> PenalisedEstimate:
    """Return `fit`, or refuse `wanted` if it has no mixed model or lacks a needed likelihood."""
    fit.require(wanted)
    if not isinstance(fit, PenalisedEstimate) or (needs_likelihood and fit.why_no_likelihood):
        advice = "Compare by cv or gcv, or use s() and a parametric covariance."
        if fit.why_not("comparison by gcv"):
            advice = "To see whether a term is needed, use test() or its band."
        raise InputError(f"This fit has no {wanted}, because {fit.why_no_likelihood}. {advice}")
    return fit


def mixed_model(fit: PenalisedEstimate, random_effects: bool) -> MixedModel:
    """Return the fit's mixed model. The random terms go in Z if `random_effects`, or else in R."""
    design, model, marginal = fit.design, fit.model, fit.marginal
    pairs = zip(model.random, marginal.each_term(fit.parameters), strict=True)
    terms = list(pairs) if random_effects else []
    width = design.size + sum(len(coded.levels) * len(coded.names) for coded, _ in terms)
    rows = len(model.outcome)
    require_room(max(rows, width) * width, "The mixed model's dense Z", "Fit a sample to see it.")
    errors = (marginal.error_matrix if random_effects else marginal.matrix)(fit.parameters)

    columns: list[Floats] = [np.empty((rows, 0))]
    covariances: list[Floats] = [np.empty((0, 0))]
    for part in (part for part in design.penalised if not part.place):
        curve, basis, projection = part.curve, part.basis, design.projections[part.curve]
        polynomials = curve.polynomial_columns(curve.t, curve.multiplier)
        orthogonal = design.matrix[:, part.columns].toarray() - polynomials @ projection
        weights = fit.log_weights if basis.has_exact_limits else fit.solution.finite_log_weights
        mixes, variances = basis.independent(weights[design.penalties_of(curve)])
        columns.append(orthogonal @ mixes)
        covariances.append(np.diag(variances))
    for coded, (term, parameters) in terms:
        columns.append(by_level(coded.matrix, coded.levels.codes, len(coded.levels)).toarray())
        covariances.append(np.kron(np.eye(len(coded.levels)), term.covariance(parameters)))
    fixed = design.fixed.in_user_units()
    return MixedModel(fixed, np.hstack(columns), block_diag(*covariances), errors)


def log_likelihood(fit: PenalisedEstimate) -> float:
    """Return the log likelihood of the `mixed_model`: restricted, unless the fit was by ML."""
    return (
        -(fit.deviance() + (0.0 if fit.request.select == "ml" else fit.restricted_constant())) / 2
    )


def count_parameters(fit: Estimate) -> int:
    """Count the parameters. Each estimated λ is one, as the variance component that it is."""
    free = sum(fit.request.is_free(part.label) for part in fit.design.penalised)
    return fit.design.n_fixed + len(fit.engine.box) + free


def aic(fit: PenalisedEstimate) -> float:
    """Return the AIC by ML, refitting if need be."""
    if fit.request.select != "ml":
        fit.model.backend.require_rows("aic after a fit that was not by ML", "Fit with select='ml'")
        with one_thread():
            try:
                fit = fit.by_maximum_likelihood()
            except np.linalg.LinAlgError as error:
                raise InputError(f"There is no aic, because by ML {error}.") from error
    if fit.failure:
        raise InputError(f"There is no aic, because the fit by ML did not converge: {fit.failure}.")
    is_free = any(fit.request.is_free(part.label) for part in fit.design.penalised)
    if is_free and nearly_interpolates(fit.solution):
        raise InputError(
            "There is no aic, because by ML the curves interpolate these few rows, where the "
            "likelihood has no bound. Fix edf, or compare by gcv."
        )
    return float(2 * (count_parameters(fit) - log_likelihood(fit)))


class PenalisedSystem(NamedTuple):
    """The equations `matrix` @ `coefficients` = W'Ṽ⁻¹(y - offset), where W is the `design`."""

    design: Sparse
    penalty: Sparse
    matrix: Sparse
    coefficients: Floats


def penalised_system(fit: PenalisedEstimate) -> PenalisedSystem:
    """Return the fit's normal equations, with every random effect in Ṽ."""
    solution, design, size = fit.solution, fit.design.matrix, fit.design.size
    penalty = sparse.csr_array((size, size))
    for weight, part in zip(solution.weights, fit.design.penalised, strict=True):
        place = sparse.eye_array(part.basis.size, size, k=part.columns.start)
        penalty += weight * (place.T @ part.matrix @ place)
    if len(fit.working.layout.loose):  # those effects are columns of the solver's own equations
        require_room(size**2, "With these random effects, the dense matrix C", "Use fewer knots.")
        gram = sparse.csr_array(fit.map.covariance.gram(design))
    else:
        gram = sparse.csr_array(solution.equations.gram_matrix)
    coefficients = solution.mean_coefficients.copy()
    coefficients[: fit.design.n_fixed] += fit.working.baseline
    return PenalisedSystem(design.copy(), penalty, gram + penalty, coefficients)
