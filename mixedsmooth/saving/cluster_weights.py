"""What a sandwich's degrees of freedom need of each cluster, in a fit saved without its rows.

Those of a new contrast are a quartic in it, which no matrix of the coefficients can hold. So each
cluster's `ScoreWeights` are kept. They come from the design and the covariance, and not from the
residuals. A cluster's rows are mixed by a rotation, and the clusters lose their order.
"""

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Bools, Floats, as_dense, chunks
from mixedsmooth.data.groups import Groups
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.exceptions import require_room
from mixedsmooth.inference.bell_mccaffrey import BellMcCaffrey, ScoreWeights
from mixedsmooth.records import Record
from mixedsmooth.saving.coordinates import Estimates

# Past so many entries a sample of the clusters is kept. It has every cluster with 1/200 of some
# estimate's variance, so only df in the hundreds have a sampling error.
_EXACT_UP_TO, _SAMPLED, _FEWEST_CLUSTERS, _FEWEST_FOR_ESTIMATE = 2**21, 2**18, 500, 200
_MOST_ABSORBED, _DIRECTIONS = 2**24, 100


def cluster_weights(fit: Estimate, reference: BellMcCaffrey, estimates: Estimates) -> Record:
    """Return the fields of those estimates' `ScoreWeights`, with any rows of `absorbed`."""
    rows, on_residuals, _ = estimates

    def scores_of(part: slice) -> ScoreWeights:
        of_part = None if on_residuals is None else on_residuals[:, part]
        return reference.score_weights(rows[part], of_part)

    first = scores_of(slice(1))
    parts = [*chunks(len(rows), len(first.weights))]
    is_drawn, copies = _drawn(fit, first, len(rows), map(scores_of, parts))
    kept = is_drawn[first.clusters.codes]
    require_room(4 * kept.sum() * len(rows), "The clusters' weights", "Fit with df='asymptotic'.")
    both = np.empty((2, kept.sum(), len(rows)))
    for part in parts:
        scores = scores_of(part)
        both[:, :, part] = scores.weights[kept], scores.weighted[kept]
    design, absorbed = _design_and_absorbed(fit, first, kept)
    clusters = Groups(np.unique(first.clusters.codes[kept], return_inverse=True)[1])
    arrays = {"weights": both[0], "weighted": both[1], "design": design, "absorbed": absorbed}
    return _disguised(arrays, clusters, copies[is_drawn])


def _drawn(
    fit: Estimate, scores: ScoreWeights, width: int, of_all: Iterable[ScoreWeights]
) -> tuple[Bools, Floats]:
    """Mark the clusters to keep, and say for how many each stands. Dask has drawn its own."""
    sizes = np.minimum(scores.clusters.sizes, width)
    wanted = max(_SAMPLED / width / sizes.mean(), _FEWEST_CLUSTERS)
    is_small = sizes.sum() * width <= _EXACT_UP_TO or wanted >= len(sizes)
    if is_small or fit.model.backend.score_weights is not None:
        return np.ones(len(sizes), dtype=bool), scores.copies
    leverages = np.bincount(scores.clusters.codes, np.abs(fit.map.leverage(random_effects=False)))
    chances = wanted * leverages / leverages.sum()
    for some in of_all:
        chances = np.maximum(chances, _FEWEST_FOR_ESTIMATE * _largest_shares(some))
    chances = np.clip(chances, 1e-12, 1.0)
    return np.random.default_rng(0).random(len(sizes)) < chances, 1 / chances


def _largest_shares(scores: ScoreWeights) -> Floats:
    """Return each cluster's largest share of the variance of any of some estimates."""
    variances = np.abs(scores.clusters.indicator() @ (scores.weights * scores.weighted))
    return np.max(variances / np.maximum(variances.sum(axis=0), np.finfo(float).tiny), axis=1)


def _design_and_absorbed(fit: Estimate, scores: ScoreWeights, kept: Bools) -> tuple[Floats, Floats]:
    """Return two matrices for the rows `kept`, of which only the product with each other is used.

    Least squares needs no second one. A kernel has a column for each node, and most of those add
    nothing to the product.
    """
    design, (count, size) = sparse.csr_array(scores.design)[kept], scores.design.shape
    if fit.map.is_symmetric:
        return design.toarray(), np.empty((design.shape[0], 0))
    columns = size if count * size <= _MOST_ABSORBED else fit.design.n_fixed
    absorbed, design = fit.map.absorbed_by_row(columns)[kept], design[:, :columns]
    most = fit.design.n_fixed + _DIRECTIONS
    if columns <= most or not any(map(fit.is_kernel, fit.design.fixed.curves)):
        return design.toarray(), absorbed
    directions = np.random.default_rng(0).standard_normal((columns, most))
    for _ in range(2):  # which turn them into the leading ones
        directions = np.linalg.qr(absorbed.T @ (absorbed @ directions)).Q
    return as_dense(design @ directions), absorbed @ directions


def _disguised(arrays: dict[str, Floats], clusters: Groups, copies: Floats) -> Record:
    """Rotate each cluster's rows, which keeps their products with the weights, and sort them."""
    blocks: dict[str, list[Floats]] = {name: [] for name in arrays}
    sizes, places = [], []
    for rows in clusters.batches(most_rows=2**12):
        rotations = np.linalg.qr(arrays["weights"][rows]).Q.swapaxes(1, 2)
        order = np.argsort(np.abs(arrays["weights"][rows]).sum(axis=(1, 2)), kind="stable")
        for name, array in arrays.items():
            rotated = (rotations @ array[rows])[order]
            blocks[name].append(rotated.reshape(len(rows) * rotated.shape[1], array.shape[1]))
        sizes += [rotations.shape[1]] * len(rows)
        places.append(clusters.codes[rows[order, 0]])
    # Seven digits of a degree of freedom move no interval in its first eight.
    precision = np.float32 if arrays["weights"].size > _SAMPLED / 2 else np.float64
    stacked = {name: np.vstack(parts).astype(precision) for name, parts in blocks.items()}
    return stacked | {"sizes": np.array(sizes), "copies": copies[np.concatenate(places)]}


def score_weights_of(record: Record) -> ScoreWeights:
    """Return the `ScoreWeights` of a record of `cluster_weights`."""
    clusters = Groups(np.repeat(np.arange(len(record["sizes"])), record["sizes"]))
    weights, weighted, design = (
        record[name].astype(float) for name in ("weights", "weighted", "design")
    )
    return ScoreWeights(weights, weighted, sparse.csr_array(design), clusters, record["copies"])
