"""The data on which races.py times the further smooths and covariances."""

import numpy as np
import pandas as pd
import scipy  # which loads scipy.signal only if it is used, and so not in a measured process


def _frame(rng, rows: int, size: int = 1) -> pd.DataFrame:
    """Return covariates in clusters of that size, and their linear part as `eta`."""
    data = pd.DataFrame(rng.random((rows, 4)), columns=[*"tuvw"])
    data["id"], data["visit"] = np.divmod(np.arange(rows), size)
    data = data.assign(visit=data["visit"] + 1, x1=rng.normal(size=rows), x2=rng.random(rows))
    return data.assign(eta=0.5 * data["x1"] - 0.3 * data["x2"])


def _independent(truth, deviation: float):
    def sample(rng, rows: int) -> pd.DataFrame:
        data = _frame(rng, rows)
        eta = data["eta"] + truth(data["t"], data["u"])
        return data.assign(eta=eta, y=rng.normal(eta, deviation))

    return sample


def _serial(size: int):
    def sample(rng, rows: int) -> pd.DataFrame:
        """A tenth of the visits are missed."""
        clusters = int(rows / size / 0.9) + 1
        data, shocks = _frame(rng, clusters * size, size), rng.normal(size=(clusters, size + 50))
        errors = scipy.signal.lfilter([1, 0.4], [1, -0.7, 0.15], shocks)[:, 50:].ravel()
        data = data.assign(eta=data["eta"] + data["t"], y=data["eta"] + data["t"] + errors)
        return data.iloc[np.sort(rng.choice(len(data), rows, replace=False))]

    return sample


def fields(rng, rows: int) -> pd.DataFrame:
    data = _frame(rng, rows, 40).eval("eta = eta + t")
    points = data[["t", "u"]].to_numpy().reshape(-1, 40, 2)
    distances = np.linalg.norm(points[:, :, None] - points[:, None], axis=3)
    roots = np.linalg.cholesky(np.exp(-distances / 0.3) + 0.3 * np.eye(40))
    return data.assign(y=data["eta"] + (roots @ rng.normal(size=(len(roots), 40, 1))).ravel())


def growing(rng, rows: int) -> pd.DataFrame:
    data = _frame(rng, rows, 10).eval("eta = 6 + eta + 10 * t")
    means = data["eta"] + rng.normal(0, 0.7, rows)[data["id"]]
    return data.assign(y=rng.normal(means, 0.2 * means**0.8))


SAMPLES = {
    "surface": _independent(lambda t, u: np.sin(7 * t) + u**2 + np.cos(5 * t) * np.cos(6 * u), 0.7),
    "doppler": _independent(
        lambda t, u: np.sqrt(t * (1 - t)) * np.sin(2.25 * np.pi / (t + 0.125)), 0.5
    ),
    "nulls": _independent(lambda t, u: np.sin(7 * t) + u**2, 0.7),
    "visits": _serial(10),
    "series": _serial(100),
    "fields": fields,
    "growing": growing,
}
