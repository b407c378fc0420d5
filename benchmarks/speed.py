"""Time mixedsmooth beside its peers, on the same data in the same run.

Every fit has a process of its own, and follows a small fit that loads the code. The time is that
of the fitting call, from a data frame. The memory is the process's peak. The error is the root
mean square distance of the fitted curve from the true one.
"""

import argparse
import json
import math
import os
import platform
import shutil
import signal
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from importlib.metadata import version
from pathlib import Path

HERE = Path(__file__).resolve().parent
MSSM = Path(sys.prefix) / "mssm"  # an environment inside this one
ABSENT = 3  # how peers.R says that it lacks a package
YARDSTICK = "bam, no clusters"
# The work, its model and rows, the peers, and the target for their best time over ours.
RACES = [
    ("Random intercept", "intercept", 2_000, ["bam", "gamm", "mssm"], 2),
    ("Intercept and AR(1)", "ar1", 2_000, ["gamm"], 5),
    ("Random intercept", "intercept", 20_000, ["mssm", "lme4 by hand", "bam", "gamm4", "gamm"], 50),
    ("Intercept and slope", "slope", 20_000, ["lme4 by hand", "gamm4", "gamm", "mssm"], 100),
    ("Intercept and AR(1)", "ar1", 20_000, ["gamm"], 100),
    ("Logistic, random intercept", "logistic", 20_000, ["mssm", "bam"], 20),
    ("Logistic GEE", "gee", 100_000, ["geeglm"], 5),
    ("InstEval, crossed", "crossed", 73_421, ["lmer"], 1.5),
    ("Random intercept", "intercept", 1_000_000, [YARDSTICK], 1 / 1.5),
    ("Intercept and AR(1)", "ar1", 1_000_000, [YARDSTICK], 1 / 4),
    ("`sur`, exchangeable", "sur", 1_000_000, ["our spline"], 1 / 3),
]
SCALED = {
    "intercept": "Random intercept",
    "ar1": "Intercept and AR(1)",
    "long": "20 long series",
    "long, 40 knots": "The same, 40 knots",
}
README_COMMAND = [
    *(
        sys.executable,
        "-m",
        "mixedsmooth",
        "fit",
        HERE.parent / "examples/data/macs_cd4_percent.csv",
    ),
    "cd4_percent ~ smoker + age + pre_cd4_percent + s(time) + (1 + time | id)",
]


def run(*command: object, limit: float = 3600, **environment: str) -> dict:
    """The JSON that it prints, with its peak memory; or a `note` on why there is none."""
    options = {
        "stdout": subprocess.PIPE,
        "env": os.environ | environment,
        "start_new_session": True,
    }
    with subprocess.Popen([*map(str, command)], **options) as process:
        timer = threading.Timer(limit, os.killpg, [process.pid, signal.SIGKILL])
        start = time.perf_counter()
        timer.start()
        try:
            output = process.stdout.read()
            _, status, usage = os.wait4(process.pid, 0)
        except KeyboardInterrupt:
            os.killpg(process.pid, signal.SIGKILL)
            raise
        finally:
            timer.cancel()
    if time.perf_counter() - start >= limit:
        return {"note": f"over {limit:g}"}
    if code := os.waitstatus_to_exitcode(status):
        return {"note": "not installed" if code == ABSENT else "failed"}
    unit = 1 if sys.platform == "darwin" else 1024
    return json.loads(output.splitlines()[-1]) | {"MB": usage.ru_maxrss * unit / 1e6}


class Bench:
    def __init__(self, folder: Path, limit: float) -> None:
        self.folder, self.limit, self.versions = folder, limit, set()
        self.has_r, self.curve = bool(shutil.which("Rscript")), {"grid": [0]}

    def data(self, model: str, rows: int, suffix: str = "pkl") -> Path | None:
        """Made in another process, because a child's peak memory starts from its parent's."""
        path = self.folder / f"data.{suffix}"
        if model != "crossed":
            self.curve = run(sys.executable, HERE / "workloads.py", "save", model, rows, path)
            return path
        path = path.with_suffix(".csv")
        is_made = self.has_r and "MB" in run("Rscript", HERE / "peers.R", "InstEval", model, path)
        return path if is_made else None

    def ours(self, model: str, path: Path, *members: str, **environment: str) -> dict:
        found = run(
            sys.executable, HERE / "workloads.py", "fit", model, path, *members, **environment
        )
        if "note" in found:
            raise SystemExit(f"The fit of {model} {found['note']}.")
        return found

    def peer(self, name: str, model: str, path: Path) -> dict:
        grid = json.dumps(self.curve["grid"])
        if name == "our spline":
            return self.ours("intercept", path)
        if name == "mssm" and has_mssm():
            return run(
                MSSM / "bin/python",
                "-Wignore",
                HERE / "peer_mssm.py",
                model,
                path,
                grid,
                limit=self.limit,
            )
        if name == "mssm" or not self.has_r:
            return {"note": "not installed"}
        # bam's own threads fight OpenBLAS's, so it gets the better of the two kinds alone.
        own_threads = {"BAM_THREADS": str(os.cpu_count()), "OPENBLAS_NUM_THREADS": "1"}
        tries = [
            run("Rscript", HERE / "peers.R", name, model, path, grid, limit=self.limit, **threads)
            for threads in [{}, own_threads][: 1 + name.startswith("bam")]
        ]
        return min(tries, key=lambda found: found.get("seconds", math.inf))

    def cells(self, found: dict) -> list[str]:
        if "note" in found:
            return [found["note"], "", ""]
        self.versions.add(found["version"])
        if "slope" in found:
            accuracy = f"slope {found['slope']:.5f}"
        else:
            gaps = [a - b for a, b in zip(found["curve"], self.curve["truth"], strict=True)]
            accuracy = f"{math.hypot(*gaps) / math.sqrt(len(gaps)):.4f}"
        return [f"{found['seconds']:.3g}", f"{found['MB']:,.0f}", accuracy]


def has_mssm() -> bool:
    done = MSSM / "installed"
    if not done.exists():
        subprocess.run([sys.executable, "-m", "venv", MSSM], check=False)
        if not subprocess.run([MSSM / "bin/pip", "-q", "install", "mssm"], check=False).returncode:
            done.touch()
    return done.exists()


def line(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def heading(*cells: str, text: int = 1) -> None:
    print()
    line(*cells)
    line(*["---"] * text, *["---:"] * (len(cells) - text))


def peers(bench: Bench) -> None:
    """Each peer's time over ours."""
    heading("Work", "Rows", "Fit", "Seconds", "Peak MB", "Error", "Ratio", "Target", text=3)
    for work, model, rows, names, target in RACES:
        if not (path := bench.data(model, rows, "csv")):
            line(work, f"{rows:,}", "needs lme4 for its data", *[""] * 5)
            continue
        ours = bench.ours(model, path)
        found = {name: bench.peer(name, model, path) for name in names}
        ratios = {n: own["seconds"] / ours["seconds"] for n, own in found.items() if "MB" in own}
        best = min(ratios.values(), default=None)
        verdict = "" if best is None else "met" if best >= target else "**missed**"
        line(
            work,
            f"{rows:,}",
            "mixedsmooth",
            *bench.cells(ours),
            "",
            f"{target:.2f}".removesuffix(".00") + f" {verdict}",
        )
        for name, own in found.items():
            line(
                "", "", name, *bench.cells(own), f"{ratios[name]:.3g}" if name in ratios else "", ""
            )


def scaling(bench: Bench) -> None:
    """From a thousand rows to ten million, and the picture of that."""
    heading("Model", "Rows", "Seconds", "Peak MB", "Time over a tenth of the rows")
    series: dict[str, list] = {}
    for model, name in SCALED.items():
        for rows in (10**power for power in range(3, 7 if model == "long" else 8)):
            found, earlier = bench.ours(model, bench.data(model, rows)), series.setdefault(name, [])
            growth = f"{found['seconds'] / earlier[-1][1]:.1f}" if earlier else ""
            earlier.append((rows, found["seconds"], found["MB"]))
            line(name, f"{rows:,}", f"{found['seconds']:.3g}", f"{found['MB']:,.0f}", growth)
    run(
        sys.executable,
        HERE / "scaling_plot.py",
        json.dumps(series),
        HERE.parent / "docs/scaling.png",
    )


def members(bench: Bench) -> None:
    """What edf, gcv, cv, leverage() and robust errors cost together."""
    heading("Model", "Rows", "Fit", "The five together", "Ratio")
    for model in ("intercept", "ar1"):
        for rows in (20_000, 1_000_000):
            found = bench.ours(model, bench.data(model, rows), "members")
            times = found["seconds"], found["members"], found["members"] / found["seconds"]
            line(SCALED[model], f"{rows:,}", *(f"{own:.2f}" for own in times))


def backends(bench: Bench) -> None:
    """CHOLMOD beside SciPy."""
    heading("Model", "Rows", "CHOLMOD seconds", "Peak MB", "SciPy seconds", "Peak MB")
    for name, model, rows in [
        ("InstEval, crossed", "crossed", 73_421),
        ("Subject curves", "curves", 10_000),
        ("Subject curves", "curves", 40_000),
        ("Subject curves", "curves", 160_000),
        ("The same as sparse columns", "sparse curves", 10_000),
        ("`Nonparametric`", "nonparametric", 10_000),
        ("`Nonparametric`", "nonparametric", 100_000),
    ]:
        if path := bench.data(model, rows):
            both = [
                bench.ours(model, path, MIXEDSMOOTH_BACKEND=own) for own in ("cholmod", "scipy")
            ]
            line(name, f"{rows:,}", *(cell for own in both for cell in bench.cells(own)[:2]))


def startup(bench: Bench) -> None:
    """Importing, compiling, and the README's first command."""

    def seconds(*command: object, repeats: int = 5) -> float:
        found, environment = [], os.environ | {"NUMBA_CACHE_DIR": str(bench.folder / "compiled")}
        for _ in range(repeats):
            start = time.perf_counter()
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL, env=environment)
            found.append(time.perf_counter() - start)
        return statistics.median(found)

    first, python = seconds(*README_COMMAND, repeats=1), (sys.executable, "-c")
    later, imports = seconds(*README_COMMAND), "import pandas, scipy.linalg, scipy.sparse"
    base = seconds(*python, imports)
    heading("Step", "Seconds")
    line(
        "`import mixedsmooth`, after pandas and SciPy",
        f"{seconds(*python, imports + ', mixedsmooth') - base:.2f}",
    )
    line(
        "The same, and its first use",
        f"{seconds(*python, imports + '; from mixedsmooth import fit') - base:.2f}",
    )
    line("The README's first command", f"{later:.2f}")
    line("Compiling for it, once", f"{first - later:.1f}")


def main() -> None:
    sections = {own.__name__: own for own in (peers, scaling, members, backends, startup)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(sections), default=list(sections))
    parser.add_argument("--limit", type=float, default=60, help="seconds for a peer's process")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder), options.limit)
        run(sys.executable, HERE / "workloads.py", "compile")
        for name in options.only:
            sections[name](bench)
    libraries = [f"{name} {version(name)}" for name in ("numpy", "scipy", "pandas", "numba")]
    print(f"\n{'; '.join([*sorted(bench.versions), *libraries])}")
    print(f"Python {platform.python_version()}, {os.cpu_count()} cores, {platform.machine()}")


if __name__ == "__main__":
    main()
