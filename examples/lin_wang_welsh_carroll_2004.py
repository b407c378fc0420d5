"""Table 1 of Lin, Wang, Welsh and Carroll (2004): the spline against the SUR kernel, n = 50.

Both know the covariance, and in each sample both get the smoothness that minimises their error.
"""

import numpy as np
from monte_carlo import ratio, run, show, true_covariance

import mixedsmooth as ms

# The paper's text and its table's caption number the first two differently. This is the caption.
PUBLISHED = {
    "ar1": [1.15, 0.99, 0.98, 1.09],
    "exchangeable": [1.16, 0.98, 0.98, 1.08],
    "unstructured": [0.99, 0.94, 0.92, 1.25],
}
# A spline's bandwidth goes as the fourth root of λ, so these steps are about equally fine.
TERMS = {
    "kernel": [f"sur(t, h={h})" for h in np.geomspace(0.13, 4, 18)],
    "spline": [f"s(t, lam={lam})" for lam in np.geomspace(3e-6, 3, 18)],
}


def replicate(seed: int) -> dict:
    errors = {}
    for correlation in PUBLISHED:
        # One seed gives the four curves the same times, and so the same hat matrices.
        samples = [
            ms.simulate("lin_wang_welsh_carroll", seed=seed, curve=curve, correlation=correlation)
            for curve in (1, 2, 3, 4)
        ]
        y, theta = (np.column_stack([data[name] for data in samples]) for name in ("y", "theta"))
        options = {"covariance": true_covariance(samples[0]), "se": "model"}
        for method, terms in TERMS.items():
            hats = (ms.fit(f"y ~ {term}", samples[0], **options).hat_operator() for term in terms)
            least = np.min([np.mean((hat @ y - theta) ** 2, axis=0) for hat in hats], axis=0)
            errors |= {(correlation, curve, method): least[curve] for curve in range(4)}
    return errors


if __name__ == "__main__":
    found = run(replicate, 200, __doc__)
    rows = [
        [
            name,
            curve + 1,
            f"{published:.2f}",
            ratio(found[name, curve, "kernel"], found[name, curve, "spline"]),
        ]
        for name, figures in PUBLISHED.items()
        for curve, published in enumerate(figures)
    ]
    show(["Correlation", "Curve", "Published", "Ours"], rows)
