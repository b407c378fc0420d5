"""The fit's parts as explicit matrices: its mixed model, and one curve's smoother."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, cholesky, solve_triangular

from mixedsmooth.arrays import Floats, Sparse, chunks
from mixedsmooth.covariance.random_term import by_level
from mixedsmooth.estimation.estimate import Estimate
from mixedsmooth.estimation.kernel import KernelEstimate
from mixedsmooth.estimation.likelihood import Likelihood
from mixedsmooth.estimation.maximise import nearly_interpolates
from mixedsmooth.estimation.penalised import PenalisedEstimate
from mixedsmooth.estimation.penalised_map import PenalisedMap
from mixedsmooth.estimation.system import Equations, Penalty, Solution, System
from mixedsmooth.exceptions import InputError, require_room
from mixedsmooth.formula.curves import Curve
from mixedsmooth.formula.fixed import curve_columns
from mixedsmooth.inference.hat import row_weights
from mixedsmooth.linalg.columns import ColumnBasis


class MixedModel(NamedTuple):
    """y - offset = Xβ + Zb + e, where b has covariance G and e has covariance R."""

    X: Floats
    Z: Floats
    G: Floats
    R: Sparse


def least_squares(fit: Estimate, wanted: str) -> PenalisedEstimate:
    """`fit` itself, unless it is a kernel's, which has no mixed model and no likelihood."""
    if not isinstance(fit, PenalisedEstimate):
        raise InputError(
            f"A kernel estimator maximises no likelihood, so it has no {wanted}. Compare by cv or "
            "gcv, or use s()."
        )
    return fit


def mixed_model(fit: PenalisedEstimate, random_effects: bool) -> MixedModel:
    design, model, marginal = fit.design, fit.problem.model, fit.problem.layout.marginal
    terms = list(zip(model.random, marginal.each_term(fit.parameters), strict=True))
    terms = terms if random_effects else []
    width = design.size + sum(len(own.levels) * len(own.names) for own, _ in terms)
    rows = len(model.response)
    require_room(max(rows, width) * width, "The mixed model's dense Z", "Fit a sample to see it.")
    errors = (marginal.error_matrix if random_effects else marginal.matrix)(fit.parameters)

    columns: list[Floats] = [np.empty((rows, 0))]
    covariances: list[Floats] = [np.empty((0, 0))]
    for part, log_weight in zip(design.penalised, fit.log_weights, strict=True):
        curve = part.curve
        polynomials = curve.polynomial_columns(curve.t, curve.multiplier)
        orthogonal = (
            design.matrix[:, part.columns].toarray() - polynomials @ design.projections[curve]
        )
        root = cholesky(part.basis.unit * part.basis.penalty.toarray(), lower=True)
        columns.append(solve_triangular(root, orthogonal.T, lower=True).T)
        covariances.append(np.eye(part.basis.size) * part.basis.unit * np.exp(-log_weight))
    for own, (term, parameters) in terms:
        columns.append(by_level(own.matrix, own.levels.codes, len(own.levels)).toarray())
        covariances.append(np.kron(np.eye(len(own.levels)), term.covariance(parameters)))
    return MixedModel(
        design.fixed.in_user_units(), np.hstack(columns), block_diag(*covariances), errors
    )


def log_likelihood(fit: PenalisedEstimate) -> float:
    """Of `mixed_model`: restricted, unless the fit was by ML."""
    rows, design = len(fit.problem.response), fit.design
    if fit.request.select == "ml":
        return -(Likelihood(fit.solution, design.to_fixed).value + rows * np.log(2 * np.pi)) / 2
    constant = (rows - design.n_fixed) * np.log(2 * np.pi) + 2 * design.fixed.log_volume()
    return -(Likelihood(fit.solution, None).value + constant) / 2


def aic(fit: PenalisedEstimate) -> float:
    """For an ML fit. Each estimated λ counts once, as the variance component that it is."""
    if fit.failure:
        raise InputError(f"There is no aic, because the fit by ML did not converge: {fit.failure}.")
    free = sum(fit.request.is_free(part.curve.label) for part in fit.design.penalised)
    if free and nearly_interpolates(fit.solution):
        raise InputError(
            "There is no aic, because by ML the curves interpolate these few rows, where the "
            "likelihood has no bound. Fix edf, or compare by gcv."
        )
    return float(2 * (fit.design.n_fixed + len(fit.parameters) + free - log_likelihood(fit)))


def smoother_matrix(fit: Estimate, curve: Curve, t: Floats) -> Floats:
    """The curve at `t` from a fit of that curve alone, with its constant, at the same Ṽ and λ."""
    problem, part = fit.problem, fit.design.penalised_part(curve)
    require_room(len(t) * len(curve.t), "The smoother matrix", "Give fewer points in at=.")
    if isinstance(fit, KernelEstimate) and curve is fit.curve:
        return _kernel_matrix(fit, t)
    raw = curve_columns(curve, curve.t, curve.multiplier)
    transform = ColumnBasis(raw, range(raw.shape[1])).transform
    columns, rows = [raw @ transform], [curve_columns(curve, t, np.ones(len(t))) @ transform]
    penalties, log_weights = [], []
    if part is not None:
        start = transform.shape[1]
        penalties.append(Penalty(slice(start, start + part.basis.size), part.basis))
        log_weights.append(fit.log_weights[fit.design.penalised.index(part)])
        columns.append(fit.design.matrix[:, part.columns])
        rows.append(part.basis.evaluate(t))
    system = System(sparse.hstack(columns, "csr"), penalties, problem.layout, problem.response)
    equations = Equations(system, fit.parameters, fit.map.covariance)
    return row_weights(
        PenalisedMap(Solution(equations, np.array(log_weights))), sparse.hstack(rows, "csr")
    )


def _kernel_matrix(fit: KernelEstimate, t: Floats) -> Floats:
    smoother, matrix = fit.map.smoother, np.empty((len(t), len(fit.curve.t)))
    for part in chunks(len(t), len(fit.curve.t)):
        matrix[part] = smoother.transposed(fit.nodes.evaluate(t[part]).toarray().T).T
        if len(off := np.flatnonzero(~fit.nodes.covers(t[part]))):
            matrix[part][off] = smoother.weights(t[part][off], 0).T
    return matrix
