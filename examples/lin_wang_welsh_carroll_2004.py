"""Table 1 and Figure 1 of Lin, Wang, Welsh and Carroll (2004): the spline against the SUR kernel.

Both know the covariance, and in each sample both get the smoothness that minimises their error.
"""

import numpy as np
from matplotlib.figure import Figure
from monte_carlo import command_line, ratio, repeat, save, show, true_covariance

import mixedsmooth as ms

# The paper's text and its table's caption number the first two differently. This is the caption.
PUBLISHED = {
    (50, "ar1"): [1.15, 0.99, 0.98, 1.09],
    (50, "exchangeable"): [1.16, 0.98, 0.98, 1.08],
    (50, "unstructured"): [0.99, 0.94, 0.92, 1.25],
    (100, "ar1"): [1.22, 1.03, 1.00, 1.07],
    (100, "exchangeable"): [1.21, 1.01, 1.00, 1.06],
    (100, "unstructured"): [1.07, 0.99, 0.98, 1.13],
}
# A spline's bandwidth goes as the fourth root of λ, so these steps are about equally fine.
BANDWIDTHS, LAMBDAS = np.geomspace(0.13, 4, 18), np.geomspace(3e-6, 3, 18)
IS_WIDE = BANDWIDTHS >= 0.29  # the paper does not give its grid


def replicate(seed: int) -> dict:
    found = {}
    for n, correlation in PUBLISHED:
        # One seed gives the four curves the same times, and so the same hat matrices.
        design = {"n": n, "seed": seed, "correlation": correlation}
        samples = [ms.simulate("lin_wang_welsh_carroll", curve=k, **design) for k in (1, 2, 3, 4)]
        kernel = squared_errors([f"sur(t, h={h})" for h in BANDWIDTHS], samples)
        spline = squared_errors([f"s(t, lam={lam})" for lam in LAMBDAS], samples)
        for method, errors in {"kernel": kernel, "wide": kernel[IS_WIDE], "spline": spline}.items():
            found |= {(n, correlation, k, method): errors[:, k].min() for k in range(4)}
    return found


def squared_errors(terms: list[str], samples: list) -> np.ndarray:
    """A row for each term and a column for each sample."""
    y, theta = (np.column_stack([data[name] for data in samples]) for name in ("y", "theta"))
    options = {"covariance": true_covariance(samples[0]), "se": "model"}
    hats = (ms.fit(f"y ~ {term}", samples[0], **options).hat_operator() for term in terms)
    return np.array([np.mean((hat @ y - theta) ** 2, axis=0) for hat in hats])


def weights_figure() -> Figure:
    """The weight that the curve at each point gives to one row, which is at t = 0.25."""
    data = ms.simulate("lin_wang_welsh_carroll", 50, seed=0)
    row = np.argmin(np.abs(data["t"] - 0.25))
    data.loc[row, "t"], at = 0.25, np.linspace(data["t"].min(), data["t"].max(), 200)
    others = data.loc[data["id"] == data.loc[row, "id"], "t"].drop(row)
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    titles = ["Kernel, h = 0.4", "Spline, λ = 0.1", "Spline, λ equivalent to h = 0.4"]
    axes = figure.subplots(1, 3, sharey=True)
    covariances = {"independence": (4 * np.eye(3), "-"), "true": (0.8 * np.eye(3) + 3.2, "--")}
    for name, (block, dashes) in covariances.items():
        known = ms.Known(np.kron(np.eye(50), block))
        equivalent = 0.4**4 * np.trace(np.linalg.inv(block)) / 4  # t has a density of 1/4
        kernel = "sur(t, h=0.4, kernel='silverman', degree=0)"
        for ax, term in zip(
            axes, [kernel, "s(t, lam=0.1)", f"s(t, lam={equivalent})"], strict=True
        ):
            fit = ms.fit(f"y ~ {term}", data, cluster="id", covariance=known, se="model")
            ax.plot(at, fit.smoother_matrix(at=at)[:, row], dashes, label=name)
    for ax, title in zip(axes, titles, strict=True):
        ax.axhline(0, color="0.7", linewidth=0.6)
        ax.plot(others, [0, 0], "k|", markersize=12, label="its cluster's other rows")
        ax.set(title=title, xlabel="Where the curve is estimated")
    axes[0].set_ylabel("Weight of the row at 0.25")
    axes[1].legend(loc="lower right")
    return figure


if __name__ == "__main__":
    options = command_line(__doc__, replications=200, pictures=True)
    save(weights_figure(), "lin_wang_welsh_carroll", options)
    found = repeat(replicate, options)
    rows = [
        [*key, k + 1, f"{published:.2f}"]
        + [ratio(found[*key, k, grid], found[*key, k, "spline"]) for grid in ("kernel", "wide")]
        for key, figures in PUBLISHED.items()
        for k, published in enumerate(figures)
    ]
    show(["n", "Correlation", "Curve", "Published", "Ours", "With h ≥ 0.29"], rows)
