"""The sparse and semiseparable algebra against dense NumPy."""

import os
import threading

import numpy as np
import pytest
from scipy import sparse
from support import SMALL, close, fit
from threadpoolctl import threadpool_info, threadpool_limits

from mixedsmooth.linalg import assembly, blocks, by_rows, elementary, series
from mixedsmooth.linalg.cholesky import Analysis, cholesky_name, factor_once
from mixedsmooth.linalg.column_basis import ColumnBasis
from mixedsmooth.linalg.elimination import Elimination, Levels
from mixedsmooth.linalg.pattern import Pattern
from mixedsmooth.linalg.threads import one_thread
from mixedsmooth.linalg.window import compressed, on_pattern

pytestmark = pytest.mark.solver


def positive_definite(kind):
    rng = np.random.default_rng(0)
    if kind == "one":
        root = sparse.csr_array([[1.5]])
    elif kind == "dense":
        root = sparse.csr_array(rng.standard_normal((90, 80)))
    elif kind == "banded":
        root = sparse.diags_array(
            list(rng.standard_normal((4, 300))), offsets=range(4), shape=(300, 303)
        )
    elif kind == "scattered":
        root = sparse.random_array((500, 400), density=0.006, random_state=rng)
    else:  # crossed factors beside a few dense columns
        codes = np.column_stack([rng.integers(0, 300, 2000), rng.integers(300, 420, 2000)])
        places = (np.repeat(np.arange(2000), 2), codes.ravel())
        root = sparse.hstack([sparse.csr_array((np.ones(4000), places)), rng.random((2000, 5))])
    return sparse.csr_array(root.T @ root + sparse.eye_array(root.shape[1]))


def test_the_back_end_is_the_one_asked_for():
    assert fit("y ~ s(t)", SMALL).backend == os.environ.get("MIXEDSMOOTH_BACKEND", cholesky_name())


@pytest.mark.parametrize("kind", ["one", "dense", "banded", "scattered", "crossed"])
def test_factor_solve_and_selected_inverse(kind):
    matrix = positive_definite(kind)
    pattern = Pattern.covering(matrix.shape[0], matrix)
    analysis = Analysis(pattern)
    shifts = (0.0, 3.0)
    shifted = [matrix + shift * sparse.eye_array(pattern.size) for shift in shifts]
    factors = [analysis.factor(pattern.pack(own)) for own in shifted]  # alive together
    for factor, own in zip(factors, shifted, strict=True):
        inverse = np.linalg.inv(own.toarray())
        close(factor.logdet, np.linalg.slogdet(own.toarray())[1], 1e-11)
        close(factor.inverse, inverse[pattern.rows, pattern.indices], 1e-11)
        close(factor.solve(np.ones(pattern.size)), inverse.sum(axis=1), 1e-10)
        close(factor.solve(np.eye(pattern.size)), inverse, 1e-11)


def test_selected_inverse_where_stored_entries_are_zero():
    matrix = positive_definite("banded")
    pattern = Pattern.complete(matrix.shape[0])
    inverse = Analysis(pattern).factor(pattern.pack(matrix)).inverse
    close(inverse, np.linalg.inv(matrix.toarray())[pattern.rows, pattern.indices], 1e-11)


@pytest.mark.parametrize("kind", ["dense", "banded"])
def test_an_indefinite_matrix_is_refused_in_silence(kind, capfd):
    matrix = positive_definite(kind).tolil()
    matrix[1, 0] = matrix[0, 1] = 2 * np.sqrt(matrix[0, 0] * matrix[1, 1])
    with pytest.raises(np.linalg.LinAlgError):
        factor_once(matrix.tocsr())
    assert capfd.readouterr() == ("", "")


def test_the_pattern_is_analysed_once_however_many_steps(monkeypatch):
    sizes = []
    analyse = Analysis.__init__
    monkeypatch.setattr(
        Analysis,
        "__init__",
        lambda self, pattern: sizes.append(pattern.size) or analyse(self, pattern),
    )
    fit("y ~ s(t, knots=10) + (1 | id) + (1 | rater)", SMALL)
    assert sizes.count(10 + 9) == 1  # the subjects are eliminated


@pytest.mark.parametrize("size", [1, 7, 60])
def test_blocks_are_inverted(size):
    roots = np.random.default_rng(0).standard_normal((3, size, size + 2))
    matrices = roots @ roots.transpose(0, 2, 1)
    inverses, logdet = blocks.invert(matrices)
    close(inverses, np.linalg.inv(matrices), 1e-10)
    close(logdet, np.linalg.slogdet(matrices)[1].sum(), 1e-11)
    with pytest.raises(np.linalg.LinAlgError):
        blocks.invert(-matrices)


def test_a_long_series_is_inverted_by_running_sums():
    rng = np.random.default_rng(0)
    t, sd = np.sort(rng.uniform(0, 30, 120)), rng.uniform(0.5, 2, 120)
    starts = np.array([0, 1, 50, 120])
    group = np.repeat(np.arange(3), np.diff(starts))
    dense = np.outer(sd, sd) * 0.7 ** np.abs(t[:, None] - t) * (group[:, None] == group)
    dense += 0.1 * np.eye(120)
    decay = 0.7 ** np.diff(t, prepend=0)
    generators = np.array([sd**2 + 0.1, sd * decay, decay, sd])
    inverse, logdet = series.invert(generators, starts)
    close(series.multiply(generators, starts, np.eye(120)), dense, 1e-12)
    close(series.multiply(inverse, starts, np.eye(120)), np.linalg.inv(dense), 1e-11)
    close(logdet, np.linalg.slogdet(dense)[1], 1e-12)


def test_column_basis_is_well_conditioned_and_finds_the_dependent_columns():
    x, z = np.random.default_rng(0).standard_normal((2, 200))
    matrix = np.column_stack([np.ones(200), 1e8 + x, 1e-8 * z, 3 - 2 * z, 0 * x, x**2])
    basis = ColumnBasis(sparse.csc_array(matrix), range(6))
    assert basis.kept == [0, 1, 2, 5]
    assert np.linalg.cond(matrix @ basis.transform) < 10
    close(matrix @ basis.transform @ basis.coordinates[:, [3]], matrix[:, [3]], 1e-10)


@threadpool_limits.wrap(2)
def test_thread_limits_are_given_back():
    def counts():
        return [pool["num_threads"] for pool in threadpool_info()]

    fit("y ~ s(t)", SMALL)
    before = counts()
    entered, finish = threading.Event(), threading.Event()

    def overlapping():
        with one_thread():
            entered.set()
            finish.wait()

    other = threading.Thread(target=overlapping)
    with one_thread():
        other.start()
        entered.wait()
    finish.set()
    other.join()
    assert counts() == before


def test_the_exponential_and_logarithm_of_the_compiled_loops():
    for x in np.append(np.geomspace(1e-300, 700, 400), np.arange(0, 30, 0.0625)):
        assert elementary.exp_of_minus(x) == pytest.approx(np.exp(-x), rel=1e-15, abs=0)
        assert elementary.log_one_plus(np.exp(-x)) == pytest.approx(
            np.log1p(np.exp(-x)), rel=1e-15, abs=0
        )
    assert np.isnan(elementary.exp_of_minus(np.nan))


@pytest.mark.parametrize("density", [0.05, 0.9])
def test_sums_over_rows_match_dense_products(density):
    rng = np.random.default_rng(0)
    dense = rng.normal(size=(90, 140)) * (rng.random((90, 140)) < density)
    matrix, weights, pattern = (
        assembly.from_dense(dense),
        rng.normal(size=90),
        Pattern.complete(140),
    )
    gram = on_pattern(pattern, np.zeros(len(pattern)))
    by_rows.add_gram(compressed(matrix), np.arange(90, dtype=np.int32), weights, gram)
    close(pattern.dense(gram.data), dense.T * weights @ dense)
    close(by_rows.symmetric_product(dense, weights[:, None] * dense), dense.T * weights @ dense)
    kept, left, right = np.arange(1, 48, 2), dense[:, :6], dense[:, 6:14]
    product = assembly.row_kronecker(assembly.from_dense(left), assembly.from_dense(right), kept)
    close(product.toarray(), np.einsum("nj,nk->njk", left, right).reshape(90, -1)[:, kept])


@pytest.mark.parametrize("size", [1.0, 1e5])
def test_eliminating_a_grouping_inverts_its_blocks(size):
    rng, starts = np.random.default_rng(0), np.array([0, 1, 5, 12])
    loadings, weights = size * rng.normal(size=(12, 2)), rng.uniform(0.5, 2, 12)
    design, pattern = rng.normal(size=(12, 4)), Pattern.complete(4)
    factors = Elimination(Levels(np.arange(12, dtype=np.int32), starts), loadings, weights)
    codes = np.repeat(np.arange(3), np.diff(starts))
    covariance = np.diag(1 / weights) + loadings @ loadings.T * (codes[:, None] == codes)
    gram = on_pattern(pattern, np.zeros(len(pattern)))
    factors.add_gram(assembly.from_dense(design), gram)
    tolerance = 1e-13 * size**2  # of the dense inverse
    close(factors.times(design), np.linalg.solve(covariance, design), tolerance)
    close(pattern.dense(gram.data), design.T @ np.linalg.solve(covariance, design), tolerance)
    close(factors.logdet - np.log(weights).sum(), np.linalg.slogdet(covariance)[1], tolerance)
