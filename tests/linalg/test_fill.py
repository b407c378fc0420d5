"""The size of a factor, as it is estimated before the factor is made."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import splu

from mixedsmooth.linalg.fill import factor_entries


def test_it_is_near_the_count_of_a_real_factor():
    first, second = np.random.default_rng(0).integers(1_500, size=(2, 6_000))
    links = sparse.coo_array((np.ones(6_000), (first, 1_500 + second)), (3_000, 3_000))
    matrix = (links + links.T + 100 * sparse.eye_array(3_000)).tocsc()
    real = splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).L.nnz
    assert factor_entries([first, second], [1, 1]) == pytest.approx(real, rel=0.3)
    assert factor_entries([first, second], [1, 2]) == pytest.approx(4 * real, rel=0.3)


def test_levels_that_cross_only_their_neighbours_stay_sparse():
    rng = np.random.default_rng(0)
    first = np.repeat(np.arange(60_000), 3)
    second = rng.permutation(30_010)[first // 2 + rng.integers(10, size=len(first))]
    assert factor_entries([first, second], [1, 1]) < 10 * len(first)
