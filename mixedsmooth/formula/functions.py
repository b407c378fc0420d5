"""The names that an expression can use, and how each function treats the rows."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from scipy import special


def _log(x: Any, base: float | None = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    """Choose in each row. NumPy alone would turn a missing value beside a label into "nan"."""
    sides = [np.asarray(side) for side in (yes, no)]
    is_text = any(side.dtype.kind in "OUST" for side in sides)
    return np.where(test, *(side.astype(object) if is_text else side for side in sides))


def _extreme(keeping: Any, skipping: Any, *values: Any, na_rm: bool = False) -> Any:
    return reduce(skipping if na_rm else keeping, values)


def _combine(*values: Any) -> list[Any]:
    return [each for value in values for each in (value if np.ndim(value) else [value])]


# Each gives a row's value from that row alone.
ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("log10", "log2", "log1p", "exp", "exp2", "expm1")},
    **{name: getattr(np, name) for name in ("sqrt", "abs", "sign", "floor", "trunc")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "sinh", "tanh")},
    "log": _log,
    "round": lambda x, digits=0: np.round(x, digits),
    "exp10": partial(np.power, 10.0),  # formulaic's raises x to the tenth power
    "ceiling": np.ceil,
    "qlogis": special.logit,
    "plogis": special.expit,
    "qnorm": special.ndtri,
    "pnorm": special.ndtr,
    "ifelse": _ifelse,
    "is_na": pd.isna,
    "pmin": partial(_extreme, np.minimum, np.fmin),
    "pmax": partial(_extreme, np.maximum, np.fmax),
}
CONSTANTS = {"TRUE": True, "FALSE": False, "NA": np.nan, "Inf": np.inf, "pi": np.pi}
_FROM_FORMULAIC = ("np", "contr", "lag", "I", "Treatment", "Poly", "Sum", "Helmert", "Diff")
NAMESPACE: dict[str, Any] = {name: TRANSFORMS[name] for name in _FROM_FORMULAIC}
NAMESPACE |= ELEMENTWISE | CONSTANTS | {"c": _combine}

# The rest are the last words of calls, whether those are functions or a column's methods.
# These reach along the rows, so a row that the fit drops still counts among the neighbours.
ALONG_ROWS = {"shift", "lag", "roll", "diff", "pct_change", "rolling", "expanding", "ewm"}
ALONG_ROWS |= {"cumsum", "cumprod", "cummax", "cummin", "ffill", "bfill", "interpolate"}
OF_OTHER_ROWS = ALONG_ROWS | {"groupby"}
# These fill a missing value, or ask about one.
FILLING = {"fillna", "combine_first", "replace", "nan_to_num"}
FILLING |= {"isna", "notna", "isnull", "notnull", "is_na", "isnan", "isfinite"}
# These can have a value in a row where some of their arguments have none: by a condition, or not.
CHOOSING = {"where", "ifelse", "select", "mask"}
SKIPPING = {"pmin", "pmax", "fmin", "fmax", "fill_value"}
SKIPPING |= {name for name in dir(np) if name.startswith("nan")}


def factor(
    x: pd.Series, levels: Sequence[Any] | None = None, labels: Sequence[Any] | None = None
) -> tuple[pd.Series, dict[str, Any]]:
    """Return the values and the coding of R's `factor`."""
    if labels is None:
        return x, {} if levels is None else {"levels": levels, "drops_unused": True}
    if levels is None or len(levels) != len(labels):
        raise ValueError("labels needs levels=, with one for each label")
    new_names = dict(zip(levels, labels, strict=True))
    coding = {"levels": list(dict.fromkeys(labels)), "drops_unused": True}
    return x.astype(object).map(lambda level: new_names.get(level, level)), coding


def _contrasted(
    x: pd.Series, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True
) -> tuple[pd.Series, dict[str, Any]]:
    return x, {"contrasts": contrasts, "levels": levels, "spans_intercept": spans_intercept}


def _relevel(x: pd.Series, ref: Any) -> tuple[pd.Series, dict[str, Any]]:
    return x, {"first": ref}


def _hashed(
    x: pd.Series, levels: int, contrasts: Any = None, *, spans_intercept: bool = False
) -> tuple[pd.Series, dict[str, Any]]:
    codes = pd.Series(np.asarray(TRANSFORMS["hashed"](x, levels)), x.index)
    return _contrasted(codes, contrasts, levels=range(levels), spans_intercept=spans_intercept)


# Each makes a factor, and returns its values with the options of its coding.
FACTORS: dict[str, Callable[..., tuple[pd.Series, dict[str, Any]]]] = {
    "C": _contrasted,
    "factor": factor,
    "relevel": _relevel,
    "hashed": _hashed,
}
ORDERING = {"drops_unused", "first"}  # the options by which factor() and relevel() order the levels
