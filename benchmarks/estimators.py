"""Accuracy and coverage of each estimator, with its smoothness chosen from the data.

./run python benchmarks/estimators.py --jobs 2
"""

import sys
from pathlib import Path

import numpy as np

import mixedsmooth as ms

sys.path.append(str(Path(__file__).parent.parent / "examples"))
from monte_carlo import mean, ratio, run, show

DESIGNS = {"lin_carroll_2001": 100, "cohort": 30}
# The terms after `y ~ x1 + x2`, and the options. The first is the yardstick.
FITS = {
    "`s(t)`": ("s(t) + (1 | id)", {}),
    "`sur(t)`": ("sur(t) + (1 | id)", {}),
    "`sur(t)` by GCV": ("sur(t) + (1 | id)", {"select": "gcv"}),
    "`sur(t)` by EBBS": ("sur(t) + (1 | id)", {"select": "ebbs"}),
    "`sur(t)` by plug-in": ("sur(t) + (1 | id)", {"select": "plugin"}),
    "`sur(t, anchor=True)`": ("sur(t, anchor=True) + (1 | id)", {}),
    "`sur(t, one_step=True)`": ("sur(t, one_step=True) + (1 | id)", {}),
    "`local(t, undersmooth=True)`": ("local(t, undersmooth=True) + (1 | id)", {}),
    "`local(t)`, independence": ("local(t)", {"cluster": "id"}),
    "`piecewise(t)`, refined": ("piecewise(t) + (1 | id)", {}),
}


def replicate(seed: int) -> dict:
    found = {}
    for design, clusters in DESIGNS.items():
        data = ms.simulate(design, clusters, seed=seed)
        points, slope = data.sort_values("t").iloc[5::10], data.attrs["params"]["x1"]
        truth = points["theta"].to_numpy()
        for name, (terms, options) in FITS.items():
            fit = ms.fit(f"y ~ x1 + x2 + {terms}", data, **options)
            curve = fit.curve(at=points["t"], centered=False, refine="refined" in name)
            lower, upper = fit.conf_int().loc["x1"]
            found[design, name, "curve"] = np.mean((curve["estimate"] - truth) ** 2)
            found[design, name, "band"] = np.mean(
                (curve["lower"] < truth) & (truth < curve["upper"])
            )
            found[design, name, "slope"] = (fit.params["x1"] - slope) ** 2
            found[design, name, "interval"] = float(lower < slope < upper)
    return found


if __name__ == "__main__":
    found, spline = run(replicate, 200, __doc__), next(iter(FITS))
    for design in DESIGNS:
        rows = [
            [
                name,
                *(
                    ratio(found[design, name, part], found[design, spline, part])
                    for part in ("curve", "slope")
                ),
                *(mean(found[design, name, part], 2) for part in ("band", "interval")),
            ]
            for name in FITS
        ]
        show([design, "Curve error", "Slope error", "Band covers", "Interval covers"], rows)
