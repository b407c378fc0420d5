"""Each ordinary term's effects under sum-to-zero coding, whatever coding the formula gave it.

A block of columns is a product of factors' codings and of numeric columns. Each factor's coding
splits into its mean over the levels, and each level's difference from the first. An effect takes
the differences of some factors, and the means of all the others.
"""

from functools import reduce
from itertools import compress, product
from typing import NamedTuple

import numpy as np

from mixedsmooth.arrays import Floats
from mixedsmooth.model.codings import Coding
from mixedsmooth.model.parts import JoinedTerms


class _Effect(NamedTuple):
    """The factors whose levels an effect compares, and the numbers in which it is a slope."""

    factors: frozenset[str]
    numbers: frozenset[str]


def effects_by_term(terms: JoinedTerms) -> dict[str, Floats]:
    """Return, for each term, the rows that take the ordinary coefficients to its effects."""
    blocks, count = terms.blocks(), len(terms.names)
    effects: dict[_Effect, Floats] = {}
    owned: dict[str, list[_Effect]] = {term: [] for term in terms.slices}
    for term, columns, codings in blocks:
        names = sorted(codings)
        numbers = frozenset(name for name in names if codings[name].is_number)
        # The first operand's columns change fastest. Sorting them gives every block one order.
        shape = [coding.matrix.shape[1] for coding in codings.values()]
        places = np.reshape(columns, shape, order="F").transpose([*map([*codings].index, names)])
        factors = [name for name in names if name not in numbers]
        for choice in product([False, True], repeat=len(factors)):
            compared = frozenset(compress(factors, choice))
            parts = [_part(codings[name], name in compared) for name in names]
            matrix, effect = reduce(np.kron, [np.ones((1, 1)), *parts]), _Effect(compared, numbers)
            rows = effects.setdefault(effect, np.zeros((len(matrix), count)))
            rows[:, places.ravel()] += matrix
            if all(name in compared or codings[name].is_full for name in factors):
                owned[term].append(effect)
    return {
        term: np.vstack([np.empty((0, count)), *(effects[effect] for effect in members)])
        for term, members in owned.items()
    }


def _part(coding: Coding, is_compared: bool) -> Floats:
    if coding.is_number:
        return coding.matrix
    matrix = coding.matrix
    return matrix[1:] - matrix[0] if is_compared else matrix.mean(axis=0, keepdims=True)
