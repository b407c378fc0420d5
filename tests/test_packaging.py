"""The wheel holds the whole package, and runs the main job away from the checkout."""

import json
import os
import subprocess
import sys
import zipfile

import pytest
from support import CD4, ROOT, fit

FORMULA = "cd4_percent ~ smoker + s(time) + (1 | id)"
# As if no extra were installed.
JOB = """import sys
sys.modules.update(dict.fromkeys(["sksparse", "dask", "sklearn", "pyarrow", "openpyxl", "polars"]))
from importlib.metadata import distribution
import mixedsmooth
assert mixedsmooth.__file__.startswith(sys.argv.pop(1))
sys.exit(distribution("mixedsmooth").entry_points["mixedsmooth"].load()())
"""


def test_the_wheel(tmp_path):
    def run(*arguments, **options):
        done = subprocess.run([sys.executable, *arguments], capture_output=True, **options)
        assert done.returncode == 0, done.stderr.decode()
        return done.stdout

    run("-m", "hatchling", "build", "--target", "wheel", "--directory", tmp_path, cwd=ROOT)
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        packed = {name for name in archive.namelist() if ".dist-info/" not in name}
    sources = {path.relative_to(ROOT).as_posix() for path in ROOT.glob("mixedsmooth/**/*.py")}
    assert packed == {*sources, "mixedsmooth/py.typed"}

    site = tmp_path / "site"
    run("-m", "pip", "install", "--no-deps", "--no-index", "--target", site, wheel)
    variables = {name: value for name, value in os.environ.items() if name != "MIXEDSMOOTH_BACKEND"}
    job = ["-c", JOB, site, "fit", CD4, FORMULA, "--json"]
    printed = json.loads(run(*job, cwd=tmp_path, env=variables | {"PYTHONPATH": str(site)}))
    assert printed["backend"] == "scipy"
    assert printed["params"] == pytest.approx(fit(FORMULA, CD4).params.to_dict())
