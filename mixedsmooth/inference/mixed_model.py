"""The fit's parts as explicit matrices: its mixed model, and one curve's smoother.

A spline's smoother is equation (6) of Lin, Wang, Welsh and Carroll (2004, Biometrika).
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from mixedsmooth.arrays import Floats, Sparse
from mixedsmooth.covariance.random_term import by_level
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.engines.penalised import PenalisedEstimate
from mixedsmooth.exceptions import InputError, require_room
from mixedsmooth.inference.hat import row_weights
from mixedsmooth.linalg.column_basis import ColumnBasis
from mixedsmooth.linalg.threads import one_thread
from mixedsmooth.model.curves import Curve
from mixedsmooth.model.fixed import curve_columns
from mixedsmooth.solver.penalised_map import PenalisedMap
from mixedsmooth.solver.system import Equations, Penalty, Solution, System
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
    constant = 2 * fit.design.fixed.log_volume() - fit.design.n_fixed * np.log(2 * np.pi)
    return -(fit.deviance() + (0.0 if fit.request.select == "ml" else constant)) / 2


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


def smoother_matrix(fit: Estimate, curve: Curve, t: Floats) -> Floats:
    """Return the map from y to the curve at `t`, fitted alone with its constant at this Ṽ and λ."""
    working, part = fit.working, fit.design.penalised_part(curve)
    require_room(len(t) * len(curve.t), "The smoother matrix", "Give fewer points in at=.")
    if fit.design.fixed.within:
        raise InputError(f"{curve.label} has no level here, and so no smoother. See hat_matrix().")
    if kernel := fit.kernel_curve(curve):
        return kernel.smoother_matrix(t)
    raw = curve_columns(curve, curve.t, curve.multiplier)
    transform = ColumnBasis(raw, range(raw.shape[1])).transform
    columns, rows = [raw @ transform], [curve_columns(curve, t, np.ones(len(t))) @ transform]
    penalties, places = [], fit.design.penalties_of(curve)
    if part is not None:
        place = slice(transform.shape[1], transform.shape[1] + part.basis.size)
        penalties = [Penalty(place, part.basis, direction) for direction in range(len(places))]
        columns.append(fit.design.matrix[:, part.columns])
        rows.append(curve.functions(part.basis, t))
    system = System(sparse.hstack(columns, "csr"), penalties, working.layout, working.response)
    equations = Equations(system, fit.parameters, fit.map.covariance)
    solution = Solution(equations, fit.log_weights[places])
    return row_weights(PenalisedMap(solution), sparse.hstack(rows, "csr"))
