"""Cyclic curves, surfaces, and a curve for each subject."""

import mpmath
import numpy as np
import pandas as pd
import pytest
from support import LARGE, ROOT, SMALL, DenseModel, close, fit, frozen, real_data, same_fit

import mixedsmooth as ms

FROZEN = frozen("shapes")
SHAPES = pd.read_csv(ROOT / "tests" / "reference" / "shapes.csv")


@pytest.mark.solver
@pytest.mark.parametrize("name", ["cyclic", "same_penalty"])
def test_mgcv_with_the_same_space_and_penalty(name):
    """These are one estimator, so only the two optimisers' stopping points differ."""
    case = FROZEN[name]
    result = fit(case["formula"], SHAPES)
    ours = result.predict_interval(SHAPES.iloc[case["rows"]])
    close(ours["estimate"], case["fitted"], 1e-5)
    close(ours["se"], case["se"], 1e-5)
    close([result.params["x"], result.bse["x"]], [case["x"], case["x_se"]], 1e-5)
    close(result.edf, case["edf"], 1e-5)
    close(result.variance_components["scale"], case["scale"], 1e-5)


def test_mgcvs_own_surface_is_within_sampling_error():
    """mgcv sums the roughness over its knots, which doubles the weight of the edges.

    That is another estimator of the same surface. A quarter of a standard error, in root mean
    square, adds 6% to a mean squared error and could not change a conclusion.
    """
    case = FROZEN["mgcv_te"]
    result = fit(case["formula"], SHAPES)
    gaps = (result.fittedvalues.iloc[case["rows"]] - case["fitted"]) / case["se"]
    assert np.sqrt(np.mean(gaps**2)) < 0.25
    assert abs(result.params["x"] - case["x"]) < 0.05 * case["x_se"]


@pytest.mark.solver
def test_subject_curves_are_nlmes():
    case = FROZEN["subject"]
    result = fit(case["formula"], SHAPES)
    close(result.fittedvalues_conditional.iloc[case["rows"]], case["conditional"], 1e-5)
    assert result.llf == pytest.approx(case["llf"], abs=1e-5)
    for label, value in case["variance_components"].items():
        assert result.variance_components[label] == pytest.approx(value, rel=1e-4)


def exact_cyclic(t, y, order, weight):
    """The minimiser on a circle of length one, through its Bernoulli kernel, to 80 digits."""
    with mpmath.workdps(80):
        t, size = [mpmath.mpf(value) for value in t], len(t)
        system = mpmath.ones(size + 1)
        for j, k in np.ndindex(size, size):
            bernoulli = mpmath.bernpoly(2 * order, abs(t[j] - t[k]))
            system[j, k] = (-1) ** (order - 1) * bernoulli / mpmath.factorial(2 * order)
            system[j, k] += weight * (j == k)
        system[size, size] = 0
        solved = mpmath.lu_solve(system, [*y, 0])
        return y - np.array([float(weight * solved[j]) for j in range(size)])


@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
@pytest.mark.parametrize(
    "t",
    [
        np.arange(6) / 7,
        np.linspace(0.1, 0.5, 12),
        np.concatenate([np.arange(8) / 8, (np.arange(8) / 8 - 1e-7) % 1]),
        np.add.outer([0.0, 0.3, 0.55], 1e-6 * np.arange(5) ** 2).ravel(),
    ],
    ids=["few", "part of the circle", "pairs across the seam", "clumps"],
)
def test_cyclic_spline_is_the_exact_minimiser(t, order):
    y, lam = np.random.default_rng(0).standard_normal(len(t)), 0.02**order / len(t)
    formula = f"y ~ s(t, period=1, order={order}, lam={lam})"
    result = fit(formula, {"t": t, "y": y}, covariance=ms.Independence(scale=1))
    close(result.fittedvalues, exact_cyclic(t, y, order, lam * len(t)), 1e-7)


def test_cyclic_curve_repeats_with_its_derivatives_and_band():
    result, at = fit("y_cyclic ~ s(t, period=12)", SHAPES), np.array([0, 0.2, 5.1, 11.9])
    for derivative in range(3):
        close(*(result.curve(at=at + laps, derivative=derivative) for laps in (0, -36)))
    above, below = (result.curve(at=at + h)["estimate"].to_numpy() for h in (1e-5, -1e-5))
    close(result.curve(at=at, derivative=1)["estimate"], (above - below) / 2e-5, 1e-6)
    assert result.curve().index[[0, -1]].tolist() == [0, 12]
    same_fit(fit("y_cyclic ~ s(t, period=12)", SHAPES.assign(t=SHAPES["t"] + 7.5)), result)

    psi = result.penalty_matrix()
    fine = result.curve(at=(np.arange(24_000) + 0.5) / 2_000, derivative=2)["estimate"]
    values = result.curve(at=psi.index)["estimate"].to_numpy()
    close(values @ psi.to_numpy() @ values, np.sum(fine**2) / 2_000, 1e-5)


def test_a_season_in_dates_beside_a_trend():
    days = np.arange(0, 1500, 3)
    season, noise = np.cos(2 * np.pi * days / 365.25), np.random.default_rng(0).normal(0, 0.1, 500)
    data = {"day": pd.Timestamp("2019-03-01") + pd.to_timedelta(days, unit="D")}
    trend = (days / 1000) ** 2
    result = fit("y ~ s(day) + s(day, period=365.25)", data | {"y": season + trend + noise})
    for label, truth in (("s(day)", trend), ("s(day, period=365.25)", season)):
        close(result.curve(label, data["day"])["estimate"], truth - truth.mean(), 0.06)
    inside = result.plot_weights("2019-03-05", "s(day, period=365.25)").axes[0].collections[2]
    assert np.ptp(inside.get_offsets()[:, 0]) > 360  # the window wraps round


def test_a_surfaces_lambdas_multiply_its_integrated_roughness():
    """At the minimum, the penalty equals the residuals' inner product with the fit."""
    result = fit("y_surface ~ te(t, u, knots=5)", SHAPES)
    axes = [np.linspace(SHAPES[name].min(), SHAPES[name].max(), 301) for name in "tu"]
    pairs = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
    values = result.predict(pd.DataFrame(pairs, columns=["t", "u"])).to_numpy().reshape(301, 301)
    steps, penalty = [own[1] - own[0] for own in axes], 0.0
    for axis, lam in enumerate(result.smoothing[["te(t, u)[t]", "te(t, u)[u]"]]):
        squares = (np.diff(values, 2, axis=axis) / steps[axis] ** 2) ** 2
        ends = np.take(squares, [0, -1], axis=1 - axis).sum() / 2
        penalty += result.n_clusters * lam * (squares.sum() - ends) * np.prod(steps)
    close(penalty, result.resid @ result.fittedvalues / result.variance_components["scale"], 1e-3)


@pytest.mark.solver
def test_a_surface_held_straight_one_way_is_a_varying_coefficient():
    held = {"te(t, u)[u]": np.inf}
    result = fit("y ~ te(t, u) + (1 | id)", SMALL, smoothing=held)
    across = result.curve(at=[(2.0, 0.0), (2.0, 1.0), (2.0, 2.0)])["estimate"].to_numpy()
    close(across[1], across[[0, 2]].mean())
    close(result.hat_matrix(), DenseModel(result).hat)
    flat = fit("y ~ te(t, u) + (1 | id)", SMALL, smoothing=held | {"te(t, u)[t]": np.inf})
    close(flat.fittedvalues, fit("y ~ t * u + (1 | id)", SMALL).fittedvalues, 1e-6)


def test_a_surface_is_symmetric_in_its_variables_and_reads_pairs_any_way():
    result, swapped = (fit(f"y ~ te({both}) + (1 | id)", SMALL) for both in ("t, u", "u, t"))
    same_fit(swapped, result)
    table = result.curve(at=SMALL, centered=False)
    close(table["estimate"], result.fittedvalues)
    close(table, result.curve(at=SMALL[["t", "u"]].to_numpy(), centered=False))
    close(result.smoother_matrix(), result.hat_matrix())
    assert result.curve().index.names == ["t", "u"]
    assert abs(result.curve(at=SMALL)["estimate"].sum()) < 1e-9
    assert result.plot().axes[0].get_ylabel() == "u"


def test_a_surface_gets_the_knots_that_each_direction_needs():
    rng = np.random.default_rng(0)
    t, u = rng.uniform(0, 1, (2, 1500))
    truth = np.sin(25 * t) * (1 + u)
    result = fit("y ~ te(t, u)", {"t": t, "u": u, "y": truth + rng.normal(0, 0.3, 1500)})
    across, along = (len(knots) for knots in next(iter(result._fit.design.bases.values())).knots)
    assert across > 2 * along
    assert np.sqrt(np.mean((result.fittedvalues - truth) ** 2)) < 0.1


def test_a_surface_for_each_group():
    result = fit("y ~ te(t, u, knots=4, by=arm) + (1 | id)", SMALL)
    rows = SMALL.head(5)
    gap = result.predict(rows.assign(arm="b")) - result.predict(rows.assign(arm="a"))
    close(result.difference("b", "a", rows)["estimate"], gap)
    assert len(result.smoothing) == 6


@pytest.mark.parametrize(
    ("term", "labels"),
    [
        ("(s(t) | id)", ["Intercept", "t", "Intercept, t", "s(t)"]),
        ("(s(t) || id)", ["Intercept", "t", "s(t)"]),
        ("(s(t, order=1) | id)", ["Intercept", "s(t)"]),
        ("(0 + s(t, period=7) | id)", ["s(t)"]),
    ],
)
def test_the_parts_of_a_subject_curve(term, labels):
    result = fit(f"y ~ s(t) + {term}", LARGE)
    assert [name[8:-1] for name in result.variance_components.index[:-1]] == labels
    close(result.predict(LARGE, random_effects=True), result.fittedvalues_conditional)


def test_a_curves_variance_is_what_it_adds_to_an_average_row():
    result = fit("y ~ s(t) + (0 + s(t, order=1) | id)", LARGE)
    close(result.covariance_matrix().diagonal().mean(), result.variance_components.sum())


def test_subject_curves_that_outrun_their_knots_bring_a_warning():
    rng, ids, t = np.random.default_rng(0), np.repeat(np.arange(6), 100), np.tile(np.arange(100), 6)
    data = {"id": ids, "t": t, "y": np.sin(t / 2 + ids) + rng.normal(0, 0.05, 600)}
    with pytest.warns(ms.MixedSmoothWarning, match="use most of their knots"):
        result = fit("y ~ (s(t) | id)", data)
    # The likelihood has a second peak, with no curves and a scale of 0.5.
    assert result.variance_components["scale"] < 0.01


def test_progesterone_has_a_curve_for_each_group_woman_and_cycle():
    data = real_data("progesterone_brumback_rice")
    result = ms.fit("log_progesterone ~ s(day, by=group) + (s(day) | id/cycle)", data)
    assert result.converged
    assert result.nobs == 2004
    # Brumback and Rice's finding: the groups part only after implantation, a week past ovulation.
    band = result.difference("conceptive", "nonconceptive", band="simultaneous")
    assert (band.loc[12:, "lower"] > 0).all()
    assert (band.loc[:5, "lower"] < 0).all()
    lines = ms.fit("log_progesterone ~ s(day, by=group) + (1 + day | id/cycle)", data)
    assert ms.compare(lines, result)["pvalue"][1] < 1e-10


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("s(t, period=0)", "period of s.t. must be a positive number"),
        ("s(visit, period=1)", "distinct values of visit within its period"),
        ("s(u, period=1 / 7)", "distinct values of u within its period"),
        ("s(t, u)", r"A surface is te\(t, u\)"),
        ("te(t)", "two columns"),
        ("te(t, t)", "two different columns"),
        ("te(t, half)", r"by=C\(half\)"),
        ("te(t, u, knots=20)", "needs 20 distinct values of u"),
        ("te(t, u, bs='cc')", "cyclic curve"),
        ("sur(t) + te(u, x)", "cannot be fitted beside"),
        ("(s(t, lam=1) | id)", "not lam"),
        ("(s(t) | id) + (1 | id)", "brings both"),
        ("(0 + s(t, order=1) | id) + (0 + s(t, order=1) | id)", "twice"),
    ],
)
def test_refused_formulas(terms, message):
    with pytest.raises(ms.InputError, match=message):
        ms.fit(f"y ~ {terms}", SMALL)


@pytest.mark.parametrize(
    ("terms", "call", "message"),
    [
        ("te(t, u)", lambda r: r.curve(at=[1, 2, 3]), "list of pairs"),
        ("te(t, u)", lambda r: r.curve(derivative=1), "0 for a surface"),
        ("te(t, u)", lambda r: r.curve(refine=True), "not for a surface"),
        ("te(t, u)", lambda r: r.penalty_matrix(), "two penalties"),
        ("te(t, u)", lambda r: r.plot_weights((1, 1)), "smoother_matrix"),
        ("te(t, u)", lambda r: r.equivalent_bandwidth(), "no equivalent bandwidth"),
        ("s(t, period=7)", lambda r: r.test("s(t)", null="straight"), "null='constant'"),
    ],
)
def test_refused_members(terms, call, message):
    with pytest.raises(ms.InputError, match=message):
        call(fit(f"y ~ {terms}", SMALL))
