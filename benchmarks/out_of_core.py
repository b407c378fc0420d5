"""Fit more rows than the workers can hold, from Parquet; then again, losing a worker on the way."""

import argparse
import logging
import os
import signal
import tempfile
import threading
import time
import warnings
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster
from workloads import GRID, MODELS, simulated, theta

import mixedsmooth as ms

FILE_ROWS = 500_000


def write(folder: Path, model: str, rows: int) -> None:
    """Each pair of files shares its clusters, so the rows have to be brought together."""
    for pair in range(rows // (2 * FILE_ROWS)):
        data = simulated(model, 2 * FILE_ROWS, seed=pair)
        data["id"] += pair * FILE_ROWS
        for half in (0, 1):
            data[half::2].to_parquet(folder / f"{pair:04}-{half}.parquet", index=False)


def peak_megabytes() -> float:
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def timed(folder: Path, model: str, loss_at: float | None) -> tuple[ms.Result, float, float]:
    """The fit, its seconds, and the largest peak memory of a worker."""
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, memory_limit="1.5GB", **options) as cluster,
        Client(cluster) as client,
    ):
        before = set(client.run(os.getpid).values())
        if loss_at:
            threading.Timer(loss_at, os.kill, [min(before), signal.SIGKILL]).start()
        start = time.perf_counter()
        fit = ms.fit(MODELS[model][0], dd.read_parquet(folder), **MODELS[model][1])
        seconds, lost = time.perf_counter() - start, before - set(client.run(os.getpid).values())
        assert len(lost) == bool(loss_at), "a worker died of its own accord, or the kill came late"
        return fit, seconds, max(client.run(peak_megabytes).values())


def distance(fit: ms.Result, other: ms.Result) -> str:
    """The most that a coefficient or a point on the curve differs, in standard errors."""
    curve = other.curve(at=GRID)
    gaps = (fit.curve(at=GRID)["estimate"] - curve["estimate"]) / curve["se"]
    return f"{max(*abs(gaps), *abs((fit.params - other.params) / other.bse)):.1e}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--millions", type=int, default=20, help="of rows")
    parser.add_argument(
        "--model", choices=["intercept", "slope", "ar1", "gee"], default="intercept"
    )
    parser.add_argument("--in-memory", action="store_true", help="compare; 0.6 GB a million rows")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ms.MixedSmoothWarning)
    print("| Run | Seconds | Peak MB of a process | Error | From the first, in SE |")
    print("| --- | ---: | ---: | ---: | ---: |")

    def report(name: str, fit: ms.Result, seconds: float, peak: float) -> None:
        assert fit.converged
        assert fit.nobs == options.millions * 10**6
        error = np.sqrt(
            np.mean((fit.curve(at=GRID, centered=False)["estimate"] - theta(GRID)) ** 2)
        )
        gap = "" if fit is first[0] else distance(fit, first[0])
        print(f"| {name} | {seconds:.0f} | {peak:,.0f} | {error:.4f} | {gap} |", flush=True)

    with tempfile.TemporaryDirectory() as name:
        write(folder := Path(name), options.model, options.millions * 10**6)
        report("Two workers", *(first := timed(folder, options.model, None)))
        report("One killed half-way", *timed(folder, options.model, first[1] / 2))
        print(f"\nThe client's peak was {peak_megabytes():,.0f} MB.\n")
        if options.in_memory:
            formula, arguments = MODELS[options.model]
            data = pd.read_parquet(folder)
            start = time.perf_counter()
            fit = ms.fit(formula, data, **arguments)
            report("In memory", fit, time.perf_counter() - start, peak_megabytes())


if __name__ == "__main__":
    main()
