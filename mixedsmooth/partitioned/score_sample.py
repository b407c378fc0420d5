"""What a sandwich's degrees of freedom need of the rows, kept for when the workers have gone.

Small data are kept whole. Of large data a sample of the clusters is kept, each with a chance in
proportion to its leverage. The degrees of freedom are then in the hundreds, and hardly matter.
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

_MOST_ENTRIES, _FEWEST_CLUSTERS = 2**21, 300


def score_sample(fit: Estimate, kind: str) -> ScoreWeights:
    """Return the `ScoreWeights` of all the coefficients, for that kind of sandwich."""
    tally, size = fit.model.tally, fit.design.size
    wanted = max(_MOST_ENTRIES / size / min(tally.rows / tally.clusters, size), _FEWEST_CLUSTERS)
    rate = np.inf if wanted >= tally.clusters else wanted / fit.map.edf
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
