"""No text is clipped or collides, groups differ in grey, and dates are dates."""

import io
from functools import cache
from itertools import combinations

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from matplotlib.text import Text
from support import SMALL, fit

pytestmark = pytest.mark.filterwarnings("ignore::mixedsmooth.MixedSmoothWarning")

Y = "change_in_forced_expiratory_volume_in_one_second_from_baseline"
DAY, GROUP = "date_of_the_visit_to_the_outpatient_clinic", "centre_that_recruited_the_patient"
LEVELS = [f"_{letter} hospital of St Elsewhere, $\\bad{{ to $10" for letter in "ABCDEFGHIJKL"]
DATA = pd.DataFrame(
    {
        Y: 1e5 * SMALL["y"],
        DAY: pd.Timestamp("2019-12-01") + pd.to_timedelta(3 * SMALL["visit"], unit="D"),
        GROUP: np.array(LEVELS)[SMALL.index % 12],
        "id": "a patient with a long name, number " + (SMALL["id"] % 18).astype(str),
        "u": SMALL["u"],
    }
)


@cache
def fitted(term=f"s({DAY}, by={GROUP}, knots=4, lam=100)"):
    return fit(f"{Y} ~ {term} + (1 | id)", DATA)


def one_curve():
    return fitted(f"s({DAY}, knots=6)")


@pytest.fixture(autouse=True)
def closing():
    yield
    pyplot.close("all")


def texts_drawn(figure, monkeypatch):
    """Return each piece of text that the figure draws, with its box."""
    boxes, draw = {}, Text.draw

    def record(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text().strip():
            boxes[text] = Text.get_window_extent(text, renderer).padded(-0.5)

    monkeypatch.setattr(Text, "draw", record)
    figure.canvas.draw()
    return [(text.get_text(), box) for text, box in boxes.items()]


def on_axes(draw, *grid, **options):
    return draw(ax=pyplot.subplots(*grid, **options)[1])


def narrowed(figure):
    figure.set_size_inches(0.9 * figure.get_figwidth(), 1.2 * figure.get_figheight())
    return figure


def tightened(figure):
    figure.tight_layout()
    return figure


def side_by_side():
    figure, (top, bottom) = pyplot.subplots(2, 2, figsize=(12, 10))
    one_curve().plot(ax=top[0]), fitted(f"te(u, {DAY}, knots=3)").plot(ax=top[1])
    one_curve().plot_variogram(ax=bottom[0]), one_curve().plot_criterion(ax=bottom[1])
    return figure


PICTURES = {
    "after tight_layout": lambda: tightened(on_axes(one_curve().means(DAY).plot)),
    "side by side": side_by_side,
    "one curve": lambda: one_curve().plot(residuals=True, trajectories=3),
    "one curve, resized": lambda: narrowed(one_curve().plot(centered=False)),
    "twelve panels": lambda: fitted().plot(centered=False),
    "twelve on given axes": lambda: on_axes(fitted().plot),
    "difference": lambda: fitted().plot_difference(*LEVELS[:2]),
    "surface": lambda: fitted(f"te(u, {DAY}, knots=3)").plot(),
    "twelve bands": lambda: fitted().means([DAY, GROUP]).plot(),
    "twelve means": lambda: fitted().means(GROUP).plot(),
    "coefficients": lambda: fitted().plot_coefficients(),
    "random effects": lambda: fitted().plot_random_effects(),
    "subjects": lambda: one_curve().plot_subjects(5),
    "diagnostics": lambda: one_curve().plot_diagnostics(),
    "diagnostics on given axes": lambda: on_axes(
        one_curve().plot_diagnostics, 2, 2, figsize=(9, 7)
    ),
    "autocorrelation": lambda: one_curve().plot_autocorrelation(),
    "criterion": lambda: one_curve().plot_criterion(),
    "weights": lambda: one_curve().plot_weights("2020-01-15"),
}


@pytest.mark.parametrize("name", PICTURES)
def test_text_is_inside_the_figure_and_clear_of_other_text(name, monkeypatch):
    settings = dict(matplotlib.rcParams)
    figure = PICTURES[name]()
    texts = texts_drawn(figure, monkeypatch)
    assert len(texts) > 8
    assert not [
        text for text, box in texts if not all(figure.bbox.contains(*c) for c in box.corners())
    ]
    assert not [(a, b) for (a, one), (b, other) in combinations(texts, 2) if one.overlaps(other)]
    assert min(axis.bbox.height for axis in figure.axes) > figure.dpi
    assert not [text for text, _ in texts if "00:00:00" in text]
    assert dict(matplotlib.rcParams) == settings


@pytest.mark.parametrize("dates", [None, ["2020-01-01", "2020-02-01"]])
def test_twelve_groups_differ_in_grey(dates):
    means = fitted().means([DAY, GROUP], at={DAY: dates} if dates else None)
    axis = means.plot(ax=Figure()).axes[0]
    legend = axis.get_legend()
    assert [" ".join(text.get_text().split()) for text in legend.get_texts()] == LEVELS
    assert len({(line.get_marker(), line.get_fillstyle()) for line in axis.lines}) == 12
    assert [line.get_marker() for line in legend.get_lines()] == [
        line.get_marker() for line in axis.lines
    ]


def test_a_few_groups_differ_by_their_dashes():
    axis = fit("y ~ s(t, by=arm, knots=5)", SMALL).plot(ax=Figure().subplots()).axes[0]
    inked = set()
    for line in axis.lines:
        figure, content = Figure(figsize=(1, 0.2)), io.BytesIO()
        (sample,) = figure.subplots().plot([0, 1], [0, 0])
        sample.update_from(line)
        sample.set(color="black", transform=figure.axes[0].transData, clip_on=False)
        figure.axes[0].set_axis_off()
        figure.savefig(content, format="raw")
        inked.add(content.getvalue())
    assert len(inked) == 3


@pytest.mark.parametrize(
    ("step", "label"),
    [("400D", "2040"), ("12D", "Jul\n2020"), ("1D", "15 Jan\n2020"), ("1h", "01 Jan")],
)
def test_dates_are_dates_in_their_own_zone(step, label):
    start = pd.Timestamp("2020-01-01", tz="Asia/Tokyo")
    result = fit(
        "y ~ s(day, knots=5)", SMALL.assign(day=start + SMALL["visit"] * pd.Timedelta(step))
    )
    figure = result.plot(ax=Figure())
    ticks = [text.get_text() for text in figure.axes[0].get_xticklabels()]
    assert any(label in tick for tick in ticks)
    assert "31 Dec" not in "".join(ticks)


def test_thousands_of_random_effects_are_ranked():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(3_000).repeat(2)})
    data["y"] = rng.normal(size=3_000).repeat(2) + rng.normal(size=6_000)
    figure = fit("y ~ (1 | id)", data).plot_random_effects()
    (axis,) = figure.axes
    assert " ".join(axis.get_ylabel().split()) == "rank among 3,000 levels of id"
    assert len(axis.collections[0].get_segments()) == 3_000
    assert figure.get_figheight() < 5


def test_a_notebook_that_displays_a_figure_does_not_show_it_again(monkeypatch):
    monkeypatch.setattr(pyplot, "get_backend", lambda: "module://matplotlib_inline.backend_inline")
    figure = one_curve().plot()
    assert pyplot.get_fignums() == [figure.number]
    assert figure._repr_mimebundle_(include=None, exclude=None) is None
    assert not pyplot.get_fignums()
