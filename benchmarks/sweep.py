"""Fit models drawn at random, and hold each to the truth and to mgcv and lme4.

Each model is fitted on default options, and again on each basis that a peer shares:

- mgcv has natural cubic splines on the same ten knots, by REML. It judges our lambdas by its own
  criterion, beside its own optimum.
- lme4 has cubic polynomials in the place of the curves, by ML and Laplace's approximation. It
  judges our variances by its own deviance, for the canonical links.
"""

import argparse
import json
import shutil
import subprocess
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
from random_models import TERMS, Case, draw, draw_wider, outcome

import mixedsmooth as ms

HERE = Path(__file__).resolve().parent
KNOTS, MOST_LEVELS = 10, 60  # mgcv takes random effects as dense columns
MARGIN = 0.02  # in -2 log likelihood, for the peers' own tolerances


def for_mgcv(case: Case) -> dict | None:
    """Return our fit on mgcv's basis as a job for sweep.R, if mgcv has the model."""
    levels = case.data["id"].nunique()
    has_effects = case.structure == "intercept" and case.family == "gaussian"
    if case.structure != "none" and not (has_effects and levels <= MOST_LEVELS):
        return None
    knots = {t: np.quantile(case.data[t], np.linspace(0, 1, KNOTS)).tolist() for t in case.curves}
    job = {"peer": "mgcv", "knots": knots, "has_effects": has_effects}
    fit = _converged(case, [f"s({t}, knots={knots[t]})" for t in case.curves], select="reml")
    if fit is None:
        return job
    variances = fit.variance_components
    scale = variances.get("scale", 1.0)
    weights = [fit.n_clusters * scale * lam for lam in fit.smoothing.values]
    if has_effects:
        weights.append(scale / max(variances.filter(like="var(").iloc[0], 1e-300))
    return job | {"weights": np.minimum(weights, 1e300).tolist()}


def for_lme4(case: Case) -> dict | None:
    """Return our fit on lme4's basis as a job for sweep.R, if lme4 has the same criterion."""
    is_canonical = case.family in ("gaussian", "poisson") or case.link == "logit"
    if case.structure not in TERMS or not is_canonical:
        return None
    terms = []
    for t in case.curves:
        ranks = 2 * case.data[t].rank(pct=True) - 1
        for power in (1, 2, 3):
            case.data[f"{t}_{power}"] = ranks**power
            terms.append(f"{t}_{power}")
    options = {} if case.family == "gaussian" else {"quadrature": 1}
    job, fit = (
        {"peer": "lme4", "formula": case.formula(terms)},
        _converged(case, terms, select="ml", **options),
    )
    return job if fit is None else job | {"deviance": -2 * fit.llf}


def _converged(case: Case, terms: list[str], **options: object) -> ms.Result | None:
    try:
        fit = case.fit(terms, **options)
    except ms.InputError:
        return None
    return fit if fit.converged else None


def compare(cases: list[Case]) -> Counter:
    """Run the peers, print each model on which they do better, and count the verdicts."""
    jobs, verdicts = [], Counter()
    with tempfile.TemporaryDirectory() as folder:
        for case in cases:
            for job in filter(None, (for_mgcv(case), for_lme4(case))):
                case.data.to_csv(path := f"{folder}/{case.seed}.csv", index=False)
                shared = {"case": str(case), "family": case.family, "link": case.link, "path": path}
                jobs.append(job | shared)
        text = subprocess.check_output(
            ["Rscript", HERE / "sweep.R"], input=json.dumps(jobs), text=True
        )
    for job, peer in zip(jobs, json.loads(text), strict=True):
        has_ours = "weights" in job or "deviance" in job
        if not peer["converged"]:
            verdict = "only ours converged" if has_ours else "neither converged"
        elif not has_ours:
            verdict = "the peer's estimates ran off" if peer["has_run_off"] else "ONLY THE PEER"
        elif abs(peer["excess"]) <= MARGIN:
            verdict = "the same criterion"
        else:
            verdict = "ours is better" if peer["excess"] < 0 else "OURS IS WORSE"
        if verdict.isupper():
            print(f"{job['case']}: against {job['peer']}, {verdict.lower()}: {peer}")
        verdicts[f"{job['peer']}: {verdict.lower()}"] += 1
    return verdicts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first model's number")
    parser.add_argument("--count", type=int, default=500)
    parser.add_argument("--only", choices=["truth", "peers"])
    parser.add_argument(
        "--wider", action="store_true", help="the other families, against the truth"
    )
    options = parser.parse_args()
    options.only = "truth" if options.wider else options.only
    seeds = range(options.first, options.first + options.count)
    cases = [*map(draw_wider if options.wider else draw, seeds)]
    counts, seconds = Counter(), []
    for case in cases if options.only != "peers" else ():
        found = outcome(case)
        counts[found["end"]] += 1
        seconds.append(found["seconds"])
        if found["end"] != "sensible" or found["seconds"] > 10:
            print(
                f"{case}: {found['end']} in {seconds[-1]:.1f} s: {found['message'][:110]}",
                flush=True,
            )
    if seconds:
        print(f"Seconds: median {np.median(seconds):.2f}, longest {max(seconds):.1f}")
    if options.only != "truth" and shutil.which("Rscript"):
        counts += compare(cases)
    elif options.only != "truth":
        print("R is not installed, so there is no comparison with mgcv and lme4.")
    for verdict, count in sorted(counts.items()):
        print(f"{count:5} {verdict}")


if __name__ == "__main__":
    main()
