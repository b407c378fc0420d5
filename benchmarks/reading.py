"""Time `ms.read` beside `pandas.read_csv` on clean files, and measure the memory of each.

    ./run python benchmarks/reading.py [ROWS ...]

Each time is the median of five runs, taken in turn with the other reader's. Memory is the rise in a
fresh process's peak, which Linux reports.
"""

import argparse
import csv
import re
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import mixedsmooth as ms

READERS = {"ours": ms.read, "pandas": pd.read_csv}


def tables(rows):
    """Yield each kind of file's name, its table and the options that write it."""
    rng = np.random.default_rng(0)
    ids = np.arange(rows) // 10
    full = pd.DataFrame({"id": ids, **dict(zip("txy", rng.normal(size=(3, rows)), strict=True))})
    yield "Numbers, 17 digits", full, {}
    yield "Numbers, 3 decimals", full.round(3), {}
    yield "The same, with trailing zeros", full, {"float_format": "%.3f"}
    yield "Small whole numbers", (4 * full).round().astype(int), {}
    start = pd.Timestamp("2015-01-01")
    study = full.round(2).assign(
        id=[f"P{number:06}" for number in ids],
        arm=np.array(["placebo", "active"])[ids % 2],
        seen=start + pd.to_timedelta(rng.integers(0, 3000, rows), "D"),
        y=full["y"].mask(rng.random(rows) < 0.1),
    )
    yield "Text ids, labels, dates and gaps", study, {}
    yield "The same, quoted as R does", study, {"quoting": csv.QUOTE_NONNUMERIC, "na_rep": "NA"}
    yield "The same, dates day first", study, {"date_format": "%d/%m/%Y"}
    yield "The same, ids with leading zeros", study.assign(id=study["id"].str[1:]), {}
    accents = study.assign(arm=study["arm"].replace({"active": "traité", "placebo": "témoin"}))
    yield "The same, with accents", accents, {}
    yield "And Excel's byte-order mark", accents, {"encoding": "utf-8-sig"}
    stamps = start + pd.to_timedelta(rng.integers(0, 10**8, rows), "s")
    yield "Numbers and times to the second", full.round(3).assign(t=stamps), {}
    local = {"date_format": "%m/%d/%Y %H:%M"}
    yield "Times to the minute, month first", full.round(3).assign(t=stamps), local


def peak_mib():
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def seconds(reader, path):
    start = time.perf_counter()
    reader(path)
    return time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", type=int, default=[1_000_000])
    parser.add_argument("--memory", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.memory:
        reader, before = READERS[options.memory[0]], peak_mib()
        reader(options.memory[1])
        print(round(peak_mib() - before))
        return
    print("| File | Rows | MiB | Ours, s | pandas, s | Ratio | Ours, MiB | pandas, MiB |")
    print("| --- |" + " ---: |" * 7)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        for rows in options.rows:
            for name, table, how in tables(rows):
                table.to_csv(path, index=False, **how)
                runs = [[seconds(reader, path) for reader in READERS.values()] for _ in range(5)]
                ours, theirs = map(statistics.median, zip(*runs, strict=True))
                commands = (
                    [sys.executable, __file__, "--memory", reader, path] for reader in READERS
                )
                peaks = [
                    subprocess.check_output(command, text=True).strip() for command in commands
                ]
                cells = [name, f"{rows:,}", f"{path.stat().st_size / 2**20:.0f}"]
                cells += [f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.1f}", *peaks]
                print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
