"""The derivatives, and the optima that the searches reach."""

import numpy as np
import pytest
from scipy.optimize import minimize
from support import LARGE, MODELS, SMALL, close, fit

import mixedsmooth as ms
from mixedsmooth.engines.likelihood import Objective

pytestmark = pytest.mark.solver


def objective_of(result, method):
    estimate = result._fit
    to_fixed = estimate.design.to_fixed if method == "ml" else None
    return Objective(estimate.iterate, np.arange(len(estimate.log_weights)), to_fixed)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_gradient_equals_finite_differences(fitted, method):
    objective = objective_of(fitted[0], method)
    box = objective.box
    # Away from the optimum, where the gradient is not zero, and from the bounds.
    position = box.start + np.random.default_rng(0).uniform(0.1, 0.3, len(box))
    position = np.minimum(position, box.upper - 3)
    gradient, _ = objective(position).derivatives()
    steps = 1e-5 * np.eye(len(box))
    differences = [objective(position + h).value - objective(position - h).value for h in steps]
    np.testing.assert_allclose(gradient, np.array(differences) / 2e-5, rtol=1e-5, atol=1e-5)


def test_gradient_with_negative_rho():
    result = fit("y ~ x + s(t)", LARGE, cluster="id", covariance=ms.AR1("visit"))
    objective = objective_of(result, "reml")
    position, step = np.array([0.2, -0.4, 1.0]), np.array([0, 1e-5, 0])
    difference = objective(position + step).value - objective(position - step).value
    close(objective(position).derivatives()[0][1], difference / 2e-5, 1e-6)


@pytest.mark.filterwarnings("ignore:Residuals within clusters are correlated")
@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("name", [name for name in MODELS if name != "unstructured"])
def test_another_optimiser_finds_nothing_better(name, method):
    formula, data, options = MODELS[name]
    result = fit(formula, data, select=method, **options)
    objective = objective_of(result, method)
    box = objective.box

    def value_and_gradient(position):
        point = objective(position)
        return point.value, point.derivatives()[0]

    bounds = np.column_stack(
        [np.maximum(box.lower, box.start - 3), np.minimum(box.upper, box.start + 3)]
    )
    start = np.clip(box.start + 0.2, *bounds.T)
    rival = minimize(value_and_gradient, start, jac=True, bounds=bounds, method="L-BFGS-B")
    assert result.converged
    assert objective(box.start).value < rival.fun + 1e-6


@pytest.mark.parametrize("select", ["gcv", "cv"])
@pytest.mark.parametrize("random", ["", "+ (1 | id)"])
def test_criterion_is_least_at_the_chosen_lambdas(select, random):
    mean = "y ~ x + s(t) + s(u)"
    cluster = "id" if random or select == "cv" else None
    result = fit(mean + random, SMALL, select=select, cluster=cluster)
    known = ms.Known(result.covariance_matrix())
    for label in result.smoothing.index:
        for factor in (0.01, 0.3, 0.98, 1.02, 3, 100):
            moved = result.smoothing
            moved[label] *= factor
            other = fit(mean, SMALL, cluster=cluster, covariance=known, smoothing=moved)
            assert getattr(other, select) > getattr(result, select)
    # The covariance is the REML one for those lambdas.
    held = fit(mean + random, SMALL, cluster=cluster, smoothing=result.smoothing)
    close(held.variance_components, result.variance_components, 1e-5)


@pytest.mark.parametrize("select", ["reml", "ml", "gcv", "cv"])
def test_edf_fixes_a_terms_share(select):
    result = fit(
        "y ~ x + s(t, edf=6.5) + s(u) + s(t, by=z, edf=3) + (1 | id)", SMALL, select=select
    )
    assert result.converged
    close(result.edf_terms[["s(t)", "s(t, by=z)"]], [6.5, 3], 1e-6)


def test_lam_is_held_and_reproduces_an_estimated_fit():
    free = fit("y ~ x + s(t) + (1 | id)", SMALL)
    lam = float(free.smoothing["s(t)"])
    for held in (
        fit(f"y ~ x + s(t, lam={lam}) + (1 | id)", SMALL),
        fit("y ~ x + s(t) + (1 | id)", SMALL, smoothing=free.smoothing),
    ):
        assert held.smoothing["s(t)"] == lam
        close(held.fittedvalues, free.fittedvalues, 1e-6)
        close(held.aic + 2, fit("y ~ x + s(t) + (1 | id)", SMALL).aic, 1e-3)


@pytest.mark.parametrize(
    ("formula", "options", "select", "se"),
    [
        ("y ~ s(t)", {}, "reml", "model"),
        ("y ~ s(t)", {"cluster": "id"}, "cv", "jackknife"),
        ("y ~ s(t)", {"cluster": "pair"}, "cv", "robust"),
        ("y ~ s(t)", {"cluster": "id", "covariance": ms.Exchangeable()}, "reml", "jackknife"),
        ("y ~ s(t) + (1 | id)", {}, "reml", "model"),
    ],
)
def test_defaults(formula, options, select, se):
    data = SMALL.assign(pair=SMALL["id"] * 2 + SMALL["half"])
    default = fit(formula, data, **options)
    explicit = fit(formula, data, select=select, se=se, **options)
    close(default.smoothing, explicit.smoothing, 0)
    close(default.bse, explicit.bse, 0)
