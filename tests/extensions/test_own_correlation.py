"""A correlation with two parameters, added from outside the package by the manual's recipe."""

from dataclasses import dataclass

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import optimize, special, stats
from support import close, green_silverman

import mixedsmooth as ms
from mixedsmooth.box import Box
from mixedsmooth.cli import main
from mixedsmooth.covariance import COVARIANCES
from mixedsmooth.covariance.base import Covariance
from mixedsmooth.covariance.correlation import Correlation
from mixedsmooth.covariance.scaled import ScaledErrors
from mixedsmooth.data.groups import Groups


class Cycle(Correlation):
    """The correlation at a lag is rho^lag cos(frequency × lag)."""

    def __init__(self, times, clusters):
        self.times, self.groups, self.box = times, clusters, Box.of([0.0, -0.5], -8, 8)

    def components(self, parameters):
        return {"rho": special.expit(parameters[0]), "frequency": np.exp(parameters[1])}

    def blocks(self, parameters, rows):
        rho, frequency = self.components(parameters).values()
        lags = np.abs(self.times[rows][:, :, None] - self.times[rows][:, None])
        correlation = rho**lags * np.cos(frequency * lags)
        by_frequency = -(rho**lags) * np.sin(frequency * lags) * frequency * lags
        return correlation, [correlation * lags * (1 - rho), by_frequency]


@dataclass(frozen=True, repr=False)
class DampedCycle(Covariance):
    time: str
    variance: str | None = None

    def columns(self):
        return (self.time,)

    def bind(self, observed):
        times = observed.rows.table.numbers(self.time, "the time")
        return ScaledErrors(observed, Cycle(times, observed.clusters), scale=None)


def cohort(between):
    """Some clusters are too long to be folded into small blocks."""
    rng = np.random.default_rng(0)
    sizes = [*rng.integers(1, 9, 45), 36, 40]
    times = [rng.choice(40, size, replace=False) / 4 for size in sizes]
    data = pd.DataFrame({"id": np.repeat(np.arange(len(sizes)), sizes), "t": np.hstack(times)})
    data["x"] = rng.normal(size=len(data))
    noise = np.linalg.cholesky(covariance_of(data, between, 0.6, 0.7, 1.0)) @ rng.normal(
        size=len(data)
    )
    return data.assign(y=data["x"] + 2 * np.sin(data["t"]) + noise).sample(frac=1, random_state=0)


def covariance_of(data, between, scale, rho, frequency):
    lags = np.abs(np.subtract.outer(*[data["t"].to_numpy()] * 2))
    same = np.equal.outer(*[data["id"].to_numpy()] * 2)
    return same * (between + scale * rho**lags * np.cos(frequency * lags))


DATA = cohort(0.5)


@pytest.mark.solver
def test_it_is_the_dense_reml_fit():
    result = ms.fit("y ~ x + s(t) + (1 | id)", DATA, covariance=DampedCycle("t"))
    y, (knots, place) = DATA["y"].to_numpy(), np.unique(DATA["t"], return_inverse=True)
    design = np.column_stack([DATA["x"], np.eye(len(knots))[place]])

    def dense(point):
        precision = np.linalg.inv(covariance_of(DATA, *point[:4]))
        penalty = result.n_clusters * point[4] * np.pad(green_silverman(knots), (1, 0))
        bread = np.linalg.inv(design.T @ precision @ design + penalty)
        beta = bread @ design.T @ precision @ y
        logdets = np.linalg.slogdet(precision)[1] + np.linalg.slogdet(bread)[1]
        value = y @ precision @ (y - design @ beta) - logdets - (len(knots) - 2) * np.log(point[4])
        return value, beta, bread

    assert list(result.variance_components.index[1:]) == ["scale", "rho", "frequency"]
    ours = np.array([*result.variance_components, *result.smoothing])
    bounds = [(None, None), (None, None), (None, -0.01), (None, None), (None, None)]
    best = optimize.minimize(lambda logs: dense(np.exp(logs))[0], np.log(ours) - 0.2, bounds=bounds)
    value, beta, bread = dense(ours)
    assert value < best.fun + 1e-6
    np.testing.assert_allclose(ours, np.exp(best.x), rtol=5e-3)
    close(result.covariance_matrix().toarray(), covariance_of(DATA, *ours[:4]))
    close(result.bse["x"] ** 2, bread[0, 0])
    table = result.predict_interval({"x": [0.0], "t": knots[5:6]}, kind="observation")
    close(table["estimate"], beta[6:7])
    close(table["se"] ** 2, [bread[6, 6] + ours[0] + ours[1]])
    drawn = result.plot(ax=Figure()).axes[0].lines[0].get_ydata()
    close(drawn[[0, -1]], beta[[1, -1]] - beta[1:][place].mean())
    assert len(result.plot_diagnostics(ax=Figure()).axes) == 4


def test_it_serves_a_gee_with_a_variance_function():
    data = cohort(0.0).assign(count=lambda frame: np.rint(np.exp(1 + frame["y"] / 3)))
    options = {"family": "poisson", "cluster": "id", "covariance": DampedCycle("t", variance="x")}
    result = ms.fit("count ~ x + bspline(t, df=7)", data, **options)
    scale, rho, frequency, slope = result.variance_components
    mean, x = result.fittedvalues.to_numpy(), data["x"].to_numpy()
    deviations = np.sqrt(mean * np.exp(slope * x))
    working = covariance_of(data, 0, scale, rho, frequency) * np.outer(deviations, deviations)
    assert abs((x * mean) @ np.linalg.solve(working, data["count"] - mean)) < 1e-5


@dataclass(frozen=True, repr=False)
class CycleWithin(DampedCycle):
    within: str = "half"
    stretch: float = 1.0
    nugget: bool = False

    def columns(self):
        return (self.time, self.within)

    def bind(self, observed):
        table = observed.rows.table
        groups = observed.clusters.split_by(Groups.of(table, [self.within]))
        cycle = Cycle(self.stretch * table.numbers(self.time, "the time"), groups)
        return ScaledErrors(observed, cycle, None, self.nugget)


@pytest.mark.filterwarnings("ignore::mixedsmooth.BoundaryWarning")
def test_groups_within_a_cluster_are_independent():
    data = DATA.assign(half=DATA["t"] > 5)
    result = ms.fit("y ~ x + t + (1 | id)", data, covariance=CycleWithin("t"), select="ml")
    between, *serial = result.variance_components
    together = np.equal.outer(*[data["half"].to_numpy()] * 2)
    dense = covariance_of(data, between, 0, 1, 0) + together * covariance_of(data, 0, *serial)
    close(result.llf, stats.multivariate_normal(result.fittedvalues, dense).logpdf(data["y"]))


@pytest.mark.filterwarnings("ignore::mixedsmooth.MixedSmoothWarning")
@pytest.mark.parametrize("stretch", [1.0, 2.0])
def test_structures_are_nested_only_if_their_other_options_agree(stretch):
    data = DATA.assign(half=DATA["t"] > 5)
    structures = CycleWithin("t"), CycleWithin("t", stretch=stretch, nugget=True)
    table = ms.compare(*(ms.fit("y ~ x + t", data, cluster="id", covariance=c) for c in structures))
    assert table["pvalue"].notna().any() == (stretch == 1)


def test_a_parameter_cannot_take_the_name_of_the_scale(monkeypatch):
    monkeypatch.setattr(Cycle, "components", lambda self, values: {"scale": values[0]})
    with pytest.raises(ms.InputError, match="cannot be called 'scale'"):
        ms.fit("y ~ x", DATA, cluster="id", covariance=DampedCycle("t"))


def test_the_command_knows_it(tmp_path, capsys):
    COVARIANCES.add(DampedCycle)
    DATA.to_csv(path := tmp_path / "data.csv", index=False)
    options = ["--cluster", "id", "--covariance", "DampedCycle('t')"]
    assert main(["fit", str(path), "y ~ x + s(t)", *options]) == 0
    assert "frequency" in capsys.readouterr().out


def test_dask_refuses_it_by_name():
    with pytest.raises(ms.InputError, match="DampedCycle is not available for a Dask frame"):
        ms.fit("y ~ x", dd.from_pandas(DATA, 2), cluster="id", covariance=DampedCycle("t"))
