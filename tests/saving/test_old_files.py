"""The files that earlier releases wrote still open, and still say what they said.

They must never be written again. If one fails, the loader needs a migration.
"""

import json
import zipfile
from pathlib import Path

import pytest
from saved_fits import loaded, new_rows
from saved_numbers import answers, gap

from mixedsmooth.covariance import COVARIANCES
from mixedsmooth.engines.engine import ENGINES
from mixedsmooth.engines.estimate import ESTIMATES
from mixedsmooth.families import FAMILIES
from mixedsmooth.records import KINDS
from mixedsmooth.saving.archive import FORMAT

HERE = Path(__file__).parent
FILES = sorted(HERE.glob("format_*/*.fit"))


@pytest.mark.solver
@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_it_says_what_it_said(path):
    name, said = (
        path.stem.partition("-")[0],
        json.loads(path.with_suffix(".json").read_text("utf-8")),
    )
    now = answers(loaded(name, path), new_rows(name), True, said.__contains__)
    assert len(said) > 3
    assert [question for question in said if not gap(now[question], said[question]) < 1e-5] == []


def test_the_present_format_has_a_file_with_each_kind_of_record():
    texts = []
    for path in HERE.glob(f"format_{FORMAT}/*.fit"):
        with zipfile.ZipFile(path) as archive:
            texts.append(archive.read("fit.json").decode())
    registries = {"kind": KINDS, "engine": ENGINES, "estimate": ESTIMATES}
    registries |= {"family": FAMILIES, "name": COVARIANCES}
    names = [
        f'"{key}":"{name}"'
        for key, registry in registries.items()
        for name, kind in registry.items()
        if kind.__module__.startswith("mixedsmooth")
    ]
    assert [name for name in names if not any(name in text for text in texts)] == []
