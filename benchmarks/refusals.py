"""Time the refusal at each size limit, in a fresh process that may take 1 GiB. It needs Linux.

    ./run python benchmarks/refusals.py

The cap is on all the process's writable memory, the interpreter's and the libraries' included.
"""

import bz2
import gzip
import lzma
import resource
import subprocess
import sys
import tempfile
import time
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd

import mixedsmooth as ms

ROWS = 20_000
MANY = [f"I(t + {k})" for k in range(30)]
FORMULAS = {
    "bs": "bs(t, df=5000)",
    "cr": "cr(t, df=100000)",
    "poly": "poly(t, 3000)",
    "a product of bases": "bs(t, df=100):bs(u, df=100)",
    "a product of many terms": " * ".join(MANY),
    "a power of many terms": f"({' + '.join(MANY)})**20",
    "a long formula": "t" + " + t" * 3_000,
    "a deep formula": "I" + "(" * 60 + "t" + ")" * 60,
    "a fixed factor": "C(id)",
    "an interaction's cells": "C(id % 100):C(id % 99)",
    "all the fixed columns": " + ".join(f"C(id % {1990 + k})" for k in range(5)),
    "curves by a factor": "s(t, by=C(id))",
    "effects for a level": "(1 + C(id % 900) | half)",
    "knots for a level": "(s(t, knots=1000) | half)",
    "a knot at every value": "s(t, knots='all') + (1 | id)",
    "a surface's knots": "te(t, u, knots=1000)",
    "local curves": "local(t, by=C(site))",
    "bins": "piecewise(t, h=1e-5)",
}
# Each is for two clusters of 10,000 rows.
OPTIONS = {
    "a dense block": ("y ~ t", {"covariance": ms.Known(np.cov)}),
    "occasions": ("y ~ t", {"covariance": ms.Unstructured("t")}),
    "a variance formula": ("y ~ t", {"covariance": ms.Independence(variance="C(id % 500)")}),
    "a matched set": ("I(y > 0.5) ~ t", {"family": "conditional_logistic"}),
}
CROSSED = {"crossed, 30,000 levels each": (30_000, 300_000), "crossed, 100,000": (100_000, 500_000)}
FILES = ["gzip", "bzip2", "xz", "zip", "sheet", "ragged"]


def write(folder):
    piece = b"1,2\n" * 2**20
    for name, library in {"gzip": gzip, "bzip2": bz2, "xz": lzma}.items():
        (folder / name).write_bytes(library.compress(piece) * 1_000)
    with (
        zipfile.ZipFile(folder / "zip", "w", zipfile.ZIP_DEFLATED) as archive,
        archive.open("table.csv", "w") as file,
    ):
        file.writelines([piece] * 200)
    book = openpyxl.Workbook()
    for row in range(3_000):
        book.active.append([row, 1])
    book.active["XFD1"] = "far"
    book.save(folder / "sheet")
    (folder / "ragged").write_bytes(b"y,x\n" + b"1.5,2\n" * 500_000 + b"1\n" + b"1.5,2\n" * 500_000)


def call_for(name, folder):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((ROWS, 3)), columns=list("ytu"))
    data = data.assign(id=data.index // 4, half=data.index % 2, site=data.index % 30)
    result = ms.fit("y ~ t + (1 | id)", data, df="asymptotic")  # which also loads the compiled code
    if name in FORMULAS:
        return lambda: ms.fit(f"y ~ {FORMULAS[name]}", data)
    if name in OPTIONS:
        return lambda: ms.fit(OPTIONS[name][0], data, cluster="half", **OPTIONS[name][1])
    if name in CROSSED:
        levels, rows = CROSSED[name]
        first, second = rng.integers(levels, size=(2, rows))
        data = {"a": first, "b": second, "y": rng.random(rows)}
        return lambda: ms.fit("y ~ (1 | a) + (1 | b)", data)
    return (lambda: ms.read(folder / name)) if name in FILES else result.hat_matrix


def main():
    if sys.argv[1:]:
        resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))
        call, start = call_for(sys.argv[1], Path(sys.argv[2])), time.perf_counter()
        try:
            call()
        except ms.InputError as error:
            outcome = "RAN OUT" if isinstance(error, MemoryError) else str(error)[-70:]
        else:
            outcome = "NOT REFUSED"
        print(f"{sys.argv[1]:30}{time.perf_counter() - start:5.2f} s  {outcome}")
        return
    with tempfile.TemporaryDirectory() as folder:
        write(Path(folder))
        for name in [*FORMULAS, *OPTIONS, *CROSSED, *FILES, "a hat matrix"]:
            subprocess.run([sys.executable, "-W", "ignore", __file__, name, folder], check=True)


if __name__ == "__main__":
    main()
