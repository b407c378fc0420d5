"""Time mixedsmooth beside its peers, on the same data in the same run.

Every fit has a process of its own, and follows a small fit that loads the code. The time is that
of the fitting call, from a data frame. The memory is the process's peak. The error is the standard
deviation of the fitted predictor about the true one.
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

from races import MATCHED, MILLIONS, RACES, Race, as_json

HERE = Path(__file__).resolve().parent
PEERS = Path(sys.prefix) / "peers"  # an environment inside this one
FROM_PYPI = ("gpboost", "mixedlm-rs")
ABSENT = 3  # how peers.R says that it lacks a package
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
    def __init__(self, folder: Path, options: argparse.Namespace) -> None:
        self.folder, self.options, self.versions = folder, options, set()

    def r(self, *arguments: object, **environment: str) -> dict:
        if not shutil.which("Rscript"):
            return {"note": "not installed"}
        return run("Rscript", HERE / "peers.R", *arguments, limit=self.options.limit, **environment)

    def data(self, model: str, rows: int) -> Path | None:
        """Made in another process, because a child's peak memory starts from its parent's."""
        if model == "crossed":
            return self.race_data("insteval")
        run(sys.executable, HERE / "workloads.py", "save", model, rows, self.folder / "data.pkl")
        return self.folder / "data.pkl"

    def race_data(self, name: str) -> Path | None:
        path, race = self.folder / "data.csv", RACES[name]
        if self.options.data and (given := self.options.data / f"{name}.csv").exists():
            return given
        if isinstance(race.rows, str):
            return path if "MB" in self.r("data", as_json(race), path) else None
        run(sys.executable, HERE / "races.py", "save", name, path)
        return path

    def ours(
        self,
        model: str,
        path: Path,
        *members: str,
        script: str = "workloads.py",
        **environment: str,
    ) -> dict:
        found = run(sys.executable, HERE / script, "fit", model, path, *members, **environment)
        if "note" in found:
            raise SystemExit(f"The fit of {model} {found['note']}.")
        self.versions.add(found["version"])
        return found

    def peer(self, name: str, race: Race, path: Path) -> dict:
        if name not in FROM_PYPI:
            # bam's own threads fight OpenBLAS's, so it gets the better of the two kinds alone.
            own_threads = {"BAM_THREADS": str(os.cpu_count()), "OPENBLAS_NUM_THREADS": "1"}
            kinds = [{}, own_threads] if name == "bam" else [{}]
            tries = [self.r(name, as_json(race), path, **threads) for threads in kinds]
            found = min(tries, key=lambda found: found.get("seconds", math.inf))
        elif has_python_peers():
            command = PEERS / "bin/python", "-Wignore", HERE / "peers.py", name, as_json(race), path
            found = run(*command, limit=self.options.limit)
        else:
            found = {"note": "not installed"}
        if "version" in found:
            self.versions.add(found["version"])
        return found

    def cells(self, found: dict) -> list[str]:
        return [f"{found['seconds']:.3g}", f"{found['MB']:,.0f}"]


def has_python_peers() -> bool:
    done = PEERS / "installed"
    if not done.exists():
        subprocess.run([sys.executable, "-m", "venv", PEERS], check=False)
        if not subprocess.run(
            [PEERS / "bin/pip", "-q", "install", *FROM_PYPI], check=False
        ).returncode:
            done.touch()
    return done.exists()


def line(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def heading(*cells: str, text: int = 1) -> None:
    print()
    line(*cells)
    line(*["---"] * text, *["---:"] * (len(cells) - text))


def peers(bench: Bench) -> None:
    """The fastest peer's time over ours."""
    columns = (
        "Seconds",
        "Peak MB",
        "Error",
        "Fastest peer",
        "Seconds",
        "Error",
        "Ratio",
        "Other peers",
    )
    heading("Model", "Rows", *columns)
    for name in bench.options.races:
        race = RACES[name]
        if not (path := bench.race_data(name)):
            line(race.title, "needs lme4 for its data", *[""] * len(columns))
            continue
        with path.open() as file:
            rows = sum(1 for _ in file) - 1
        run(sys.executable, HERE / "races.py", "compile", name, path)
        ours = bench.ours(name, path, script="races.py")
        found = [(peer, bench.peer(peer, race, path)) for peer in race.peers]
        (fastest, best), *others = sorted(found, key=lambda pair: pair[1].get("seconds", math.inf))
        theirs = fastest, _seconds(best), _error(best), _ratio(best, ours)
        rest = "; ".join(f"{peer} {_seconds(other)}" for peer, other in others)
        line(race.title, f"{rows:,}", *bench.cells(ours), _error(ours), *theirs, rest)


def matched(bench: Bench) -> None:
    """Some of the same races, with no more asked of us than of the peer."""
    heading("Model", "Rows", "Seconds", "Error", "Peer", "Seconds", "Error", "Ratio")
    for name in (name for name in MATCHED if name in bench.options.races):
        race, path = RACES[name], bench.race_data(name)
        run(sys.executable, HERE / "races.py", "compile", f"{name}_matched", path)
        ours = bench.ours(f"{name}_matched", path, script="races.py")
        found = [
            (peer, bench.peer(peer, race, path))
            for peer in race.peers
            if peer in (*FROM_PYPI, "bam")
        ]
        fastest, best = min(found, key=lambda pair: pair[1].get("seconds", math.inf))
        theirs = fastest, _seconds(best), _error(best), _ratio(best, ours)
        line(race.title, f"{race.rows:,}", _seconds(ours), _error(ours), *theirs)


def _ratio(theirs: dict, ours: dict) -> str:
    return f"{theirs['seconds'] / ours['seconds']:.3g}" if "seconds" in theirs else ""


def _seconds(found: dict) -> str:
    return f"{found['seconds']:.3g}" if "seconds" in found else found["note"]


def _error(found: dict) -> str:
    return f"{found['error']:.4f}" if "error" in found else ""


def growth(bench: Bench) -> None:
    """More and more curves, with a random intercept."""
    heading("Curves", "Seconds", "Peak MB", "Time over half the curves")
    before = None
    for count in (1, 2, 4, 8, 16):
        found = bench.ours(f"curves_{count}", bench.race_data(f"curves_{count}"), script="races.py")
        line(count, *bench.cells(found), f"{found['seconds'] / before:.1f}" if before else "")
        before = found["seconds"]


def large(bench: Bench) -> None:
    """Models with many coefficients or parameters."""
    heading("Model", "Rows", "Seconds", "Peak MB")
    for name, model, rows in [
        ("`te(t, u, knots=40)`", "surface", 20_000),
        ("200 curves by a factor", "by", 20_000),
        ("`Unstructured` on 50 occasions", "unstructured", 20_000),
        ("A curve, and 200,000 subjects crossed with 500 raters", "raters", 3_000_000),
    ]:
        line(name, f"{rows:,}", *bench.cells(bench.ours(model, bench.data(model, rows))))
    for name in (f"{name}_million" for name in MILLIONS):
        run(sys.executable, HERE / "races.py", "compile", name, path := bench.race_data(name))
        found = bench.ours(name, path, script="races.py")
        line(RACES[name].title, f"{RACES[name].rows:,}", *bench.cells(found))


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


def kernels(bench: Bench) -> None:
    heading("Model", "Rows", "Seconds", "Peak MB")
    for name, model, rows in [
        ("`s(t)`, exchangeable", "exchangeable", 1_000_000),
        ("`sur(t, h=0.3)`, exchangeable", "sur", 1_000_000),
        ('`s(t, knots="all")`, independent rows', "every knot", 10_000),
        ("The same", "every knot", 100_000),
    ]:
        line(name, f"{rows:,}", *bench.cells(bench.ours(model, bench.data(model, rows))))
    after = {"`leverage()`": "leverage", "`edf` and `gcv`": "criteria", "`curve()`": "band"}
    heading("Model", "Rows", "Fit", *after, "The matrices", "Their peak MB")
    for name, model, rows in [
        ("`sur(t, h=0.02)`", "narrow sur", 50_000),
        ("`s(t)`", "intercept", 200_000),
        ("`sur(t)`", "chosen sur", 200_000),
        ("`local(t)`", "chosen local", 200_000),
    ]:
        path = bench.data(model, rows)
        found = [bench.ours(model, path, members) for members in [*after.values(), "matrices"]]
        seconds = [found[0]["seconds"], *(own["members"] for own in found)]
        line(name, f"{rows:,}", *(f"{s:.2f}" for s in seconds), f"{found[-1]['MB']:,.0f}")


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
        ("`Nonparametric`", "nonparametric", 10_000),
        ("`Nonparametric`", "nonparametric", 100_000),
    ]:
        if path := bench.data(model, rows):
            both = [
                bench.ours(model, path, MIXEDSMOOTH_BACKEND=own) for own in ("cholmod", "scipy")
            ]
            line(name, f"{rows:,}", *(cell for own in both for cell in bench.cells(own)))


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
    sections = {
        own.__name__: own
        for own in (peers, matched, scaling, growth, large, kernels, members, backends, startup)
    }
    raced = [name for name, race in RACES.items() if race.peers and not race.is_matched]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(sections), default=list(sections))
    parser.add_argument("--limit", type=float, default=60, help="seconds for a peer's process")
    parser.add_argument("--races", nargs="+", choices=list(RACES), default=raced)
    parser.add_argument("--data", type=Path, help="a folder of NAME.csv to race on instead")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder), options)
        run(sys.executable, HERE / "workloads.py", "compile")
        for name in options.only:
            sections[name](bench)
    libraries = [f"{name} {version(name)}" for name in ("numpy", "scipy", "pandas", "numba")]
    print(f"\n{'; '.join([*sorted(bench.versions), *libraries])}")
    print(f"Python {platform.python_version()}, {os.cpu_count()} cores, {platform.machine()}")


if __name__ == "__main__":
    main()
