"""All that a fit says, as plain numbers and text, for comparing it with a loaded one."""

import warnings
from functools import cache

import numpy as np
import pandas as pd

import mixedsmooth as ms

REFUSED = "refused: "


def questions_without_rows(fit, new):
    """`new` is a frame of rows to predict. Its first column is the variable of means and slopes."""
    asked = {
        name: lambda name=name: getattr(fit, name)
        for name in [
            *("params", "bse", "pvalues", "smoothing", "variance_components", "edf", "edf_terms"),
            *("nobs", "n_clusters", "converged", "formula", "gcv", "cv", "llf"),
        ]
    }
    along = new.columns[0]
    at = {along: new[along].drop_duplicates().head(3).tolist()}
    contrasts = cache(lambda: fit.means(along, at=at, scale="link").contrast(along))
    asked |= {
        "summary": lambda: str(fit.summary()),
        "table": lambda: fit.table(0.9),
        "cov_params": fit.cov_params,
        "model covariance": lambda: fit.cov_params("model"),
        "anova": fit.anova,
        "anova of type 2": lambda: fit.anova(type=2),
        "variance_table": fit.variance_table,
        "test": lambda: fit.test(np.eye(len(fit.params))[-2:])[:3],
        "means": lambda: fit.means(along, at=at).table(),
        "marginal means": lambda: fit.means(along, at=at, scale="marginal").table(),
        "contrasts": lambda: contrasts().table(adjust="holm"),
        "joint test": lambda: contrasts().test()[:3],
        "slopes": lambda: fit.slopes(along).table(),
        "probabilities": lambda: fit.probabilities(new, scale="marginal"),
        "observations": lambda: fit.predict_interval(new, kind="observation"),
    }
    for scale in ("response", "link", "marginal"):
        asked[f"predict {scale}"] = lambda scale=scale: fit.predict(new, scale=scale)
        asked[f"interval {scale}"] = lambda scale=scale: fit.predict_interval(new, scale=scale)
    for part in fit._fit.model.family.parts:
        asked[f"part {part}"] = lambda part=part: fit.predict_interval(new, part=part)
    labels = [curve.label for curve in fit._fit.design.fixed.curves]
    for label in labels[:3]:
        asked[f"curve {label}"] = lambda label=label: fit.curve(label)[::9]
        asked[f"whole {label}"] = lambda label=label: fit.curve(label, centered=False)[::9]
        asked[f"test {label}"] = lambda label=label: fit.test(label)[:3]
    if labels:
        asked["derivative"] = lambda: fit.curve(labels[0], derivative=1)[::9]
        asked["smoothing error"] = lambda: fit.curve(labels[0], smoothing_error=True)[::9]
        asked["band"] = lambda: fit.curve(labels[0], band="simultaneous")[::9]
    if labels[1:]:
        asked["difference"] = lambda: fit.difference(*labels[:2])[::9]
    return asked


def questions_of_rows(fit, new):
    names = ["fittedvalues", "fittedvalues_conditional", "resid", "edf_conditional", "dropped"]
    asked = {name: lambda name=name: getattr(fit, name) for name in names}
    return asked | {
        "random_effects": lambda: pd.concat([pd.DataFrame(), *fit.random_effects.values()]),
        "leverage": fit.leverage,
        "hat_rows": lambda: fit.hat_rows([0, 5]),
        "own rows": fit.predict_interval,
        "conditional": lambda: fit.predict_interval(new, random_effects=True),
        "observed means": lambda: fit.means(average="observed").table(),
        "jackknife": lambda: fit.cov_params("jackknife"),
        "quantile_residuals": fit.quantile_residuals,
        "smoothing_criterion": fit.smoothing_criterion,
    }


def answers(fit, new, rows, is_wanted=lambda name: name != "band"):
    """Each answer is labels and numbers, or text. A refusal's text starts with `REFUSED`."""
    asked = questions_without_rows(fit, new) | (questions_of_rows(fit, new) if rows else {})
    asked = {name: question for name, question in asked.items() if is_wanted(name)}
    given = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ms.MixedSmoothWarning)
        for name, question in asked.items():
            try:
                given[name] = _plain(question())
            except ms.InputError as refusal:
                given[name] = REFUSED + str(refusal)
    return given


def _plain(value):
    if isinstance(value, str):
        return value
    if isinstance(value, pd.Index):
        return repr(value.tolist())
    labels = [
        [f"{label:.9g}" if isinstance(label, float) else str(label) for label in axis]
        for axis in getattr(value, "axes", [])
    ]
    return {"labels": labels, "numbers": np.asarray(value, dtype=float).tolist()}


def gap(actual, expected):
    """The largest difference of two answers, as a share of the largest number in its column."""
    if isinstance(actual, str) or isinstance(expected, str):
        return 0.0 if actual == expected else np.inf
    now, then = np.array(actual["numbers"]), np.array(expected["numbers"])
    if actual["labels"] != expected["labels"] or now.shape != then.shape:
        return np.inf
    is_finite = np.isfinite(then)
    if not np.array_equal(now[~is_finite], then[~is_finite], equal_nan=True):
        return np.inf
    now, then = np.atleast_1d(np.where(is_finite, now, 0), np.where(is_finite, then, 0))
    sizes = np.abs(then).max(axis=0, initial=0.0)
    sizes = np.maximum(sizes, 1e-6 * min(np.max(sizes, initial=0.0), 1.0) + 1e-300)
    return float(np.nan_to_num(np.max(np.abs(now - then) / sizes, initial=0.0), nan=np.inf))
