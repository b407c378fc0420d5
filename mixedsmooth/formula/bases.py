"""The functions that learn from the rows fitted: `scale`, `poly`, `bs`, `ns` and their like."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from scipy.interpolate import BSpline

from mixedsmooth.arrays import Floats
from mixedsmooth.exceptions import InputError, require_room

_MOST_COLUMNS = 1_000


def natural_spline(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    intercept: bool = False,
    boundary_knots: Any = None,
    *,
    _state: dict[str, Any],
) -> pd.DataFrame:
    """Return the basis of natural cubic splines that R's `ns` gives, so the coefficients agree.

    It is the B-splines' combinations that have no curvature at the two boundary knots, and it is
    straight beyond those.
    """
    x = np.asarray(x, dtype=float)
    if not _state:
        low, high = (x.min(), x.max()) if boundary_knots is None else sorted(boundary_knots)
        if knots is None:
            count = (1 + intercept if df is None else df) - 1 - intercept
            if count < 0 or count % 1:
                raise ValueError(f"df must be a whole number from {1 + intercept}")
            shares = np.linspace(0, 1, int(count) + 2)[1:-1]
            knots = np.quantile(x[(low <= x) & (x <= high)], shares)
        elif df is not None:
            raise ValueError("give df or knots, and not both")
        inner = np.sort(np.atleast_1d(knots))
        if not (low < high and np.all((low < inner) & (inner < high))):
            raise ValueError("the knots must lie between the ends. Lower df, or give other knots")
        _state["knots"] = np.concatenate([[low] * 4, inner, [high] * 4])
    knots = _state["knots"]
    ends, splines = knots[[0, -1]], np.eye(len(knots) - 4)[:, 1 - intercept :]
    curvature = BSpline(knots, splines, 3)(ends, nu=2)
    natural = BSpline(knots, splines @ _orthogonal_to(curvature.T), 3)
    inside = x.clip(*ends)
    columns = natural(inside) + (x - inside)[:, None] * natural(inside, nu=1)
    return pd.DataFrame(columns, columns=range(1, columns.shape[1] + 1))


def _orthogonal_to(columns: Floats) -> Floats:
    return np.linalg.qr(columns, mode="complete").Q[:, columns.shape[1] :]


LEARNING: dict[str, Callable[..., Any]] = {
    name: TRANSFORMS[name] for name in ("center", "scale", "standardize", "poly", "bs", "cr", "cc")
}
LEARNING |= {"cs": LEARNING["cr"], "ns": natural_spline}
_SIZES = {"poly": ["degree"], "bs": ["df", "knots", "degree"]}
_SIZES |= dict.fromkeys(("cr", "cc", "cs", "ns"), _SIZES["bs"][:2])


def require_small(name: str, rows: int, arguments: list[Any], options: dict[str, Any]) -> None:
    """Refuse a basis with too many columns, before it is made. `arguments` follow the variable."""
    given = dict(zip(_SIZES.get(name, ()), arguments, strict=False)) | options
    sizes = {key: given[key] for key in _SIZES.get(name, ()) if given.get(key) is not None}
    if np.ndim(sizes.get("degree", 1)):
        raise InputError(f"{name}() takes one column. For two, write {name}(x, 2) * {name}(z, 2).")
    count = max(
        (np.size(size) if key == "knots" else size for key, size in sizes.items()), default=1
    )
    advice = "Use fewer, or s(), which takes as many as the curve needs."
    if count > _MOST_COLUMNS:
        raise InputError(
            f"{name}() would have {count:,.0f} columns; the limit is {_MOST_COLUMNS:,}. {advice}"
        )
    require_room(rows * count, f"The {count:,.0f} columns of {name}()", advice)
