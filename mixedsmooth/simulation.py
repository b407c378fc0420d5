"""Data drawn from the papers' simulation designs, and from the benchmark's cohort."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from mixedsmooth.arrays import Floats, Ints
from mixedsmooth.exceptions import InputError, enumerate_few
from mixedsmooth.options import require_choice, require_flag, require_number

_Term = tuple[float, Floats]  # a true slope, and its covariate


def simulate(
    design: str, n: int | None = None, *, seed: Any = None, **options: Any
) -> pd.DataFrame:
    """Draw clustered data from one of the papers' simulation designs, or from a cohort.

    Parameters
    ----------
    design : str
        "lin_wang_welsh_carroll", "chen_jin", "lin_carroll_2001", "lin_carroll_2006" or
        "cheng_honda_li" for that paper's design, or "cohort" for clusters of 4 to 16 rows at times
        that are all different.
    n : int, optional
        The number of clusters. The default is 50 for "lin_wang_welsh_carroll", 200 for "cohort"
        and 100 for the others.
    seed : int or numpy.random.Generator, optional
        Anything that `numpy.random.default_rng` takes. By default each call draws different data.
    **options : dict
        The design's own settings. Three designs have some:

        - "lin_wang_welsh_carroll" takes `curve`, from 1 (the default) to 4, and `correlation`:
          "exchangeable" (the default), "ar1" or "unstructured".
        - "cheng_honda_li" takes `rho`, the errors' correlation one unit of t apart (0.4 by
          default), and `diverging`, a pair (B, C) that makes C·n^(3/8) clusters B·n^(1/8) times as
          long. True is (1.5, 4).
        - "cohort" takes `model`: "intercept" (the default) has a random intercept, "slope" adds a
          random slope in t, and "ar1" adds serial correlation.

    Returns
    -------
    pandas.DataFrame
        The columns are `id`, `visit` (from zero), `t`, the covariates, `y`, and the true curve
        `theta`. "cheng_honda_li" also has `theta_z1` to `theta_z3`, the varying coefficients of
        `z1` to `z3`. `attrs["params"]` holds the true slopes and, where every cluster has the same
        one, `attrs["covariance"]` holds the errors' covariance.

    Raises
    ------
    InputError
        If there is no such design or option, or a value is out of range.

    References
    ----------
    Lin, Wang, Welsh and Carroll (2004), Biometrika. Chen and Jin (2006), JASA. Lin and Carroll
    (2001), JASA. Lin and Carroll (2006), JRSS B. Cheng, Honda and Li, "Efficient estimation in
    semivarying coefficient models for longitudinal/clustered data".

    Examples
    --------
    >>> import mixedsmooth as ms
    >>> data = ms.simulate("chen_jin", 40, seed=0)
    >>> list(data.columns)
    ['id', 'visit', 't', 'x1', 'x2', 'y', 'theta']
    >>> len(data), data.attrs["params"]
    (120, {'x1': 1.0, 'x2': 0.0})
    """
    require_choice("design", design, list(_DESIGNS))
    draw = _DESIGNS[design]
    known = list(inspect.signature(draw).parameters)[2:]
    for option in options.keys() - known:
        allowed = f"It takes {enumerate_few(known)}." if known else "It takes none."
        raise InputError(f"The design {design!r} has no option {option!r}. {allowed}")
    if n is not None:
        require_number("n", n, lambda n: 1 <= n < 1e9 and n % 1 == 0, "a count of clusters")
        options["n"] = int(n)
    try:
        rng = np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        wanted = "a whole number that is not negative"
        raise InputError(f"seed must be {wanted}, not {seed!r}.") from error
    return draw(rng, **options)


def _visits(ids: Ints) -> Ints:
    """Number each cluster's rows from zero, given sorted ids."""
    return np.arange(len(ids)) - np.searchsorted(ids, ids)


def _frame(ids: Ints, t: Floats, theta: Floats, errors: Floats, **slopes: _Term) -> pd.DataFrame:
    columns = {"id": ids, "visit": _visits(ids), "t": t.ravel()}
    columns |= {name: values.ravel() for name, (_, values) in slopes.items()}
    mean = theta.ravel() + sum(slope * columns[name] for name, (slope, _) in slopes.items())
    frame = pd.DataFrame({**columns, "y": mean + errors.ravel(), "theta": theta.ravel()})
    frame.attrs["params"] = {name: slope for name, (slope, _) in slopes.items()}
    return frame


def _balanced(
    rng: Generator, t: Floats, theta: Floats, covariance: Floats, **slopes: _Term
) -> pd.DataFrame:
    """Draw normal errors with one `covariance` for every cluster. Each row of t is a cluster."""
    errors = rng.standard_normal(t.shape) @ np.linalg.cholesky(covariance).T
    frame = _frame(np.repeat(np.arange(len(t)), t.shape[1]), t, theta, errors, **slopes)
    frame.attrs["covariance"] = covariance.tolist()
    return frame


def _exchangeable(rho: float) -> Floats:
    return rho + (1 - rho) * np.eye(3)


def _autoregressive(rho: float) -> Floats:
    return rho ** np.abs(np.subtract.outer(np.arange(3), np.arange(3)))


def _serial(rng: Generator, ids: Ints, t: Floats, rho: float) -> Floats:
    """Draw errors of unit variance and correlation rho^|t - s|, for rows sorted by id and t."""
    errors, visit = rng.standard_normal(len(t)), _visits(ids)
    for number in range(1, visit.max() + 1):
        now = np.flatnonzero(visit == number)
        carried = rho ** (t[now] - t[now - 1])
        errors[now] = carried * errors[now - 1] + np.sqrt(1 - carried**2) * errors[now]
    return errors


def _lin_wang_welsh_carroll(
    rng: Generator, n: int = 50, curve: int = 1, correlation: str = "exchangeable"
) -> pd.DataFrame:
    covariances = {
        "exchangeable": _exchangeable(0.6),
        "ar1": _autoregressive(0.6),
        "unstructured": np.array([[1, 0.8, 0.5], [0.8, 1, 0.8], [0.5, 0.8, 1]]),
    }
    require_choice("correlation", correlation, list(covariances))
    require_number("curve", curve, lambda number: number in (1, 2, 3, 4), "1, 2, 3 or 4")
    t = rng.uniform(-2, 2, (n, 3))
    z, shift = (t + 2) / 4, 2 ** (-3 / 5 if curve == 2 else -7 / 5)
    theta = np.sqrt(z * (1 - z)) * np.sin(2 * np.pi * (1 + shift) / (z + shift))
    if curve == 1:
        theta = np.sin(2 * t)
    elif curve == 4:
        theta = np.sin(8 * z - 4) + 2 * np.exp(-256 * (z - 0.5) ** 2)
    return _balanced(rng, t, theta, covariances[correlation])


def _chen_jin(rng: Generator, n: int = 100) -> pd.DataFrame:
    t = rng.uniform(0, 1, (n, 3))
    # The paper prints a deviation of j/2 at visit j, but its table was made with j.
    x1, x2 = t + rng.normal(0, [1, 2, 3], (n, 3)), rng.integers(0, 2, (n, 3))
    deviations = np.array([0.3, 0.5, 0.4])
    covariance = _exchangeable(0.6) * np.outer(deviations, deviations)
    return _balanced(rng, t, np.sin(2 * t) + np.cos(t), covariance, x1=(1.0, x1), x2=(0.0, x2))


def _lin_carroll_2001(rng: Generator, n: int = 100) -> pd.DataFrame:
    x1, t = rng.uniform(-1, 1, (n, 1)) + rng.uniform(-1, 1, (2, n, 3))
    x2 = np.repeat(np.arange(n) % 2, 3)
    return _balanced(rng, t, np.sin(2 * t), _exchangeable(0.5), x1=(1.0, x1), x2=(1.0, x2))


def _lin_carroll_2006(rng: Generator, n: int = 100) -> pd.DataFrame:
    """Draw families of two members, each with one t and three visits."""
    t = np.repeat(rng.uniform(0, 1, (n, 2)), 3, axis=1)
    x1, x2 = rng.uniform(0, 1, (2, n, 6)) - t
    covariance = np.kron(np.eye(2), _autoregressive(0.6) - 0.2) + 0.2
    frame = _balanced(rng, t, np.sin(8 * t - 2), covariance, x1=(1.0, x1), x2=(1.0, x2))
    frame.insert(1, "member", frame["visit"] // 3)
    return frame


def _cheng_honda_li(
    rng: Generator, n: int = 100, rho: float = 0.4, diverging: bool | tuple[float, float] = False
) -> pd.DataFrame:
    """Draw a varying intercept, `theta`, and varying coefficients, `theta_z1` to `theta_z3`."""
    require_number("rho", rho, lambda value: 0 <= value < 1, "at least 0 and below 1")
    if not isinstance(diverging, tuple) or len(diverging) != 2:
        require_flag("diverging, unless it is a pair (B, C),", diverging)
        diverging = (1.5, 4) if diverging else (1, 0)
    length, share = diverging
    require_number("B in diverging", length, lambda value: 1 <= value <= 100, "from 1 to 100")
    require_number("C in diverging", share, lambda value: 0 <= value < np.inf, "at least 0")
    sizes = 6 + rng.binomial(6, 0.65, n)
    is_long = np.arange(n) < int(share * n ** (3 / 8))
    sizes = np.where(is_long, np.rint(length * n ** (1 / 8) * sizes).astype(int), sizes)
    ids = np.repeat(np.arange(n), sizes)
    visit = _visits(ids)
    t = np.where(is_long[ids], visit / (sizes[ids] - 1), (visit + rng.uniform(0, 1, len(ids))) / 12)
    x, z = rng.standard_normal((4, len(t))), rng.standard_normal((3, len(t)))
    bumps = np.exp(-((3 * t - 1) ** 2)) + np.exp(-((4 * t - 3) ** 2))
    varying = np.array([5 * (1 - t) ** 2, 3.5 * bumps - 1.5, 3.5 * np.sqrt(t)])
    rest = np.sum(varying * z, axis=0) + np.sqrt(4.95) * _serial(rng, ids, t, rho)
    slopes = {f"x{k + 1}": (slope, x[k]) for k, slope in enumerate([5.0, 5.0, -5.0, -5.0])}
    frame = _frame(ids, t, 3.5 * np.sin(2 * np.pi * t), rest, **slopes)
    for k in range(3):
        frame[f"z{k + 1}"], frame[f"theta_z{k + 1}"] = z[k], varying[k]
    return frame


def _cohort(rng: Generator, n: int = 200, model: str = "intercept") -> pd.DataFrame:
    """Draw clusters of 4 to 16 rows, at times that are all different."""
    require_choice("model", model, ["intercept", "slope", "ar1"])
    ids = np.repeat(np.arange(n), rng.integers(4, 17, n))
    t = rng.uniform(0, 10, len(ids))
    t = t[np.lexsort((t, ids))]
    x1, x2 = rng.standard_normal(len(t)), rng.standard_normal(n)[ids]
    errors = rng.normal(0, 0.8, n)[ids] + 0.7 * _serial(rng, ids, t, 0.6 if model == "ar1" else 0)
    if model == "slope":
        errors += rng.normal(0, 0.1, n)[ids] * t
    theta = np.sin(t) + 2 * np.exp(-((t - 6) ** 2))
    return _frame(ids, t, theta, errors, x1=(0.5, x1), x2=(-0.3, x2))


_DESIGNS: dict[str, Callable[..., pd.DataFrame]] = {
    "lin_wang_welsh_carroll": _lin_wang_welsh_carroll,
    "chen_jin": _chen_jin,
    "lin_carroll_2001": _lin_carroll_2001,
    "lin_carroll_2006": _lin_carroll_2006,
    "cheng_honda_li": _cheng_honda_li,
    "cohort": _cohort,
}
