"""What links splines and kernels: pseudo-observations, equivalent bandwidths and weights."""

import numpy as np
import pytest
from matplotlib import pyplot
from support import LARGE, SMALL, close, fit

import mixedsmooth as ms


def ordinary_smoother(result, term, data):
    """The same term under independence, with n counting the same clusters."""
    pseudo = data.assign(y=result.pseudo_observations, w=result.pseudo_weights)
    options = {"cluster": "id", "covariance": ms.Independence(scale=1), "weights": "w"}
    return fit(f"y ~ {term}", pseudo, smoothing=result.smoothing, **options)


@pytest.mark.parametrize(
    "term", ["s(t)", "sur(t)", "sur(t, degree=2, ties=False)", "piecewise(t)", "bspline(t)"]
)
@pytest.mark.parametrize(
    "data", [SMALL, LARGE.assign(t=LARGE["visit"] // 4)], ids=["untied", "tied"]
)
def test_an_ordinary_smoother_of_the_pseudo_observations_is_the_fit(term, data):
    result = fit(f"y ~ x + {term} + (1 | id)", data, covariance=ms.AR1("visit", nugget=True))
    expected = result.curve(at=data["t"], centered=False)["estimate"]
    close(ordinary_smoother(result, term, data).fittedvalues, expected)


def test_pseudo_observations_are_equation_13():
    result = fit("y ~ x + s(t) + (1 + t | id)", SMALL)
    inverse, residuals = np.linalg.inv(result.covariance_matrix().toarray()), result.resid
    others = (inverse - np.diag(np.diag(inverse))) @ residuals / np.diag(inverse)
    close(result.pseudo_observations, SMALL["y"] - result.params["x"] * SMALL["x"] + others)
    close(result.pseudo_weights, np.diag(inverse))


@pytest.mark.parametrize(
    ("order", "kernel", "lam"), [(1, "laplace", 0.02), (2, "silverman", 0.001)]
)
def test_a_spline_has_the_weights_of_the_sur_kernel_at_its_equivalent_bandwidth(order, kernel, lam):
    """Proposition 2 of Lin, Wang, Welsh and Carroll, on evenly spread times."""
    times = np.random.default_rng(0).permutation(np.linspace(-2, 2, 900))
    data = ms.simulate("lin_wang_welsh_carroll", 300, seed=0).assign(t=times)
    options = {"cluster": "id", "covariance": ms.Exchangeable(0.6, scale=1)}
    spline = ms.fit(f"y ~ s(t, order={order}, lam={lam})", data, **options)
    h = spline.equivalent_bandwidth([-2, 0, 1.5])
    density = 3 * np.linalg.inv(data.attrs["covariance"])[0, 0] / 4
    # A row on the very end counts whole, which is worth 0.3% there.
    np.testing.assert_allclose(h, (lam / density) ** (0.5 / order), rtol=0.005)

    # The two treat the ends of the data differently, so compare the clusters that avoid them.
    inner = data["t"].abs().groupby(data["id"]).transform("max") < 1.2
    target, distances = spline.smoother_matrix(at=0)[0, inner], []
    for width in h[0] * np.array([1, 0.95, 1.05]):
        sur = ms.fit(f"y ~ sur(t, h={width}, degree=0, kernel={kernel!r})", data, **options)
        distances.append(np.linalg.norm(sur.smoother_matrix(at=0)[0, inner] - target))
    assert distances[0] < min(distances[1:])


def test_equivalent_bandwidth_follows_the_density():
    t = np.concatenate([np.linspace(0, 1, 1600), np.linspace(1, 2, 100)])
    result = ms.fit(
        "y ~ s(t, lam=1e-5)", {"t": t, "y": np.random.default_rng(0).standard_normal(len(t))}
    )
    dense, sparse = result.equivalent_bandwidth([0.4, 1.6])
    assert sparse / dense == pytest.approx(16**0.25, rel=0.01)


@pytest.mark.parametrize(("term", "reaches"), [("sur(t, h=0.5)", True), ("local(t, h=0.5)", False)])
def test_plot_weights_shows_which_reach_beyond_the_window(term, reaches):
    result = fit(f"y ~ {term} + (1 | id)", SMALL)
    figure = result.plot_weights([1.0, 4.0])
    others, related, inside = (dots.get_offsets() for dots in figure.axes[1].collections)
    close(
        np.sort(np.concatenate([others, related, inside])[:, 1]),
        np.sort(result.smoother_matrix(at=4)[0]),
    )
    assert np.all(np.abs(inside[:, 0] - 4) <= 0.5)
    assert (np.abs(related[:, 1]).max() > 0) == reaches
    pyplot.close(figure)
