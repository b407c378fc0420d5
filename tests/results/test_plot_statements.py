"""What a picture says of itself is true of the numbers that it draws."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from support import SMALL, close, fit

import mixedsmooth as ms

pytestmark = pytest.mark.filterwarnings("ignore::mixedsmooth.MixedSmoothWarning")

DATA = SMALL.assign(
    sex=np.where(SMALL["id"] % 2, "m", "f"),
    old=SMALL["site"] > 3,
    seen=pd.Timestamp("2020-03-01") + pd.to_timedelta(SMALL["rater"], unit="D"),
    event=np.where(SMALL["y"] > 1, "yes", "no"),
    count=(SMALL["y"] + 1).clip(0).round() * (SMALL["rater"] > 1),
    grade=np.searchsorted([0, 2], SMALL["y"]),
)
BAND = "95% pointwise confidence band."


def said(figure):
    """Return the first panel's title and the note, each on one line."""
    return " ".join(figure.axes[0].get_title().split()), figure.get_supxlabel()


def predicted(result, t, **held):
    """Return η along t, averaged over any lists of held values."""
    frame = pd.DataFrame({"t": t})
    for name, values in held.items():
        frame = frame.merge(pd.DataFrame({name: np.atleast_1d(values)}), how="cross")
    return result.predict(frame, scale="link").groupby(frame["t"]).mean()


@pytest.mark.parametrize(
    ("terms", "note", "held"),
    [
        (
            "x + arm + old",
            "Drawn at x = 0, arm = a and old = False.",
            {"x": 0, "arm": "a", "old": False},
        ),
        ("C(arm, contr.treatment('c'))", "Drawn at arm = c.", {"arm": "c"}),
        (
            "C(arm, contr.sum) * sex",
            "Drawn at sex = f. Averaged equally over the levels of arm.",
            {"arm": ["a", "b", "c"], "sex": "f"},
        ),
        ("C(arm, contr.helmert)", "Averaged equally over the levels of arm.", {"arm": [*"abc"]}),
        ("0 + arm + sex", "Drawn at arm = a and sex = f.", {"arm": "a", "sex": "f"}),
        ("0 + arm:sex", "Drawn at arm = a and sex = f.", {"arm": "a", "sex": "f"}),
        ("scale(x)", "Drawn at the mean of x.", {"x": DATA["x"].mean()}),
        ("seen", "Drawn at seen = 2020-03-01.", {"seen": pd.Timestamp("2020-03-01")}),
        ("C(seen)", "Drawn at seen = 2020-03-01.", {"seen": pd.Timestamp("2020-03-01")}),
        ("offset(log(w))", "Drawn at offset log(w) = 0.", {"w": 1}),
        ("t + t:x + s(t, by=z)", "Drawn at x = 0 and z = 0.", {"x": 0, "z": 0}),
        ("s(u)", "Drawn at the average of s(u).", {"u": DATA["u"]}),
        ("poly(u, 2)", "Drawn at zero in every column of poly(u, 2).", {"u": DATA["u"]}),
        ("s(u, by=sex, meet=1)", "Drawn at u = 1.", {"u": 1, "sex": "m"}),
        ("(1 | id)", "Random effects are zero.", {}),
    ],
)
def test_an_uncentred_curve_is_the_prediction_that_its_note_describes(terms, note, held):
    result = fit(f"y ~ {terms} + s(t, knots=6)", DATA)
    figure = result.plot("s(t)", centered=False, ax=Figure())
    assert said(figure) == ("Mean y", f"{BAND} {note}")
    t, drawn = figure.axes[0].lines[0].get_xydata()[::40].T
    close(drawn, predicted(result, t, **held), 1e-6)


@pytest.mark.parametrize("terms", ["sex", "0 + sex", "C(arm, contr.sum) + sex"])
def test_a_groups_curve_is_at_its_own_level(terms):
    result = fit(f"y ~ {terms} + s(t, by=arm, knots=6)", DATA)
    figure = result.plot("s(t, by=arm)[b]", centered=False, ax=Figure())
    assert said(figure) == ("Mean y arm = b", f"{BAND} Drawn at sex = f.")
    t, drawn = figure.axes[0].lines[0].get_xydata()[::40].T
    close(drawn, predicted(result, t, arm="b", sex="f"), 1e-6)


@pytest.mark.parametrize(
    ("formula", "term", "centered", "title", "note"),
    [
        ("y ~ x + s(t)", "s(t)", True, "Centred effect on mean y", "average zero over the rows."),
        ("y ~ s(t) + s(t, by=z)", "s(t)", True, "Centred effect on mean y", "Drawn at z = 0."),
        ("y ~ 0 + x + s(t)", "s(t)", True, "Mean y", "Drawn at x = 0."),
        ("y ~ s(t) + te(t, u, knots=3)", "s(t)", False, "Part of mean y", "leaves out te(t, u)."),
        ("y ~ s(t) + ti(t, u, knots=3)", "ti(t, u)", True, "Interaction in mean y", "out s(t)."),
        ("y ~ s(t, by=sex, meet=0)", None, True, "Change in mean y sex = f", "change from t = 0."),
        ("y ~ s(t, by=z)", None, True, "Change in mean y per unit of z", BAND),
        ("y ~ z + s(t, by=z)", None, True, "Centred change in mean y per unit of z", "average"),
        ("y ~ z * x + s(t, by=z)", None, False, "Change in mean y per unit of z", "at x = 0."),
        ("y ~ sur(t, h=2)", None, True, "Centred effect on mean y", "corrected for bias"),
    ],
)
def test_a_curve_is_called_centred_only_if_it_is(formula, term, centered, title, note):
    result = fit(formula, DATA)
    figure = result.plot(term, centered=centered, ax=Figure())
    assert said(figure)[0] == title
    assert note in said(figure)[1]
    if "ti(" not in formula and "sur(" not in formula:
        curve = result.curve(figure.axes[0].get_ylabel(), DATA["t"], centered=centered)
        assert (abs(curve["estimate"].mean()) < 1e-8) == title.startswith("Centred")


@pytest.mark.parametrize(
    ("response", "options", "titles"),
    [
        ("event", {"family": "binomial"}, ["Log odds of event = yes"]),
        (
            "event",
            {"family": "binomial", "link": "probit"},
            ["Probit of the probability of event = yes"],
        ),
        ("grade", {"family": "ordinal"}, ["Centred effect on log odds of higher grade"]),
        ("y", {"dispersion": "bspline(t)"}, ["Mean y", "Log scale parameter of y"]),
        (
            "count",
            {"family": "poisson", "hurdle": "bspline(t)"},
            ["Log mean count (without its zero part)", "Log odds of a zero in count"],
        ),
    ],
)
def test_each_predictor_names_its_scale(response, options, titles):
    result = fit(f"{response} ~ x + bspline(t)", DATA, **options)
    figure = result.plot(centered=False, ax=Figure())
    assert [" ".join(axis.get_title().split()) for axis in figure.axes] == titles
    assert ("x = 0" in figure.get_supxlabel()) == (response != "grade")
    assert ("bspline(t): Drawn" in figure.get_supxlabel()) == (len(titles) > 1)


@pytest.mark.parametrize("band", ["pointwise", "simultaneous"])
def test_a_difference_is_marked_where_its_band_excludes_zero(band):
    data = DATA.assign(y=DATA["y"] + 2.5 * (DATA["sex"] == "m") * np.cos(DATA["t"]))
    result = fit("y ~ s(t, by=sex) + (1 | id)", data)
    figure = result.plot_difference("m", "f", band=band, level=0.9, ax=Figure())
    table, axis = result.difference("m", "f", band=band, level=0.9), figure.axes[0]
    corners = [bar.get_patch_transform().transform(bar.get_path().vertices) for bar in axis.patches]
    spans = np.array([[xy[:, 0].min(), xy[:, 0].max()] for xy in corners])
    t = table.index.to_numpy()[:, None]
    is_marked = ((spans[:, 0] - 1e-9 <= t) & (t <= spans[:, 1] + 1e-9)).any(axis=1)
    assert len(spans) == 3
    assert (is_marked == (table["lower"] * table["upper"] > 0)).all()
    title, note = said(figure)
    assert title == "Difference in mean y sex: m minus f"
    assert note.startswith(f"90% {band} confidence band. Bars at the top mark where the {band} ")
    assert all(f"from {start:.2f} to {stop:.2f}" in note for start, stop in spans)


def test_a_difference_says_what_it_leaves_out():
    result = fit("y ~ sex * x + s(t, by=sex, knots=5) + (1 | id)", DATA)
    figure = result.plot_difference("m", "f", ax=Figure())
    assert said(figure)[1] == f"{BAND} It includes zero throughout. Drawn at x = 0."
    t, drawn = figure.axes[0].lines[0].get_xydata().T
    close(drawn, predicted(result, t, sex="m", x=0) - predicted(result, t, sex="f", x=0), 1e-6)
    assert not figure.axes[0].patches
    title, note = said(result.plot_difference("m", "f", centered=True, ax=Figure()))
    assert title.startswith("Centred difference")
    assert "leaves out the groups' average difference" in note


def test_adjusted_means_say_how_the_other_columns_were_held():
    result = fit("event ~ x + u + arm + sex + t + (1 | id)", DATA, family="binomial")

    def note(estimates, **options):
        return estimates.plot(ax=Figure(), **options).get_supxlabel()

    assert note(result.means("t", at={"u": 1, "arm": ["a", "c"]})) == (
        f"95% pointwise confidence bands. At u = 1. Held at its mean: x = {DATA['x'].mean():.4g}. "
        "Averaged equally over the levels of sex, and arm = a, c, on the link scale. Random "
        "effects are zero."
    )
    pairs = result.means("arm", average="observed", scale="marginal").contrast("arm")
    assert note(pairs, level=0.9, band="simultaneous") == (
        "90% simultaneous confidence intervals, for all that is drawn. Averaged over the fitted "
        "rows' values of x, u, sex and t. Averaged over the random effects."
    )
    assert "not adjusted for multiplicity" in note(pairs)


def test_a_fit_that_did_not_converge_says_so():
    data = pd.DataFrame({"x": range(30), "y": np.arange(30) > 14})
    result = ms.fit("y ~ x", data, family="binomial")
    for figure in (
        result.plot_coefficients(exponentiate=True, ax=Figure()),
        result.means("x", scale="link").plot(ax=Figure()),
    ):
        figure.draw_without_rendering()
        assert "The fit did not converge." in figure.get_supxlabel()


def test_curves_on_different_scales_share_no_title():
    axis = Figure().subplots()
    for response in ("y2", "y"):
        fit(f"{response} ~ s(t, knots=6)", DATA.assign(y2=-DATA["y"])).plot(centered=False, ax=axis)
    assert axis.get_title() == ""
    note = " ".join(axis.texts[0].get_text().split())
    assert note == f"First: Mean y2. {BAND} Added: {BAND} Mean y."


def test_given_axes_keep_their_title_and_gather_the_notes():
    result, axis = fit("y ~ x + s(t, knots=6)", DATA), Figure().subplots()
    axis.set_title("A")
    result.plot(ax=axis)
    result.plot(ax=axis, centered=False, level=0.8)
    (note,) = axis.texts
    assert axis.get_title() == "A"
    assert " ".join(note.get_text().split()) == (
        f"Centred effect on mean y. {BAND} Centred to average zero over the rows. Added: 80% "
        "pointwise confidence band. Mean y. Drawn at x = 0."
    )
    assert axis.lines[0].get_linestyle() != axis.lines[1].get_linestyle()
