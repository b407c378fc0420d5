"""Hard models: steep curves, ridges, extreme variances, and what the data cannot identify."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from support import DenseModel, close, fit, panel

import mixedsmooth as ms
from mixedsmooth.engines import gaussian, gee, head_start, pirls
from mixedsmooth.engines.curvature import observed_information
from mixedsmooth.solver.prediction_error import Cv


def outbreak(seed, height=9.0):
    """Counts that rise from about one to thousands and fall again, in ten towns."""
    rng, (town, week) = np.random.default_rng(seed), np.divmod(np.arange(260), 26)
    eta = height * np.exp(-(((week - 11) / 4) ** 2))
    mean = np.exp(eta + rng.normal(0, 0.3, 10)[town])
    size = rng.gamma(8, mean / 8)
    return pd.DataFrame(
        {"town": town, "week": week, "eta": eta, "size": size, "y": rng.poisson(size)}
    )


@pytest.mark.filterwarnings("ignore::mixedsmooth.MixedSmoothWarning")
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("size ~ s(week)", {"family": "gamma"}),
        ("y ~ s(week)", {"family": "negative_binomial"}),
        ("y ~ s(week) + (1 | town)", {"family": "negative_binomial"}),
        ("y ~ s(week)", {"family": "poisson", "cluster": "town", "covariance": ms.Exchangeable()}),
    ],
)
def test_a_steep_peak_is_found(formula, options, seed):
    data = outbreak(seed)
    result = ms.fit(formula, data, **options)
    assert result.converged
    assert np.abs(result.predict(data, scale="link") - data["eta"])[data["eta"] > 3].max() < 0.5


def test_no_step_of_pirls_goes_uphill(monkeypatch):
    rises, first_better = [], pirls._first_better

    def watched(now, steps):
        moved = first_better(now, steps)
        rises.append(moved.penalised_deviance / now.penalised_deviance - 1)
        return moved

    monkeypatch.setattr(pirls, "_first_better", watched)
    fit("y ~ s(week) + (1 | town)", outbreak(2), family="negative_binomial")
    assert len(rises) > 10
    assert max(rises) < 1e-8


@pytest.mark.parametrize("seed", range(3))
def test_a_far_value_does_not_make_a_logistic_curve_rough(seed):
    rng = np.random.default_rng(seed)
    dose = rng.lognormal(0, 1.4, 400)
    data = {"dose": dose, "y": 1 * (rng.random(400) < expit(np.log(dose)))}
    result = fit("y ~ s(dose)", data, family="binomial")
    assert result.converged
    assert result.edf < 10
    close(result.predict({"dose": [0.5, 1, 2]}), [1 / 3, 1 / 2, 2 / 3], 0.25)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_grouping_that_is_also_a_fixed_factor_is_named(family):
    data = panel().assign(y=lambda rows: np.rint(np.exp(rows["y"] / 3)))
    with pytest.warns(ms.MixedSmoothWarning, match=r"identify the variance of .*arm"):
        result = fit("y ~ x + arm + (1 | arm)", data, family=family)
    plain = fit("y ~ x + arm", data, family=family)
    close(result.params, plain.params, 1e-5)
    close(result.bse["x"], plain.bse["x"], 1e-4)


@pytest.mark.filterwarnings("ignore:The data do not identify")
def test_a_ridge_of_maxima_has_converged():
    """A slope for a factor of the clusters gives each arm a variance, with one parameter over."""
    data = panel(4, clusters=60).assign(treated=lambda rows: 1.0 * (rows["id"] % 2))
    result = fit("y ~ t + treated + (1 + treated | id)", data)
    data["control"] = 1 - data["treated"]
    identified = fit("y ~ t + treated + (0 + treated + control || id)", data)
    assert result.converged
    close(result.llf, identified.llf)


@pytest.mark.parametrize("ratio", [1e4, 1e6])
def test_a_tiny_error_variance_has_no_floor(ratio):
    rng, ids = np.random.default_rng(0), np.arange(200) // 4
    noise = rng.normal(size=200)
    result = fit("y ~ (1 | id)", {"id": ids, "y": ratio * rng.normal(size=50)[ids] + noise})
    within = noise.reshape(50, 4).var(axis=1, ddof=1).mean()
    close(result.variance_components["scale"], within, 1e-4)


def test_one_series_through_several_subjects_is_said():
    data = panel().assign(t=lambda rows: rows["t"] + 1e-3 * rows["id"])
    with pytest.warns(ms.MixedSmoothWarning, match="within="):
        fit("y ~ x + (1 | site/id)", data, covariance=ms.AR1("t"))


def test_a_penalised_gee_takes_a_variance_formula():
    rng, ids = np.random.default_rng(0), np.arange(1500) // 5
    data = pd.DataFrame({"id": ids, "t": rng.integers(0, 12, 1500), "arm": ids % 2})
    spread = 1 + 3 * data["arm"]
    data["y"] = spread * rng.poisson(np.exp(1 + np.sin(data["t"] / 2)) / spread)
    covariance = ms.Exchangeable(variance="arm")
    result = fit("y ~ arm + s(t)", data, family="poisson", cluster="id", covariance=covariance)
    mean = result.fittedvalues
    by_arm = ((data["y"] - mean) ** 2 / mean).groupby(data["arm"]).mean()
    assert by_arm[1] / by_arm[0] == pytest.approx(4, rel=0.15)
    close(result.covariance_matrix().diagonal() * mean, by_arm[data["arm"]], 1e-3)
    # At the estimate, the penalised estimating function is zero.
    dense = DenseModel(result)
    eta = np.log(mean.to_numpy())
    close(dense.hat @ (eta + (data["y"] - mean) / mean), eta, 1e-6)


GEE = {"family": "poisson", "cluster": "id", "covariance": ms.Exchangeable()}
COUNTS = panel().assign(y=lambda rows: np.random.default_rng(0).poisson(np.exp(rows["y"] / 2)))


def test_reml_takes_over_a_gee_only_where_cv_was_the_default(monkeypatch):
    expected = fit("y ~ x + s(t)", COUNTS, select="reml", **GEE)
    monkeypatch.setattr(Cv, "__call__", lambda *_: np.inf)
    monkeypatch.setattr(Cv, "guide", lambda *_: None)
    monkeypatch.setattr(Cv, "derivatives", lambda *_: (np.inf, None))
    with pytest.warns(ms.MixedSmoothWarning, match="chosen by REML of the working model"):
        result = fit("y ~ x + s(t)", COUNTS, **GEE)
    close(result.fittedvalues, expected.fittedvalues)
    with pytest.warns(ms.ConvergenceWarning, match="CV has no minimum"):
        assert not fit("y ~ x + s(t)", COUNTS, select="cv", **GEE).converged


def test_a_cycle_of_lambdas_keeps_the_smoothest_and_says_so(monkeypatch):
    def alternating(solution, free, *_):
        other = solution.equations.ranges.stiff - (3 if solution.penalised_edf[0] > 4 else 9)
        return solution.at(other) if len(free) else solution, True

    monkeypatch.setattr("mixedsmooth.engines.working_search.descend", alternating)
    with pytest.warns(ms.MixedSmoothWarning, match="The smoothest is kept"):
        result = fit("y ~ x + s(t)", COUNTS, select="cv", **GEE)
    assert result.converged
    assert result.edf_terms["s(t)"] < 5


def test_a_gee_with_no_root_ends_with_a_remedy(monkeypatch):
    monkeypatch.setattr(gee, "_PATIENCE", 1)
    monkeypatch.setattr(pirls, "_damped", lambda now, *_: now)
    with pytest.warns(ms.ConvergenceWarning, match=r"no solution .* Independence\(\)"):
        ms.fit("y ~ x + t", COUNTS, **GEE)


def test_errors_that_fall_back_on_the_working_model_say_so(monkeypatch):
    def saddle(*arguments):
        information, border, corner = observed_information(*arguments)
        return -information, border, corner

    monkeypatch.setattr("mixedsmooth.engines.curvature.observed_information", saddle)
    result = fit("y ~ x + t + (1 | id)", COUNTS, family="poisson")
    with pytest.warns(ms.MixedSmoothWarning, match="curvature is not that of a maximum"):
        assert np.isfinite(result.bse).all()


@pytest.mark.parametrize("options", [{}, {"covariance": ms.AR1("t")}])
def test_a_head_start_leaves_the_answer(options, monkeypatch):
    data, formula = panel(5, clusters=500), "y ~ x + s(t) + (1 + t | id)"
    for name, value in {"_MANY_ROWS": 100, "_SAMPLE_ROWS": 800}.items():
        monkeypatch.setattr(head_start, name, value)
    result = fit(formula, data, **options)
    engine = gaussian.GaussianEngine(result._fit.model)
    assert not np.array_equal(engine.parameters, engine.box.start)
    monkeypatch.setattr(gaussian, "starts_for", lambda working, *_: [working.parameters])
    plain = fit(formula, data, **options)
    close(result.fittedvalues, plain.fittedvalues, 1e-6)
    close(result.variance_components, plain.variance_components, 1e-5)


@pytest.mark.filterwarnings("ignore::mixedsmooth.BoundaryWarning")
def test_a_slope_on_age_at_visit_ends_at_the_higher_of_two_maxima(monkeypatch):
    """The true slopes act on the time since entry. Each start is the better for some spreads."""
    rng, ids, gains = np.random.default_rng(0), np.arange(240) // 4, []
    entry, since = rng.normal(40, 10, 60)[ids], rng.uniform(0, 3, 240)
    levels, slopes = rng.normal(size=(2, 60))[:, ids]
    noise, both = rng.normal(size=240), gaussian.starts_for
    for spread in np.geomspace(1, 20, 12):
        data = {"id": ids, "age": entry + since, "y": levels + spread * slopes * since + noise}
        found = []
        for kept in (slice(0, 1), slice(1, 2), slice(None)):
            monkeypatch.setattr(
                gaussian, "starts_for", lambda *given, kept=kept: both(*given)[kept]
            )
            found.append(fit("y ~ age + (1 + age || id)", data).llf)
        assert found[2] == pytest.approx(max(found[:2]), abs=1e-3)
        gains.append(found[1] - found[0])
    assert min(gains) < -1 < 1 < max(gains)


@pytest.mark.parametrize(("link", "random"), [("logit", "(1 | id)"), ("probit", "(1 + t | id)")])
def test_steps_by_the_true_curvature_leave_the_answer(link, random, monkeypatch):
    rng, ids = np.random.default_rng(0), np.arange(1200) // 8
    t, (levels, slopes) = rng.uniform(-1, 1, 1200), rng.normal(size=(2, 150))[:, ids]
    y = rng.random(1200) < expit(np.sin(3 * t) + 3 * levels + 2 * slopes * t)
    data, fits = {"id": ids, "t": t, "y": y}, []
    for few_steps in (0, np.inf):
        monkeypatch.setattr(pirls, "_FEW_STEPS", few_steps)
        fits.append(fit(f"y ~ s(t) + {random}", data, family="binomial", link=link))
    assert all(found.converged for found in fits)
    close(fits[0].llf, fits[1].llf, 1e-9)
    close(fits[0].fittedvalues, fits[1].fittedvalues, 1e-4)


@pytest.mark.filterwarnings("ignore:The response has too many zeros")  # for want of its curve
def test_an_integral_that_was_freed_is_found_again():
    last = fit("y ~ x + (1 | id)", COUNTS, family="poisson")._fit
    engine, eta, design = last.engine, last.working.eta, last.design.matrix
    earlier = engine.integral(eta)
    information = earlier.information(design)
    engine.integral(eta + 1)
    close(earlier.information(design), information, 1e-9)


def test_a_descent_that_stalls_says_so(monkeypatch):
    monkeypatch.setattr(
        "mixedsmooth.engines.working_search.descend", lambda start, *_: (start, False)
    )
    with pytest.warns(ms.MixedSmoothWarning, match="too irregular here for its minimum"):
        fit("y ~ x + s(t)", COUNTS, cluster="id")


def test_cv_has_its_exact_hessian_beside_one_large_cluster():
    rng = np.random.default_rng(0)
    t, ids = rng.random(600), np.maximum(np.arange(600), 250)
    data = {"t": t, "id": ids, "y": np.sin(6 * t) + rng.normal(size=600)}
    solution = fit("y ~ s(t, knots=12)", data, cluster="id")._fit.solution
    above, below = (
        Cv().derivatives(solution.at(solution.log_weights + h))[1] for h in (1e-4, -1e-4)
    )
    close(Cv().derivatives(solution)[1].hessian[0], (above.gradient - below.gradient) / 2e-4, 1e-4)


def test_curves_beside_a_variance_ten_orders_above_the_errors():
    data = panel()
    signal = np.sin(data["t"]) + np.cos(3 * data["u"]) + 0.1 * data["x"] * data["z"]
    data["y"] = signal + 1e4 * np.sin(data["site"] + 1)
    result = fit("y ~ s(t) + s(u) + (1 | site) + (1 | rater)", data)
    absorbed = fit("y ~ C(site) + s(t) + s(u) + (1 | rater)", data)
    assert result.converged
    close(result.curve("s(t)")["estimate"], absorbed.curve("s(t)")["estimate"], 1e-4)
