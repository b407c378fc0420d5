"""Time and memory against the number of subjects, for subject curves and for `Nonparametric`.

    ./run python benchmarks/scaling.py

Every fit runs in a process of its own, after a small fit that loads the code. The time is the
processor's, for the fitting call; the memory is the process's peak.
"""

import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

import mixedsmooth as ms
from mixedsmooth.covariance import layout

CURVES = "y ~ s(t) + (s(t) | id)"
VARYING = "y ~ x + bspline(t, df=8) + bspline(t, by=z, df=8)"
# The formula, its options, whether small clusters are folded into Ṽ, and the numbers of subjects.
MODELS = {
    "Subject curves": (CURVES, {}, True, [500, 2_000, 8_000]),
    "The same as sparse columns": (CURVES, {}, False, [500, 2_000]),
    "`Nonparametric`": (
        VARYING,
        {"cluster": "id", "covariance": ms.Nonparametric("t")},
        True,
        [500, 2_000, 8_000],
    ),
}


def subjects(count: int) -> pd.DataFrame:
    """Twenty rows each, at times that are all different."""
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(count), 20)
    t, (x, z, noise) = rng.uniform(0, 1, len(ids)), rng.standard_normal((3, len(ids)))
    waves = np.cos(np.pi * np.outer(t, np.arange(5))) / np.maximum(np.arange(5), 1) ** 2
    own = np.sum(waves * rng.standard_normal((count, 5))[ids], axis=1)
    y = np.sin(6 * t) + own + 0.3 * noise
    return pd.DataFrame({"id": ids, "t": t, "x": x, "z": z, "y": y})


def measure(name: str, count: int) -> tuple[float, float]:
    formula, options, folds, _ = MODELS[name]
    if not folds:
        layout.LARGEST_DENSE = layout._LARGEST_FOLDED = 1
    warnings.simplefilter("ignore", ms.MixedSmoothWarning)
    ms.fit(formula, subjects(40), **options)
    data, start = subjects(count), time.process_time()
    assert ms.fit(formula, data, **options).converged
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * bytes_per_unit / 1e6
    return time.process_time() - start, peak


if __name__ == "__main__":
    print("| Model | Subjects | Seconds | Peak MB |\n| --- | ---: | ---: | ---: |")
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        for name, (*_, counts) in MODELS.items():
            for count in counts:
                seconds, peak = pool.submit(measure, name, count).result()
                print(f"| {name} | {count:,} | {seconds:.1f} | {peak:,.0f} |", flush=True)
