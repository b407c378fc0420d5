"""What a sandwich's degrees of freedom need of the rows, kept for when the workers have gone.

Small data are kept whole. Of large data a sample of the clusters is kept, each with a chance in
proportion to its leverage. A level with few clusters then has them all, and the other estimates
have degrees of freedom so many that their error hardly matters.
"""

from itertools import pairwise

import numpy as np
from scipy import sparse

from mixedsmooth.arrays import Floats, chunks
from mixedsmooth.data.groups import Groups
from mixedsmooth.engines.estimate import Estimate
from mixedsmooth.inference.bell_mccaffrey import ScoreWeights
from mixedsmooth.solver.penalised_map import PenalisedMap
from mixedsmooth.solver.sandwiches import SANDWICHES

_USUAL_ENTRIES, _MOST_ENTRIES, _FEWEST_CLUSTERS = 2**21, 2**24, 300
AMPLE_RATE = 20


def sampling_rate(fit: Estimate) -> float:
    """Return how many clusters to draw for each effective degree of freedom."""
    tally, size, edf = fit.model.tally, fit.design.size, fit.map.edf
    entries = size * min(tally.rows / tally.clusters, size)  # of one cluster
    ample = min(AMPLE_RATE * edf, _MOST_ENTRIES / entries)
    wanted = max(_USUAL_ENTRIES / entries, ample, _FEWEST_CLUSTERS)
    return np.inf if wanted >= tally.clusters else wanted / edf


def score_sample(fit: Estimate, kind: str, rate: float) -> ScoreWeights:
    """Return the `ScoreWeights` of all the coefficients, for that kind of sandwich."""
    weights, weighted, designs, copies = zip(*fit.map.sum(_sampled, kind, rate), strict=True)
    clusters = Groups(np.repeat(np.arange(len(copies)), [*map(len, weights)]))
    design = sparse.csr_array(np.vstack(designs))
    return ScoreWeights(np.vstack(weights), np.vstack(weighted), design, clusters, np.array(copies))


def _sampled(
    fit: PenalisedMap, kind: str, rate: float
) -> list[tuple[Floats, Floats, Floats, float]]:
    """List the fields of `ScoreWeights` for each cluster drawn, in a list so that they add up."""
    clusters, (count, size) = fit.marginal.clusters, fit.design.shape
    leverages = np.bincount(clusters.codes, fit.leverage(random_effects=False))
    chances = np.minimum(rate * np.maximum(leverages, 1e-12), 1.0)
    is_drawn = np.random.default_rng(count).random(len(chances)) < chances
    rows, starts = clusters.ordered(is_drawn[clusters.codes])
    if not len(rows):
        return []
    sandwich, both = SANDWICHES[kind](fit), np.empty((2, len(rows), size))
    for part in chunks(size, count):
        picks = np.eye(size, part.stop - part.start, k=-part.start)
        weights = sandwich.on_residuals(fit.weights(picks))
        both[:, :, part] = weights[rows], fit.covariance.times(weights)[rows]
    sampled, design = [], fit.design[rows].toarray()
    for start, stop in pairwise(np.unique(starts)):
        arrays = *both[:, start:stop], design[start:stop]
        if stop - start > size:  # only their products with the weights are ever taken
            basis = np.linalg.qr(arrays[0]).Q
            arrays = tuple(basis.T @ part for part in arrays)
        sampled.append((arrays[0], arrays[1], arrays[2], 1 / chances[clusters.codes[rows[start]]]))
    return sampled
