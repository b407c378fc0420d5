"""Table 1 of Chen and Jin (2006): 100 times the slopes' standard deviations and mean errors."""

from itertools import product

from monte_carlo import deviation, mean, run, show, true_covariance

import mixedsmooth as ms

SLOPES = ["x1", "x2"]
BANDWIDTHS, COVARIANCES = [0.05, 0.1, 0.2, "CV"], ["true", "estimated", "identity"]
TERMS = {
    "piecewise": "piecewise(t{h})",
    "local": "local(t, weighting='symmetric'{h})",
    "sur": "sur(t{h})",
}
# By bandwidth and then covariance. For each slope: the standard deviation and the mean standard
# error of the piecewise estimator, then the deviations of Lin and Carroll's and of Wang's.
PUBLISHED = [
    [(0.88, 0.89, 1.30, 0.84), (3.60, 3.56, 4.73, 3.41)],
    [(0.91, 0.87, 1.30, 0.95), (3.71, 3.47, 4.76, 3.93)],
    [(1.18, 1.08, 1.27, 1.12), (4.65, 4.29, 5.62, 4.42)],
    [(0.85, 0.85, 1.29, 0.82), (3.41, 3.37, 4.69, 3.36)],
    [(0.87, 0.84, 1.29, 0.91), (3.48, 3.31, 4.71, 3.71)],
    [(1.13, 1.08, 1.26, 1.11), (4.44, 4.28, 5.56, 4.35)],
    [(0.82, 0.83, 1.30, 0.82), (3.36, 3.29, 4.66, 3.32)],
    [(0.84, 0.82, 1.30, 0.89), (3.41, 3.23, 4.67, 3.60)],
    [(1.11, 1.09, 1.25, 1.11), (4.37, 4.28, 5.54, 4.32)],
    [(0.83, 0.84, 1.29, 0.82), (3.39, 3.33, 4.68, 3.35)],
    [(0.85, 0.83, 1.30, 0.90), (3.46, 3.27, 4.69, 3.66)],
    [(1.12, 1.08, 1.25, 1.11), (4.40, 4.28, 5.56, 4.35)],
]


def replicate(seed: int) -> dict:
    data, found = ms.simulate("chen_jin", seed=seed), {}
    # As in the paper, the estimate is by moments, from the residuals under independence.
    residuals = ms.fit("y ~ x1 + x2 + piecewise(t, h=0.2)", data).resid.to_numpy().reshape(-1, 3)
    estimated = data.copy()
    estimated.attrs["covariance"] = residuals.T @ residuals / len(residuals)
    covariances = {
        "true": {"covariance": true_covariance(data), "se": "model"},
        "estimated": {"covariance": true_covariance(estimated), "se": "model"},
        "identity": {"se": "robust"},
    }
    for h, covariance, (method, term) in product(BANDWIDTHS, COVARIANCES, TERMS.items()):
        term = term.format(h="" if h == "CV" else f", h={h}")
        fit = ms.fit(f"y ~ x1 + x2 + {term}", data, cluster="id", **covariances[covariance])
        for slope in SLOPES:
            found[h, covariance, slope, method] = 100 * fit.params[slope]
            if method == "piecewise":
                found[h, covariance, slope, "se"] = 100 * fit.bse[slope]
    return found


if __name__ == "__main__":
    found, rows = run(replicate, 1000, __doc__), []
    for setting, both in zip(product(BANDWIDTHS, COVARIANCES), PUBLISHED, strict=True):
        for slope, published in zip(SLOPES, both, strict=True):
            ours = [deviation(found[*setting, slope, method], 2) for method in TERMS]
            ours.insert(1, mean(found[*setting, slope, "se"], 2))
            pairs = zip(published, ours, strict=True)
            rows.append([*setting, slope, *(f"{theirs:.2f} / {ours}" for theirs, ours in pairs)])
    show(["h", "Covariance", "Slope", "`piecewise`", "Its mean SE", "`local`", "`sur`"], rows)
