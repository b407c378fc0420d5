"""The order that adds no entries to a factor, and the count of a factor's entries."""

import numpy as np
import pytest
from scipy import sparse

from mixedsmooth.linalg.ordering import count_entries, without_fill
from mixedsmooth.linalg.pattern import Pattern


def entries_by_elimination(links, order):
    links = links[np.ix_(order, order)]
    for column in range(len(links)):
        later = column + np.flatnonzero(links[column, column:])
        links[np.ix_(later, later)] = True
    return np.tril(links).sum()


def pattern_of(links):
    return Pattern.covering(len(links), sparse.csr_array(1.0 * links))


@pytest.mark.parametrize("seed", range(3))
def test_overlapping_intervals_have_an_order_with_no_fill(seed):
    rng = np.random.default_rng(seed)
    low = rng.uniform(0, 1, 120)
    high = low + 0.01 * rng.lognormal(0, 1.5, 120)
    links = (low[:, None] <= high) & (low <= high[:, None])
    assert entries_by_elimination(links, without_fill(pattern_of(links))) == np.tril(links).sum()


def test_a_random_pattern_has_none_and_its_fill_is_counted():
    rng = np.random.default_rng(0)
    links = rng.random((80, 80)) < 0.03
    links, order = links | links.T | np.eye(80, dtype=bool), rng.permutation(80)
    assert without_fill(pattern_of(links)) is None
    expected = entries_by_elimination(links, order)
    assert count_entries(pattern_of(links), order, 10**6) == expected
    assert 300 < count_entries(pattern_of(links), order, 300) < expected
