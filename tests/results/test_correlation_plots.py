"""The autocorrelation plot, the variogram, and where a surface is drawn."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from support import ROOT, close, fit

import mixedsmooth as ms

DATA = pd.read_csv(ROOT / "tests" / "reference" / "translations.csv")
PAIRS = np.nonzero(np.triu(np.equal.outer(*[DATA["id"].to_numpy()] * 2), 1))


def drawn(figure):
    """Return the lags, and the observed and fitted values there."""
    axis = figure.axes[0]
    dots, line = (
        next(own for own in artists if own.get_label() == label)
        for artists, label in ((axis.collections, "observed"), (axis.lines, "fitted"))
    )
    close(dots.get_offsets()[:, 0], line.get_xdata())
    return line.get_xdata(), dots.get_offsets()[:, 1], line.get_ydata()


def standardised(result):
    covariance = result.covariance_matrix().toarray()
    deviations = np.sqrt(covariance.diagonal())
    return result.resid.to_numpy() / deviations, covariance / np.outer(deviations, deviations)


@pytest.mark.parametrize("errors", [ms.ARMA("visit", 0, 2), ms.Toeplitz("occasion")], ids=repr)
def test_the_autocorrelations_are_the_residuals_and_the_models(errors):
    result = fit("y ~ t + (0 + u | id)", DATA, covariance=errors)
    (z, correlation), (j, k) = standardised(result), PAIRS
    each = pd.DataFrame({"observed": z[j] * z[k] / np.mean(z**2), "fitted": correlation[j, k]})
    expected = each.groupby(np.abs(np.diff(DATA["visit"].to_numpy()[[j, k]], axis=0)[0])).mean()
    close(np.transpose(drawn(result.plot_autocorrelation(ax=Figure()))), expected.reset_index())


def test_a_field_is_drawn_by_distance():
    data = pd.DataFrame(np.ndindex(4, 4), columns=["a", "b"]).merge(DATA[["id"]][::9], how="cross")
    rng = np.random.default_rng(0)
    data["y"] = np.sin(data["a"] + data["b"] + data["id"]) + rng.normal(0, 0.3, len(data))
    result = fit("y ~ 1", data, cluster="id", covariance=ms.Spatial(["a", "b"], nugget=True))
    named = result.variance_components
    for figure in (result.plot_variogram(ax=Figure()), result.plot_diagnostics(ax=Figure())):
        assert "distance in a, b within id" in [axis.get_xlabel() for axis in figure.axes]
    lags, _, fitted = drawn(result.plot_variogram(ax=Figure()))
    close(lags, np.sqrt([1, 2, 4, 5]))
    share = named["scale"] / (named["scale"] + named["nugget"])
    close(fitted, 1 - share * np.exp(-lags / named["range"]))


def test_a_column_that_the_model_lacks_comes_from_the_data():
    data = DATA.assign(y=DATA["y"].mask(DATA.index == 4))
    result = ms.fit("y ~ t + (1 | id)", data)
    _, observed, fitted = drawn(result.plot_autocorrelation("visit", data=data, ax=Figure()))
    assert observed[0] - fitted[0] > 0.15 > observed[3] - fitted[3]  # the errors are serial
    for given, message in [
        ({}, "Give time="),
        ({"time": "visit"}, "give data="),
        ({"time": "visit", "data": data[::-1]}, "same order"),
        ({"time": "event", "data": data}, "event must be known"),
        ({"time": "arm", "data": data}, "arm"),
    ]:
        with pytest.raises(ms.InputError, match=message):
            result.plot_autocorrelation(**given)


def test_rows_with_no_clusters_are_one_series():
    noise = np.random.default_rng(0).normal(size=501)
    data = pd.DataFrame({"day": pd.date_range("2020-01-01", periods=500), "y": np.diff(noise)})
    figure = fit("y ~ s(day)", data).plot_autocorrelation(ax=Figure())
    lags, observed, fitted = drawn(figure)
    assert (len(lags), figure.axes[0].get_xlabel()) == (24, "lag in day (days)")
    assert observed[0] == pytest.approx(-0.5, abs=0.1)
    assert not fitted.any()


def test_the_line_allows_for_what_the_mean_of_one_field_absorbs():
    data = DATA[:150].assign(y=5 * DATA["t"] + DATA["x"])
    result = fit("y ~ 1", data, covariance=ms.Spatial(["t", "u"], nugget=True))
    fitted = drawn(result.plot_autocorrelation(ax=Figure()))[2]
    half_squares = drawn(result.plot_variogram(ax=Figure()))[2]
    assert half_squares.max() < 0.01  # the range is at its bound, so the model's line is flat
    close(fitted, 1 - half_squares / np.mean(standardised(result)[0] ** 2))
    assert np.ptp(fitted) > 10 * half_squares.max()


@pytest.mark.parametrize("term", ["te", "ti", "tp"])
def test_a_surface_is_blank_in_a_hole_of_the_data(term):
    ring = DATA[np.hypot(DATA["t"] - 0.5, DATA["u"] - 0.5) > 0.22]
    figure = fit(f"z ~ {term}(t, u)", ring).plot(ax=Figure())
    corners = np.vstack([path.vertices for path in figure.axes[0].collections[0].get_paths()])
    assert 0.08 < np.linalg.norm(corners - 0.5, axis=1).min() < 0.3
