"""What the pictures draw, the notebook's view, and the report."""

import base64
import io
import pickle
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib import image, pyplot
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from support import SMALL, close, fit

import mixedsmooth as ms

ODD = "<script>$\\bad{$&"


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.texts.append(data)


def dots(axis):
    (found,) = [own for own in axis.collections if isinstance(own, PathCollection)]
    return np.asarray(found.get_offsets())


@pytest.mark.parametrize("term", ["s(t)", "sur(t, h=1)", "piecewise(t, h=2)"])
def test_partial_residuals_are_the_response_less_the_other_terms(term):
    result = fit(f"y ~ x + {term} + (1 | id)", SMALL)
    axis = result.plot(residuals=True, centered=False, ax=Figure()).axes[0]
    close(dots(axis), np.column_stack([SMALL["t"], SMALL["y"] - result.params["x"] * SMALL["x"]]))


def test_trajectories_are_predicted_with_random_terms_and_observed_without():
    repeated = [rows.sort_values("t") for _, rows in SMALL.groupby("id") if len(rows) > 1]
    mixed = fit("y ~ s(t) + (1 + t | id)", SMALL)
    lines = mixed.plot(trajectories=100, centered=False, ax=Figure()).axes[0].lines[1:]
    for line, rows in zip(lines, repeated, strict=True):
        new = {"t": line.get_xdata(), "id": rows["id"].iloc[0]}
        close(line.get_ydata(), mixed.predict(new, random_effects=True))
    marginal = fit("y ~ s(t)", SMALL, cluster="id")
    lines = marginal.plot(trajectories=100, centered=False, ax=Figure()).axes[0].lines[1:]
    for line, rows in zip(lines, repeated, strict=True):
        close(line.get_xydata(), rows[["t", "y"]])
    assert len(marginal.plot(trajectories=True, ax=Figure()).axes[0].lines) == 31


def test_a_slope_in_another_variable_leaves_trajectories_parallel():
    result = fit("y ~ s(u) + (1 + t | id) + (1 | rater)", SMALL)
    for line in result.plot(trajectories=5, ax=Figure()).axes[0].lines[1:]:
        assert np.ptp(line.get_ydata() - result.curve(at=line.get_xdata())["estimate"]) < 1e-9


def test_trajectories_follow_a_refined_curve():
    result = fit("y ~ piecewise(t, degree=0, h=2) + (1 | id)", SMALL)
    mean, *lines = result.plot(refine=1.5, trajectories=3, ax=Figure()).axes[0].lines
    assert len(lines) == 3
    for line in lines:
        assert np.ptp(line.get_ydata() - np.interp(line.get_xdata(), *mean.get_data())) < 1e-9


def test_diagnostics_are_drawn_on_the_axes_given():
    result, figure = fit("y ~ x + s(t) + (1 | id)", SMALL), Figure()
    assert result.plot_diagnostics(ax=figure.subplots(2, 2)) is figure
    z = result.resid / np.sqrt(result.covariance_matrix().diagonal())
    close(dots(figure.axes[0]), np.column_stack([result.fittedvalues, z]))
    close(dots(figure.axes[1])[:, 1], np.sort(z))
    assert figure.axes[2].get_xlabel() == "lag in t within id"
    close(dots(figure.axes[3]), result.influence()[["leverage", "cooks_distance"]])


@pytest.mark.parametrize(
    ("formula", "draw", "message"),
    [
        ("y ~ s(t, by=z)", lambda own: own.plot(residuals=True), "varying coefficient"),
        ("y ~ s(t)", lambda own: own.plot(trajectories=True), "cluster="),
        ("y ~ s(t)", lambda own: own.plot(trajectories="all"), "number of subjects"),
        ("y ~ s(t) + s(u)", lambda own: own.plot(ax=Figure().subplots()), "another variable"),
        ("y ~ s(t)", lambda own: own.plot(ax="left"), "Matplotlib axes"),
        ("y ~ s(t)", lambda own: own.plot_diagnostics(ax=Figure().subplots(2)), "4 panels"),
        ("y ~ s(t) + (1 | id)", lambda own: own.plot_diagnostics(time="u"), "column of the model"),
        ("y ~ bspline(t)", lambda own: own.plot_criterion(), "No criterion chose"),
    ],
)
def test_a_picture_that_cannot_be_drawn(formula, draw, message):
    pyplot.close("all")
    with pytest.raises(ms.InputError, match=message):
        draw(fit(formula, SMALL))
    assert not pyplot.get_fignums()


def test_a_long_label_keeps_its_group_in_sight():
    data = SMALL.assign(treatment_group="zidovudine with didanosine, arm " + SMALL["arm"])
    figure = fit("y ~ s(t, by=treatment_group)", data).plot()
    figure.draw_without_rendering()
    assert [axis.get_title()[-1] for axis in figure.axes] == ["a", "b", "c"]
    assert figure.get_tightbbox().height <= figure.get_figheight()
    pyplot.close(figure)


def test_the_notebook_shows_the_numbers_of_the_text():
    result = fit("y ~ x + arm + s(t) + (1 | id)", SMALL)
    page = Page(result._repr_html_())
    words = " ".join(page.texts).replace(":", " ").split()
    assert words == result.summary().replace(":", " ").split()
    assert [tag for tag, _ in page.tags].count("table") == 4
    assert pickle.loads(pickle.dumps(result.summary()))._repr_html_() == result._repr_html_()


def test_the_notebook_says_how_contrasts_were_adjusted():
    pairs = fit("y ~ arm + (1 | id)", SMALL).means("arm").contrast("arm")
    assert "difference of y, adjusted by Tukey's method" in Page(pairs._repr_html_()).texts


def test_the_report_stands_alone_and_keeps_names_as_text(tmp_path):
    data = SMALL.assign(id=ODD + SMALL["id"].astype(str), arm=ODD + SMALL["arm"])
    result = fit("y ~ x + s(`$t^$ <b>`, by=arm) + (1 | id)", data.rename(columns={"t": "$t^$ <b>"}))
    pyplot.close("all")
    result.report(tmp_path / "fit.html")
    page = Page((tmp_path / "fit.html").read_text("utf-8"))
    assert not {"script", "link", "b"} & {tag for tag, _ in page.tags}
    assert {f"arm[T.{ODD}b]", result.influence()["cooks_distance"].idxmax()} <= {*page.texts}
    pictures = [attributes["src"] for tag, attributes in page.tags if tag == "img"]
    assert len(pictures) == 3
    for source in pictures:
        content = base64.b64decode(source.removeprefix("data:image/png;base64,"))
        assert image.imread(io.BytesIO(content)).std() > 0
    assert not pyplot.get_fignums()
    with pytest.raises(ms.InputError, match="no such folder"):
        result.report(tmp_path / "absent" / "fit.html")
