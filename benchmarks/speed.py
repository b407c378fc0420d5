"""Time mixedsmooth beside mgcv::gamm on the same simulated cohorts.

    ./run python benchmarks/speed.py

The peer needs Debian's r-cran-mgcv and r-cran-jsonlite. Every fit runs in a process of its own,
after a small fit that loads the code. The time is that of the fitting call, from a data frame;
the memory is the process's peak; the error is the root mean square distance of the fitted curve
from the true one.
"""

import argparse
import json
import os
import platform
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import mixedsmooth as ms

GRID = np.linspace(0.05, 9.95, 199)
TRUTH = np.sin(GRID) + 2 * np.exp(-((GRID - 6) ** 2))
PEER_UP_TO = 20_000
MEAN = "y ~ x1 + x2"
MODELS = {
    "intercept": (f"{MEAN} + s(t) + (1 | id)", {}),
    "slope": (f"{MEAN} + s(t) + (1 + t | id)", {}),
    "ar1": (f"{MEAN} + s(t) + (1 | id)", {"covariance": ms.AR1("t")}),
    "sur": (f"{MEAN} + sur(t, h=0.3)", {"cluster": "id", "covariance": ms.Exchangeable()}),
}


def cohort(rows: int, model: str) -> pd.DataFrame:
    truth = "intercept" if model == "sur" else model
    return ms.simulate("cohort", rows // 8, seed=0, model=truth).head(rows)


def fit_ours(path: str, model: str, repeats: int) -> dict:
    formula, options = MODELS[model]
    ms.fit(formula, cohort(500, model), **options)
    data, seconds = pd.read_csv(path), []
    for _ in range(repeats):
        fit = None  # so that two fits are never in memory together
        start = time.perf_counter()
        fit = ms.fit(formula, data, **options)
        seconds.append(time.perf_counter() - start)
    return {
        "seconds": statistics.median(seconds),
        "curve": fit.curve(at=GRID, centered=False)["estimate"].tolist(),
        "version": f"mixedsmooth {ms.__version__} ({fit.backend})",
    }


def measure(command: list[str]) -> dict:
    """Run a fit that prints JSON, and add its peak memory and its error."""
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        assert process.stdout
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{' '.join(command)} failed")
    found = json.loads(output)
    error = np.array(found["curve"]) - TRUTH
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    return found | {
        "MB": usage.ru_maxrss * bytes_per_unit / 1e6,
        "error": np.sqrt(np.mean(error**2)),
    }


def compare(rows: int, model: str, folder: str) -> dict[str, dict]:
    path = str(Path(folder) / "cohort.csv")
    cohort(rows, model).to_csv(path, index=False)
    repeats = "5" if rows <= PEER_UP_TO else "1"
    found = {"ours": measure([sys.executable, __file__, "--fit", path, model, repeats])}
    if rows <= PEER_UP_TO and model != "sur" and shutil.which("Rscript"):
        script = str(Path(__file__).with_name("gamm.R"))
        found["gamm"] = measure(["Rscript", script, path, model, json.dumps(GRID.tolist())])
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, nargs="+", default=[2_000, 20_000, 100_000, 1_000_000])
    parser.add_argument("--models", nargs="+", choices=list(MODELS), default=list(MODELS))
    parser.add_argument("--fit", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.fit:
        path, model, repeats = options.fit
        print(json.dumps(fit_ours(path, model, int(repeats))))
        return

    print("| Model | Rows | Seconds | gamm | Ratio | Peak MB | gamm | Error | gamm |")
    print("| --- |" + " ---: |" * 8)
    versions = set()
    with tempfile.TemporaryDirectory() as folder:
        for rows in options.rows:
            for model in options.models:
                found = compare(rows, model, folder)
                versions |= {own["version"] for own in found.values()}
                ours, peer = found["ours"], found.get("gamm")
                cells = [model, f"{rows:,}"]
                for key, form in (("seconds", ".2f"), ("MB", ",.0f"), ("error", ".4f")):
                    cells += [format(ours[key], form), format(peer[key], form) if peer else "-"]
                cells.insert(4, f"{peer['seconds'] / ours['seconds']:.1f}" if peer else "-")
                print(f"| {' | '.join(cells)} |", flush=True)
    print(f"\n{'; '.join(sorted(versions))}; {os.cpu_count()} cores, {platform.machine()}")
    if not shutil.which("Rscript"):
        print("R is not installed, so the peer was not run.")


if __name__ == "__main__":
    main()
