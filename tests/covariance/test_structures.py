"""Covariances that are fixed or known, and the two ways to lay out random effects."""

import numpy as np
import pytest
from support import LARGE, MODELS, SMALL, close, fit

import mixedsmooth as ms
from mixedsmooth.covariance.layout import Layout
from mixedsmooth.solver.system import Equations, Solution, System

pytestmark = pytest.mark.solver


def test_folded_and_sparse_random_effects_are_one_model(fitted):
    folded = fitted[0]._fit.solution
    system = folded.system
    layout = Layout(system.layout.marginal, fold=False)
    other = System(system.mean_design, system.penalties, layout, system.response)
    loose = Solution(Equations(other, folded.equations.parameters), folded.log_weights)
    close(loose.logdets, folded.logdets)
    close(loose.residuals, folded.residuals)
    close(loose.weighted_residuals, folded.weighted_residuals)
    close(loose.equations.covariance.logdet, folded.equations.covariance.logdet)


def test_fixed_covariance_parameters_are_held():
    covariance = ms.AR1("t", 0.4, nugget=0.2, scale=0.7)
    result = fit("y ~ s(t)", SMALL, cluster="id", covariance=covariance)
    close(result.variance_components[["scale", "rho", "nugget"]], [0.7, 0.4, 0.2], 1e-14)
    t, same = SMALL["t"].to_numpy(), np.equal.outer(*[SMALL["id"].to_numpy()] * 2)
    expected = 0.7 * 0.4 ** np.abs(t[:, None] - t) * same + 0.2 * np.eye(len(t))
    close(result.covariance_matrix().toarray(), expected, 1e-12)
    result = fit("y ~ s(t)", SMALL, cluster="id", covariance=ms.Exchangeable(-0.1, scale=2))
    close(result.covariance_matrix().toarray(), 2.2 * np.eye(len(t)) - 0.2 * same, 1e-12)


def test_known_matrix_and_function_agree():
    by_function = fit(MODELS["known"][0], LARGE, **MODELS["known"][2])
    matrix = by_function.as_mixed_model(random_effects=True).R
    for given in (matrix, matrix.toarray()):
        result = fit(MODELS["known"][0], LARGE, covariance=ms.Known(given))
        close(result.fittedvalues, by_function.fittedvalues)
    assert fit("y ~ s(t)", LARGE, covariance=ms.Known(matrix)).n_clusters == LARGE["id"].nunique()


def test_known_variances_allow_a_random_effect_for_each_row():
    """A meta-analysis. With equal variances the REML estimate is the excess of the sample's."""
    data = SMALL.assign(study=SMALL.index)
    result = ms.fit("y ~ 1 + (1 | study)", data, covariance=ms.Known(0.5 * np.eye(len(data))))
    close(result.variance_components, [data["y"].var() - 0.5], 1e-6)
