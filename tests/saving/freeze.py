"""Write the files of the present format, and what they say, for every later release to open.

Run it once for a new format: `./run python tests/saving/freeze.py`. It never replaces a file.
"""

import json
import sys
import warnings
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from saved_fits import fitted, loaded, new_rows
from saved_numbers import answers, gap

from mixedsmooth.saving import coordinates
from mixedsmooth.saving.archive import FORMAT

BOTH_WAYS = [
    *("no_curve", "codings", "dates", "varying", "random_curves", "shrunk", "tensor"),
    *("interaction", "thin_plate", "bins", "variance", "power", "unstructured", "qif", "ordinal"),
    *("zero", "matched", "sur", "bootstrap"),
]
WITH_ROWS = [
    *("more_codings", "lagged", "toeplitz", "spatial", "known_matrix", "nonparametric", "gee"),
    *("mismeasured", "trials", "negative_binomial", "negative_binomial_1", "gamma", "tweedie"),
    *("beta", "student_t", "hurdle", "dispersion", "separated_gee", "local", "sur_gee"),
    *("sur_logistic", "criterion", "linked"),
]
KEPT = ("table", "variance_components", "edf", "interval marginal", "predict link", "observations")


def is_kept(question):
    return question in (*KEPT, "random_effects") or question.startswith("whole")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    coordinates._FINE, coordinates._COARSE = 41, 40  # to keep a kernel's file small
    folder = Path(__file__).with_name(f"format_{FORMAT}")
    folder.mkdir(exist_ok=True)
    for name, rows in [
        *((n, True) for n in BOTH_WAYS + WITH_ROWS),
        *((n, False) for n in BOTH_WAYS),
    ]:
        path = folder / f"{name}-{'with' if rows else 'without'}-rows.fit"
        if path.exists():
            continue
        (fit := fitted(name)).save(path, rows=rows)
        first, said = (answers(f, new_rows(name), rows, is_kept) for f in (fit, loaded(name, path)))
        said = {
            question: answer for question, answer in said.items() if not isinstance(answer, str)
        }
        tolerance = 0.03 if (name, rows) == ("sur", False) else 1e-6
        assert all(gap(said[question], first[question]) < tolerance for question in said), name
        path.with_suffix(".json").write_text(
            json.dumps(said, separators=(",", ":")) + "\n", "utf-8"
        )
