"""The plots of coefficients, random effects and subjects, against tables and dense formulas."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from scipy import linalg, special, stats
from support import SMALL, close, fit

import mixedsmooth as ms
from mixedsmooth.results.plots.coefficient_plots import rounded

DATA = SMALL.assign(
    event=SMALL["y"] > 1, count=(SMALL["y"] + 1).clip(0).round() * (SMALL["u"] > 0.3)
)


@pytest.fixture(autouse=True)
def closing():
    yield
    pyplot.close("all")


def intervals(axis):
    """Return each point of a panel, and the ends of its interval."""
    ends = np.array(axis.collections[0].get_segments())[:, :, 0]
    return np.column_stack([axis.lines[0].get_xdata(), ends])


def names(axis):
    return [label.get_text() for label in axis.get_yticklabels()]


def test_the_coefficients_are_those_of_the_table():
    result = fit("event ~ x + arm + (1 | id)", DATA, family="binomial")
    figure = result.plot_coefficients(level=0.9, exponentiate=True, ax=Figure())
    (axis,), table = figure.axes, result.table(0.9, True)[["estimate", "lower", "upper"]]
    assert names(axis) == ["x", "arm[T.b]", "arm[T.c]"]
    close(intervals(axis), table[1:])
    assert axis.texts[0].get_text() == "{:.2f} ({:.2f}, {:.2f})".format(*table.loc["x"])
    assert (axis.get_xscale(), axis.get_xlabel()) == ("log", "odds ratio for event (log axis)")
    assert figure.get_supxlabel() == (
        "90% confidence intervals, not adjusted for multiplicity. Reference: arm = a. Effects are "
        "conditional on the random effects."
    )
    (axis,) = result.plot_coefficients(["arm", "Intercept"], ax=Figure()).axes
    close(intervals(axis), result.table().loc[names(axis), table.columns])
    assert names(axis) == ["arm[T.b]", "arm[T.c]", "Intercept"]


@pytest.mark.parametrize(
    ("values", "is_ratio", "texts"),
    [
        ((2.43, -0.047, 4.91), False, ["2.43", "-0.05", "4.91"]),
        ((2.0, 1.004, 3.98), True, ["2.000", "1.004", "3.980"]),
        ((0.042, 0.00011, 16.562), True, ["0.042", "0.00011", "16.56"]),
    ],
)
def test_a_limit_is_not_rounded_to_the_null(values, is_ratio, texts):
    assert rounded(*values, is_ratio) == texts


def test_each_predictor_has_a_panel_of_coefficients():
    result = fit("count ~ x + arm", DATA, family="poisson", hurdle="z")
    mean, zeros = result.plot_coefficients(ax=Figure()).axes
    assert (names(mean), names(zeros)) == (["x", "arm[T.b]", "arm[T.c]"], ["hurdle(z)"])
    assert "log odds of a zero" in " ".join(zeros.get_xlabel().split())


def columns_and_covariance(result, data, grouping, effects):
    """Return Z and G for one random term, with the effects changing slowest."""
    levels = pd.get_dummies(data[grouping]).to_numpy(float)
    z = np.hstack([levels * data.assign(Intercept=1)[[name]].to_numpy() for name in effects])
    named = result.variance_components
    sd = np.sqrt([named[f"var({grouping}: {name})"] for name in effects])
    correlation = np.eye(len(effects))
    if effects[1:]:
        correlation += (1 - correlation) * named[f"cor({grouping}: {', '.join(effects)})"]
    return z, np.kron(correlation * np.outer(sd, sd), np.eye(levels.shape[1]))


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_random_effects_have_their_conditional_variances(family):
    terms = {"id": ["Intercept", "t"], "rater": ["Intercept"]}
    if family == "gaussian":
        result = fit("y ~ x + s(t) + (1 + t | id) + (1 | rater)", DATA, weights="w")
        weights = DATA["w"] / result.variance_components["scale"]
    else:
        terms["id"] = ["Intercept"]
        result = fit("count ~ x + s(t) + (1 | id) + (1 | rater)", DATA, family=family)
        weights = result.fittedvalues_conditional
    z, g = zip(
        *(columns_and_covariance(result, DATA, *term) for term in terms.items()), strict=True
    )
    z, g = np.hstack(z), linalg.block_diag(*g)
    variances = [*np.linalg.inv(z.T @ np.diag(weights) @ z + np.linalg.inv(g)).diagonal()]
    axes = iter(result.plot_random_effects(level=0.9).axes)
    for grouping, effects in result.random_effects.items():
        for name, values in effects.items():
            margin = stats.norm.ppf(0.95) * np.sqrt([variances.pop(0) for _ in values])
            expected = pd.concat([values, values - margin, values + margin], axis=1)
            expected, axis = expected.iloc[np.argsort(values.to_numpy())], next(axes)
            close(intervals(axis), expected, 1e-6)
            assert (axis.get_title(), axis.get_ylabel()) == (name, grouping)
            assert names(axis) == [*map(str, expected.index)]
    assert not variances
    assert len(result.plot_random_effects("rater", ax=Figure()).axes) == 1


def test_serial_errors_enter_the_conditional_variances():
    result = fit("y ~ x + s(t) + (1 | id)", DATA, covariance=ms.AR1("t", 0.3))
    z, g = columns_and_covariance(result, DATA, "id", ["Intercept"])
    variances = (
        g - g @ z.T @ np.linalg.solve(result.covariance_matrix().toarray(), z @ g)
    ).diagonal()
    drawn = intervals(result.plot_random_effects(ax=Figure()).axes[0])
    order = np.argsort(result.random_effects["id"]["Intercept"].to_numpy())
    close(drawn[:, 2] - drawn[:, 0], stats.norm.ppf(0.975) * np.sqrt(variances[order]), 1e-6)


@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("event", "binomial")])
def test_a_subjects_curves_are_its_predictions(response, family):
    result = fit(f"{response} ~ arm + s(t) + (1 | id)", DATA, family=family)
    figure, inverse = result.plot_subjects([7, "0", 3], ax=Figure()), special.expit
    for axis, subject in zip(figure.axes, [7, 0, 3], strict=True):
        rows, (conditional, population) = DATA[DATA["id"] == subject].sort_values("t"), axis.lines
        new = {"t": conditional.get_xdata(), "arm": rows["arm"].iloc[0]}
        eta = result.predict(new, scale="link")
        shifted = eta + result.random_effects["id"].loc[subject, "Intercept"]
        close(population.get_ydata(), inverse(eta) if family == "binomial" else eta)
        close(conditional.get_ydata(), inverse(shifted) if family == "binomial" else shifted)
        close(axis.collections[0].get_offsets(), rows[["t", response]])
        assert len(new["t"]) >= (60 if len(rows) > 1 else 1)
    assert ("not the average over subjects" in figure.get_supxlabel()) == (family == "binomial")


@pytest.mark.parametrize("terms", ["x + s(t)", "C(half)", "stage"])
def test_a_subject_with_no_curve_between_its_rows_has_them_joined(terms):
    data = DATA.assign(stage=np.where(DATA["half"], "late", "early"))
    result = fit(f"y ~ {terms} + (1 | id)", data)
    figure = result.plot_subjects([0], ax=Figure())
    conditional, population = figure.axes[0].lines
    close(
        np.sort(conditional.get_ydata()), np.sort(result.fittedvalues_conditional[data["id"] == 0])
    )
    close(np.sort(population.get_ydata()), np.sort(result.fittedvalues[data["id"] == 0]))
    assert "join the predictions at the observed rows" in figure.get_supxlabel()


def test_a_count_of_subjects_is_one_fixed_sample():
    result = fit("y ~ t + (1 | site/id)", DATA)
    first, second = (result.plot_subjects(3, ax=Figure()) for _ in range(2))
    assert [axis.get_title() for axis in first.axes] == [axis.get_title() for axis in second.axes]
    assert first.get_supxlabel().startswith("3 of the 40 levels of site:id, taken at random")


@pytest.mark.parametrize(
    ("formula", "draw", "message"),
    [
        ("y ~ s(t)", lambda result: result.plot_coefficients(), "no coefficient but an intercept"),
        ("y ~ s(t)", lambda result: result.plot_coefficients("s(t)"), "Draw a curve with plot"),
        ("y ~ arm", lambda result: result.plot_coefficients("amr"), "Did you mean 'arm'"),
        ("y ~ arm", lambda result: result.plot_coefficients(level=95), "between 0 and 1"),
        ("y ~ t", lambda result: result.plot_random_effects(), "no random effects"),
        ("y ~ t", lambda result: result.plot_subjects(), "needs a random term"),
        ("y ~ (1 | id)", lambda result: result.plot_random_effects("site"), "by 'site'"),
        ("y ~ (1 | id)", lambda result: result.plot_random_effects(level=0), "between 0 and 1"),
        ("y ~ arm + (1 | id)", lambda result: result.plot_subjects(), "No covariate changes"),
        ("y ~ t + x + (1 | id)", lambda result: result.plot_subjects(), "Name one in time="),
        ("y ~ t + (1 | id)", lambda result: result.plot_subjects(time="x"), "covariate of the"),
        ("y ~ t + (1 | id)", lambda result: result.plot_subjects(1022), r"such as \[1022\]"),
        ("y ~ t + (1 | id)", lambda result: result.plot_subjects([1022]), "no id = '1022'"),
        ("y ~ t + (1 | id)", lambda result: result.plot_subjects([]), "1 to 48 ids"),
    ],
)
def test_a_refusal_names_its_cause_and_leaves_no_figure(formula, draw, message):
    pyplot.close("all")
    with pytest.raises(ms.InputError, match=message):
        draw(fit(formula, DATA))
    assert not pyplot.get_fignums()


def test_the_levels_of_a_model_with_no_intercept_are_not_called_ratios():
    data = DATA.assign(k=np.random.default_rng(0).poisson(3, len(DATA)), g=DATA["x"] > 0)
    result = fit("k ~ 0 + C(g) + t", data, family="poisson")
    mixed = result.plot_coefficients(exponentiate=True, ax=Figure())
    assert "Not a ratio: C(g)[False] and C(g)[True]." in " ".join(mixed.get_supxlabel().split())
    levels = result.plot_coefficients("g", exponentiate=True, ax=Figure())
    assert "ratio" not in levels.axes[0].get_xlabel()
