"""Each analytic derivative of a criterion, against differences of its value."""

from dataclasses import replace
from itertools import cycle

import numpy as np
import pytest
from dense_criteria import jacobian
from support import DISTRIBUTIONS, MODELS, OUTCOMES, close, fit, real_data

from mixedsmooth.engines.curvature import observed_information
from mixedsmooth.engines.likelihood import Objective
from mixedsmooth.families import FAMILIES
from mixedsmooth.solver.penalised_map import has_many_clusters
from mixedsmooth.solver.prediction_error import Cv, Gcv
from mixedsmooth.solver.reml import HeldLikelihood, Likelihood

pytestmark = [pytest.mark.solver, pytest.mark.filterwarnings("ignore:The response varies")]

ROWS = OUTCOMES[OUTCOMES["id"] <= 40].sample(frac=1, random_state=0)
ROWS = ROWS.assign(rater=np.arange(len(ROWS)) % 7, site=ROWS["id"] % 5)
CURVE = "x + s(t, knots=8)"
BINARY = {"family": "binomial"}
UNDER_A_LINK = {
    "additive": (f"event ~ {CURVE} + s(x, by=years, knots=5)", BINARY),
    "probit": (f"event ~ {CURVE}", BINARY | {"link": "probit"}),
    "quadrature": (f"event ~ {CURVE} + (1 | id)", BINARY),
    "three nodes": (
        f"event ~ {CURVE} + (0 + t | id)",
        BINARY | {"link": "cloglog", "quadrature": 3},
    ),
    "slopes": (f"serial ~ {CURVE} + (1 + t | id)", {"family": "poisson"}),
    "two terms": (f"serial ~ {CURVE} + (1 + t + x || id)", {"family": "poisson"}),
    "nested": (f"share ~ {CURVE} + (1 | site/id)", BINARY | {"weights": "trials"}),
    "crossed": (f"serial ~ {CURVE} + (1 + x | rater) + (1 + t | id)", {"family": "poisson"}),
    "dispersion": (f"serial ~ {CURVE} + (1 | id)", {"family": "negative_binomial"}),
    "scale": (f"years ~ {CURVE} + (1 | id) + (1 | rater)", {"family": "gamma"}),
    "no curve": ("serial ~ x + (1 | id)", {"family": "negative_binomial", "quadrature": 2}),
}
WIDER_ROWS = DISTRIBUTIONS[DISTRIBUTIONS["id"] <= 40].sample(frac=1, random_state=0)
PART = "x + s(t, knots=5)"
WIDER = {
    "grade ~ {} + (1 | id)": {"family": "ordinal", "link": "cloglog", "quadrature": 5},
    "fraction ~ {} + (1 + x | id)": {"family": "beta", "dispersion": PART},
    "cost ~ {} + (1 | id) + (1 | rater)": {"family": "tweedie"},
    "cost ~ {}": {"family": "tweedie", "dispersion": PART},
    "wild ~ {} + (1 | id)": {"family": "student_t", "dispersion": "arm", "quadrature": 5},
    "normal ~ {} + (1 | site/id)": {"dispersion": PART},
    "linear ~ {} + (1 | id)": {"family": "negative_binomial_1", "hurdle": "x", "quadrature": 3},
    "events ~ {} + (1 | id)": {"family": "poisson", "zero": PART, "quadrature": 5},
    "visits ~ {} + (1 | rater)": {"family": "negative_binomial", "zero": "x", "dispersion": "arm"},
    "spent ~ {} + (1 | id)": {"family": "gamma", "hurdle": PART, "dispersion": "arm"},
    "rate ~ {} + (1 | id)": {"family": "poisson", "link": "identity"},
}


def away_from_the_optimum(result, method):
    """The likelihood with every trial fitted to its end, and a position where it is not level."""
    estimate = result._fit
    engine = estimate.engine._with(slack=0.0)
    start = engine.refit(estimate.iterate, np.minimum(estimate.log_weights, 1.0))
    to_fixed = estimate.design.to_fixed if method == "ml" else estimate.design.to_parts
    objective = Objective(start, np.arange(len(estimate.log_weights)), to_fixed)
    shifts = np.random.default_rng(0).uniform(0.1, 0.3, len(objective.box))
    return objective, np.maximum(objective.box.start, -3) + shifts


def require_exact_gradient(objective, position):
    gradient, _ = objective(position).derivatives()
    steps = 1e-4 * np.eye(len(position))
    changes = [objective(position + h).value - objective(position - h).value for h in steps]
    np.testing.assert_allclose(gradient, np.array(changes) / 2e-4, rtol=1e-5, atol=2e-5)


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("name", UNDER_A_LINK)
def test_the_gradient_under_a_link(name, method):
    formula, options = UNDER_A_LINK[name]
    require_exact_gradient(*away_from_the_optimum(fit(formula, ROWS, **options), method))


@pytest.mark.parametrize(("formula", "method"), [*zip(WIDER, cycle(["reml", "reml", "ml"]))])
def test_the_gradient_with_more_parameters_or_predictors(formula, method):
    result = fit(formula.format(CURVE), WIDER_ROWS, select=method, **WIDER[formula])
    require_exact_gradient(*away_from_the_optimum(result, method))


@pytest.mark.parametrize("name", ["dispersion", "scale"])
def test_the_gradient_with_expected_weights_and_differenced_slopes(name, monkeypatch):
    formula, options = UNDER_A_LINK[name]
    family = FAMILIES[options["family"]]
    monkeypatch.setattr(family, "is_log_concave", False)
    monkeypatch.setattr(family, "information_slopes", lambda *_: None)
    require_exact_gradient(*away_from_the_optimum(fit(formula, ROWS, **options), "reml"))


def test_the_gradient_for_matched_sets():
    data, options = real_data("endometrial_matched"), {"family": "conditional_logistic"}
    result = fit("case ~ gall_bladder + s(oestrogen_months)", data, cluster="set", **options)
    require_exact_gradient(*away_from_the_optimum(result, "reml"))


@pytest.mark.parametrize("slack", [1e-4, 2e-4], ids=["central", "forward"])
@pytest.mark.parametrize("name", ["additive", "quadrature", "crossed", "dispersion"])
def test_a_trial_that_stops_short_is_corrected(name, slack):
    formula, options = UNDER_A_LINK[name]
    objective, position = away_from_the_optimum(fit(formula, ROWS, **options), "reml")
    exact = objective(position).iterate
    direction = exact.solution.bread(np.random.default_rng(0).normal(size=len(exact.coefficients)))
    step = 0.01 * direction / np.sqrt(direction @ exact.solution.times(direction))
    short = exact.at(exact.engine, exact.coefficients + step, exact.solution.log_weights)
    ours, right = (exact.engine.likelihood(at, None) for at in (replace(short, slack=slack), exact))
    assert ours.value == pytest.approx(right.value, abs=3e-5)
    np.testing.assert_allclose(ours.derivatives[0], right.derivatives[0], atol=3e-3)


@pytest.mark.parametrize(
    "name", [name for name in UNDER_A_LINK if name not in ("nested", "crossed", "scale")]
)
def test_the_information_about_the_coefficients(name):
    formula, options = UNDER_A_LINK[name]
    estimate = fit(formula, ROWS, **options)._fit
    engine = estimate.engine.with_parameters(np.maximum(estimate.engine.parameters, -3) + 0.5)
    design, eta = estimate.design.matrix, estimate.working.eta
    assert engine.integrator.has_information

    def gradient(coefficients):
        return design.T @ engine.integral(eta + design @ coefficients).gradient

    still = np.zeros(design.shape[1])
    close(engine.integral(eta).information(design), -jacobian(gradient, still, 3e-4), 1e-6)
    slopes = jacobian(lambda at: engine.integral(eta + design @ at).value, still, 3e-4)
    close(gradient(still), slopes, 1e-6)


@pytest.mark.parametrize("name", ["three nodes", "nested", "crossed", "dispersion", "scale"])
def test_the_curvature_behind_the_standard_errors(name):
    """Along random directions in the coefficients and parameters together."""
    formula, options = UNDER_A_LINK[name]
    estimate = fit(formula, ROWS, **options)._fit
    engine = estimate.engine.with_parameters(np.maximum(estimate.engine.parameters, -3) + 0.5)
    working = engine.at_coefficients(estimate.design, estimate.coefficients)
    information, border, corner = observed_information(estimate.map, working)
    hessian, size = np.block([[information, -border], [-border.T, -corner]]), len(information)

    def deviance(move):
        moved = engine.with_parameters(engine.parameters + move[size:])
        return moved.at_coefficients(estimate.design, estimate.coefficients + move[:size]).deviance

    for move in np.random.default_rng(0).normal(size=(4, len(hessian))):
        move *= 0.003 / np.sqrt(np.maximum(hessian.diagonal(), 10))
        bend = (deviance(move) - 2 * deviance(0 * move) + deviance(-move)) / 2
        assert bend == pytest.approx(move @ hessian @ move, rel=1e-3)


def test_the_closed_form_for_an_unstructured_covariance():
    formula, data, options = MODELS["unstructured"]
    estimate, rng = fit(formula, data, **options)._fit, np.random.default_rng(0)
    errors, rows = estimate.marginal.errors, estimate.marginal.clusters.all_batches[1]
    score, u = rng.normal(size=(*rows.shape, rows.shape[1])), rng.normal(size=rows.shape)
    score += score.swapaxes(1, 2)

    def both(parameters):
        blocks = errors.blocks(parameters, rows)[0]
        return np.append(np.sum(score * blocks), np.einsum("njk,nk->nj", blocks, u))

    gradient, directions = errors.contract(estimate.parameters, rows, score, u)
    close(np.vstack([gradient, *directions]), jacobian(both, estimate.parameters), 1e-7)


def test_the_closed_form_of_its_information(monkeypatch):
    formula, data, options = MODELS["unstructured"]
    solution = fit(formula, data, **options)._fit.solution
    monkeypatch.setattr("mixedsmooth.covariance.unstructured._MANY_OCCASIONS", 2)
    precision, directions = solution.equations.precision, Likelihood(solution, None).by_rows()[2]
    quick = precision.errors_information(solution.weighted_residuals)
    close(quick, directions.T @ precision.times(directions))


@pytest.mark.parametrize("name", ["independent clusters", "by", "ar1 long"])
def test_a_spectrum_gives_cv_for_few_clusters(name):
    formula, data, options = MODELS[name]
    estimate = fit(formula, data, **options)._fit
    stiff = estimate.solution.equations.ranges.stiff
    solution, shifts = estimate.solution.at(np.minimum(estimate.log_weights, stiff)), [-3.0, 0, 4]
    along = Cv().guide(solution)(solution, 0, solution.log_weights[0] + shifts)
    moves = np.outer(shifts, np.eye(len(stiff))[0])
    exact = np.array([Cv().derivatives(solution.at(solution.log_weights + m))[0] for m in moves])
    close(along - along[1], exact - exact[1], 1e-6)


def held_criteria(estimate):
    to_fixed = estimate.design.to_fixed
    return {"reml": HeldLikelihood(), "ml": HeldLikelihood(to_fixed), "gcv": Gcv(), "cv": Cv()}


WITH_CURVES = ["independent clusters", "by", "ar1 long", "crossed", "surface", "subject curves"]


@pytest.mark.parametrize("select", ["reml", "ml", "gcv", "cv"])
@pytest.mark.parametrize("name", WITH_CURVES)
def test_derivatives_in_the_weights_with_the_covariance_held(name, select):
    formula, data, options = MODELS[name]
    estimate = fit(formula, data, **options)._fit
    if select == "cv" and estimate.map.n_clusters == 1:
        pytest.skip("crossed effects leave no cluster to leave out")
    criterion = held_criteria(estimate)[select]
    here = np.minimum(estimate.log_weights, estimate.solution.equations.ranges.stiff) - 0.5

    def at(log_weights):
        return criterion.derivatives(estimate.solution.at(log_weights))

    gradient, hessian = at(here)[1]
    close(gradient, jacobian(lambda moved: np.array([at(moved)[0]]), here)[0], 1e-5)
    # The Hessian is in the variances. It is exact for GCV, for CV with few clusters, and on a lone
    # penalty's diagonal for REML.
    exact = jacobian(lambda moved: at(moved)[1].gradient, here) + np.diag(gradient)
    if select == "gcv" or (select == "cv" and not has_many_clusters(estimate.map)):
        close(hessian, exact, 1e-5)
    elif select == "reml" and name != "surface":
        is_convex = exact.diagonal() > 0.5 * hessian.diagonal()
        assert np.all(hessian.diagonal() > exact.diagonal() - 1e-5)
        assert np.isclose(hessian.diagonal(), exact.diagonal(), 1e-4)[is_convex].any()


@pytest.mark.parametrize("select", ["reml", "ml", "gcv"])
@pytest.mark.parametrize("name", WITH_CURVES)
def test_a_spectrum_gives_the_criterion_along_each_weight(name, select):
    formula, data, options = MODELS[name]
    estimate = fit(formula, data, **options)._fit
    criterion, ranges = held_criteria(estimate)[select], estimate.solution.equations.ranges
    solution = estimate.solution.at(np.minimum(estimate.log_weights, ranges.stiff))
    for index, unit in enumerate(np.eye(len(solution.weights))):
        shifts = np.array([-12.0, -3, 0, 2, 10])
        values = criterion.along(solution, index, solution.log_weights[index] + shifts)
        close(
            values, [criterion(solution.at(solution.log_weights + s * unit)) for s in shifts], 1e-7
        )
