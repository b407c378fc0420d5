"""Time mixedsmooth beside its peers, on the same data in the same run.

Every fit has a process of its own, and follows a small fit that loads the code. The time is that
of the fitting call, from a data frame. The memory is the process's peak. The error is the standard
deviation of the fitted predictor about the true one.

Each table is a function that yields its heading and then its rows. Only a whole run can be saved,
so that the manual's figures can be compared with each other.
"""

import argparse
import json
import math
import os
import platform
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator, Sequence
from importlib.metadata import version
from pathlib import Path

from processes import FROM_PYPI, HERE, Bench, run
from races import MATCHED, MILLIONS, OUTCOMES, RACES, SHAPES

Table = Iterator[Sequence[object]]
SCALED = {
    "intercept": "Random intercept",
    "ar1": "Intercept and AR(1)",
    "long": "20 long series",
    "long, 40 knots": "The same, 40 knots",
}
README_COMMAND = [
    *(sys.executable, "-m", "mixedsmooth", "fit"),
    HERE.parent / "examples/data/macs_cd4_percent.csv",
    "cd4_percent ~ smoker + age + pre_cd4_percent + s(time) + (1 + time | id)",
]
PEER_NAMES = {"bam_re": "bam"}


def seconds_of(timing: dict) -> str:
    return f"{timing['seconds']:.3g}" if "seconds" in timing else timing["note"]


def error_of(timing: dict) -> str:
    return f"{timing['error']:.4f}" if "error" in timing else ""


def cost_of(timing: dict) -> tuple[str, str]:
    return seconds_of(timing), f"{timing['MB']:,.0f}"


def our_race(bench: Bench, name: str, path: Path) -> dict:
    run(sys.executable, HERE / "races.py", "compile", name, path)
    return bench.ours(name, path, script="races.py")


def beside(bench: Bench, ours: dict, name: str, names: Iterable[str], path: Path) -> list[str]:
    """Return the fastest peer with its time, its error and its time over ours; then the rest."""
    timings = [(PEER_NAMES.get(peer, peer), bench.peer(peer, RACES[name], path)) for peer in names]
    (fastest, best), *others = sorted(timings, key=lambda pair: pair[1].get("seconds", math.inf))
    ratio = f"{best['seconds'] / ours['seconds']:.3g}" if "seconds" in best else ""
    rest = "; ".join(f"{peer} {seconds_of(timing)}" for peer, timing in others)
    return [fastest, seconds_of(best), error_of(best), ratio, rest]


def raced(bench: Bench, names: Iterable[str]) -> Table:
    of_peers = "Fastest peer", "Seconds", "Error", "Ratio", "Other peers"
    yield "Model", "Rows", "Seconds", "Peak MB", "Error", *of_peers
    for name in (name for name in names if name in bench.options.races):
        race = RACES[name]
        if not (path := bench.race_data(name)):
            yield race.title, "needs lme4 for its data", *[""] * 8
            continue
        with path.open() as file:
            rows = sum(1 for _ in file) - 1
        ours = our_race(bench, name, path)
        theirs = beside(bench, ours, name, race.peers, path)
        yield race.title, f"{rows:,}", *cost_of(ours), error_of(ours), *theirs


def peers(bench: Bench) -> Table:
    """Race on ordinary models, with our default options."""
    names = [name for name, race in RACES.items() if race.peers and not race.is_matched]
    return raced(bench, [name for name in names if name not in [*OUTCOMES, *SHAPES]])


def outcomes(bench: Bench) -> Table:
    """Race on the further families."""
    return raced(bench, OUTCOMES)


def shapes(bench: Bench) -> Table:
    """Race on the further smooths and covariances."""
    return raced(bench, SHAPES)


def matched(bench: Bench) -> Table:
    """Run some of the same races, with no more asked of us than of the peer."""
    yield "Model", "Rows", "Seconds", "Error", "Peer", "Seconds", "Error", "Ratio"
    for name in (name for name in MATCHED if name in bench.options.races):
        race, path = RACES[name], bench.race_data(name)
        ours = our_race(bench, f"{name}_matched", path)
        quick = [peer for peer in race.peers if peer in (*FROM_PYPI, "bam")]
        *theirs, _ = beside(bench, ours, name, quick, path)
        title = RACES[f"{name}_matched"].title
        yield title, f"{race.rows:,}", seconds_of(ours), error_of(ours), *theirs


def scaling(bench: Bench) -> Table:
    """Go from a thousand rows to ten million."""
    yield "Rows", *SCALED.values()
    for rows in (10**power for power in range(3, 8)):
        cells = []
        for model, name in SCALED.items():
            if model == "long" and rows > 10**6:
                cells.append("-")
                continue
            timing = bench.ours(model, bench.data(model, rows))
            bench.scaling.setdefault(name, []).append((rows, timing["seconds"], timing["MB"]))
            cells.append("{} s, {} MB".format(*cost_of(timing)))
        yield f"{rows:,}", *cells


def growth(bench: Bench) -> Table:
    """Fit more and more curves, with a random intercept."""
    yield "Curves", "Seconds", "Peak MB", "Time over half the curves"
    before = None
    for count in (1, 2, 4, 8, 16):
        timing = our_race(bench, f"curves_{count}", bench.race_data(f"curves_{count}"))
        yield count, *cost_of(timing), f"{timing['seconds'] / before:.1f}" if before else ""
        before = timing["seconds"]


def alone(bench: Bench, models: Iterable[tuple[str, str, int]]) -> Table:
    yield "Model", "Rows", "Seconds", "Peak MB"
    for title, model, rows in models:
        yield title, f"{rows:,}", *cost_of(bench.ours(model, bench.data(model, rows)))


def large(bench: Bench) -> Table:
    """Fit models with many coefficients, parameters or rows."""
    models = [
        ("`te(t, u, knots=40)`", "surface", 20_000),
        ("200 curves by a factor", "by", 20_000),
        ("`Unstructured` on 50 occasions", "unstructured", 20_000),
        ("A curve, and 200,000 subjects crossed with 500 raters", "raters", 3_000_000),
    ]
    yield from alone(bench, models)
    for name in (f"{name}_million" for name in MILLIONS):
        timing = our_race(bench, name, bench.race_data(name))
        yield RACES[name].title, f"{RACES[name].rows:,}", *cost_of(timing)


def kernels(bench: Bench) -> Table:
    """Fit a kernel beside a spline, and a spline with every knot."""
    models = [
        ("`s(t)`, exchangeable", "exchangeable", 1_000_000),
        ("`sur(t, h=0.3)`, exchangeable", "sur", 1_000_000),
        ('`s(t, knots="all")`, independent rows', "every knot", 10_000),
        ("The same", "every knot", 100_000),
    ]
    return alone(bench, models)


def matrices(bench: Bench) -> Table:
    """Time the calls that use a fit's smoother."""
    after = {"`leverage()`": "leverage", "`edf` and `gcv`": "criteria", "`curve()`": "band"}
    yield "Model", "Rows", "Fit", *after, "The matrices", "Their peak MB"
    for title, model, rows in [
        ("`sur(t, h=0.02)`", "narrow sur", 50_000),
        ("`s(t)`", "intercept", 200_000),
        ("`sur(t)`", "chosen sur", 200_000),
        ("`local(t)`", "chosen local", 200_000),
    ]:
        path = bench.data(model, rows)
        timings = [bench.ours(model, path, calls) for calls in [*after.values(), "matrices"]]
        times = [timings[0]["seconds"], *(timing["members"] for timing in timings)]
        yield title, f"{rows:,}", *map("{:.2f}".format, times), f"{timings[-1]['MB']:,.0f}"


def members(bench: Bench) -> Table:
    """Time edf, gcv, cv, leverage() and robust errors together."""
    yield "Model", "Rows", "Fit", "The five together", "Ratio"
    for model in ("intercept", "ar1"):
        for rows in (20_000, 1_000_000):
            timing = bench.ours(model, bench.data(model, rows), "members")
            figures = timing["seconds"], timing["members"], timing["members"] / timing["seconds"]
            yield SCALED[model], f"{rows:,}", *map("{:.2f}".format, figures)


def backends(bench: Bench) -> Table:
    """Fit with CHOLMOD and with SciPy."""
    yield "Model", "Rows", "CHOLMOD seconds", "Peak MB", "SciPy seconds", "Peak MB"
    for title, model, rows in [
        ("InstEval, crossed", "crossed", 73_421),
        ("Subject curves", "curves", 10_000),
        ("Subject curves", "curves", 40_000),
        ("Subject curves", "curves", 160_000),
        ("`Nonparametric`", "nonparametric", 10_000),
        ("`Nonparametric`", "nonparametric", 100_000),
    ]:
        if path := bench.data(model, rows):
            cholmod, scipy = (
                bench.ours(model, path, MIXEDSMOOTH_BACKEND=name) for name in ("cholmod", "scipy")
            )
            yield title, f"{rows:,}", *cost_of(cholmod), *cost_of(scipy)


def startup(bench: Bench) -> Table:
    """Time importing, compiling, and the README's first command."""

    def seconds(*command: object, repeats: int = 5) -> float:
        times, environment = [], os.environ | {"NUMBA_CACHE_DIR": str(bench.folder / "compiled")}
        for _ in range(repeats):
            start = time.perf_counter()
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL, env=environment)
            times.append(time.perf_counter() - start)
        return statistics.median(times)

    first, later = seconds(*README_COMMAND, repeats=1), seconds(*README_COMMAND)
    base, imported, used = (
        seconds(sys.executable, "-c", f"import pandas, scipy.linalg, scipy.sparse; {more}")
        for more in ("", "import mixedsmooth", "from mixedsmooth import fit")
    )
    yield "Step", "Seconds"
    shown = f"{imported - base:.2f}" if imported - base >= 0.1 else "Under 0.1"
    yield "`import mixedsmooth`, after pandas and SciPy", shown
    yield "The same, and its first use", f"{used - base:.2f}"
    yield "The README's first command", f"{later:.2f}"
    yield "Compiling for it, once", f"{first - later:.1f}"


def markdown(table: Table) -> Iterator[str]:
    heading = next(table)
    yield f"| {' | '.join(heading)} |"
    is_text = [name in ("Model", "Step") or "peer" in name.lower() for name in heading]
    yield f"| {' | '.join('---' if text else '---:' for text in is_text)} |"
    for cells in table:
        yield f"| {' | '.join(map(str, cells))} |".replace("|  |", "| |")


def setting(bench: Bench) -> str:
    libraries = [f"{name} {version(name)}" for name in ("numpy", "scipy", "pandas", "numba")]
    return (
        f"The run had {os.cpu_count()} {platform.machine()} cores, Python "
        f"{platform.python_version()}, {', '.join(libraries)}.\n"
        f"It timed {', '.join(sorted(bench.versions))}."
    )


TABLES = {
    table.__name__: table
    for table in (
        *(peers, matched, outcomes, shapes, scaling, growth, large),
        *(members, kernels, matrices, backends, startup),
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(TABLES), default=list(TABLES))
    parser.add_argument("--limit", type=float, default=60, help="seconds for a peer's process")
    parser.add_argument("--races", nargs="+", choices=list(RACES), default=list(RACES))
    parser.add_argument("--data", type=Path, help="a folder of NAME.csv to race on instead")
    parser.add_argument("--save", action="store_true", help="replace the manual's figures")
    options, texts = parser.parse_args(), {}
    if options.save and vars(options) != vars(parser.parse_args(["--save"])):
        parser.error("--save is for a whole run, and takes no other option")
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder), options)
        run(sys.executable, HERE / "workloads.py", "compile")
        for name in options.only:
            texts[name] = ""
            for line in markdown(TABLES[name](bench)):
                print(line, flush=True)
                texts[name] += f"{line}\n"
            print()
    print(setting(bench))
    if options.save:
        for name, text in (texts | {"setting": f"{setting(bench)}\n"}).items():
            (HERE / "results" / f"speed_{name}.md").write_text(text, "utf-8")
        picture = HERE.parent / "docs/scaling.png"
        run(sys.executable, HERE / "scaling_plot.py", json.dumps(bench.scaling), picture)


if __name__ == "__main__":
    main()
