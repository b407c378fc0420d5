"""The processes in which speed.py makes its data and times each fit, ours or a peer's."""

import argparse
import json
import math
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

from races import RACES, Race, as_json

HERE = Path(__file__).resolve().parent
PEERS = Path(sys.prefix) / "peers"  # an environment inside this one
FROM_PYPI = ("gpboost", "mixedlm-rs")
ABSENT = 3  # how peers.R says that it lacks a package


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
        self.scaling: dict[str, list] = {}  # each model's rows, seconds and MB, for the picture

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
        timing = run(sys.executable, HERE / script, "fit", model, path, *members, **environment)
        if "note" in timing:
            raise SystemExit(f"The fit of {model} {timing['note']}.")
        self.versions.add(timing["version"])
        return timing

    def peer(self, name: str, race: Race, path: Path) -> dict:
        if name not in FROM_PYPI:
            # bam's own threads fight OpenBLAS's, so it gets the better of the two kinds alone.
            bam_threads = {"BAM_THREADS": str(os.cpu_count()), "OPENBLAS_NUM_THREADS": "1"}
            kinds = [{}, bam_threads] if name == "bam" else [{}]
            tries = [self.r(name, as_json(race), path, **threads) for threads in kinds]
            timing = min(tries, key=lambda timing: timing.get("seconds", math.inf))
        elif has_python_peers():
            command = PEERS / "bin/python", "-Wignore", HERE / "peers.py", name, as_json(race), path
            timing = run(*command, limit=self.options.limit)
        else:
            timing = {"note": "not installed"}
        if "version" in timing:
            self.versions.add(timing["version"])
        return timing


def has_python_peers() -> bool:
    done = PEERS / "installed"
    if not done.exists():
        subprocess.run([sys.executable, "-m", "venv", PEERS], check=False)
        if not subprocess.run(
            [PEERS / "bin/pip", "-q", "install", *FROM_PYPI], check=False
        ).returncode:
            done.touch()
    return done.exists()
