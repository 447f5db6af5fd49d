"""K's terms, the leverage correction and effective clusters, against dense twins."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from spreg_endog._covariance.kinds import ResidualSum, Robust
from spreg_endog._covariance.pairs import Partition
from spreg_endog._covariance.small_samples import leverage_corrected
from spreg_endog._linalg.square import Square

N = 60
RNG = np.random.default_rng(0)
FIRST = RNG.permutation(np.r_[np.arange(9), RNG.integers(0, 7, N - 9)])
SECOND = np.arange(N) % 12
KERNEL = np.maximum(1 - abs(np.arange(N)[:, None] - np.arange(N)) / 4, 0)
ONE, TWO = (1.0 * (codes[:, None] == codes) for codes in (FIRST, SECOND))
EITHER = np.maximum(ONE, TWO)
# Each kind's ways, kernel and K.
KINDS = {
    "white": ([], None, np.eye(N)),
    "one way": ([FIRST], None, ONE),
    "two ways": ([FIRST, SECOND], None, EITHER),
    "kernel": ([], KERNEL, KERNEL),
    "kernel and one way": ([FIRST], KERNEL, np.maximum(ONE, KERNEL)),
    "kernel and two ways": ([FIRST, SECOND], KERNEL, np.maximum(EITHER, KERNEL)),
}
every_kind = pytest.mark.parametrize("name", KINDS)


def build(name, **options):
    ways, kernel, k = KINDS[name]
    kernel = None if kernel is None else sparse.csr_array(kernel)
    return Robust.of(N, "cluster", ways, kernel, **options), k


def links(rng):
    return rng.normal(size=(N, N)) * (rng.random((N, N)) < 0.2)


def inverse_root(matrix):
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-8
    return vectors[:, kept] / np.sqrt(values[kept]) @ vectors[:, kept].T


@every_kind
def test_the_covariance_and_its_effective_clusters(name):
    kind, k = build(name, corrected=True)
    rng = np.random.default_rng(1)
    weights, e = rng.normal(size=(N, 3)), rng.normal(size=N)
    found = kind.estimate([ResidualSum.single(weights, e)], N)
    shares, gamma = weights * e[:, None], weights**2
    assert_allclose(found.vm, shares.T @ k @ shares)
    count = gamma.sum(axis=0) ** 2 / np.diag(gamma.T @ k**2 @ gamma)
    assert_allclose(found.effective_clusters, count)
    assert_allclose(found.df, count - 1)
    assert build(name)[0].estimate([ResidualSum.single(weights, e)], N).df is None


@every_kind
@pytest.mark.parametrize("store", [np.array, sparse.csr_array])
def test_forms_without_correlated_pairs_and_their_covariance(name, store):
    kind, k = build(name)
    rng = np.random.default_rng(2)
    matrices, e = [links(rng), links(rng)], rng.normal(size=N)
    remaining = [kind.without_correlated_pairs(store(a)) for a in matrices]
    assert_allclose(remaining[0] @ np.eye(N), matrices[0] * (k == 0))
    assert np.array_equal(
        kind.may_correlate(*np.indices((N, N)).reshape(2, -1)), k.ravel() > 0
    )
    scaled = [np.outer(e, e) * a * (k == 0) for a in matrices]
    traces = [[np.trace(c @ k @ d @ k) for d in scaled] for c in scaled]
    assert_allclose(kind.form_covariance(remaining, e), traces)


@every_kind
def test_a_square_that_is_not_formed_gives_the_same(name):
    kind, k = build(name)
    rng = np.random.default_rng(3)
    w, e = links(rng), rng.normal(size=N)
    formed = (w @ w + w.T @ w.T) / 2 * (1 - np.eye(N))
    square = Square(sparse.csr_array(w), sparse.csr_array(w), symmetric=False)
    assert_allclose(kind.without_correlated_pairs(square) @ e, formed * (k == 0) @ e)
    for a in (square, formed):
        assert_allclose(kind.form_weights(a, e), formed * np.sqrt(2 / (1 + k)) @ e)


@pytest.mark.parametrize("scale", [1, 1e-9, 1e9])
def test_the_joint_degrees_of_freedom_do_not_depend_on_units(scale):
    weights = np.random.default_rng(6).normal(size=(N, 3))
    basis = np.linalg.qr(weights)[0]
    parts = [basis[rows].T @ basis[rows] for rows in np.eye(9, dtype=bool)[:, FIRST]]
    count = 3 * 4 / sum(np.trace(p) ** 2 + np.trace(p @ p) for p in parts)
    total = ResidualSum.of_contributions(weights * [1, scale, 1])
    assert build("one way")[0].joint_df([total]) == pytest.approx(count - 1)


def test_each_term_corrects_for_its_own_leverage():
    rng = np.random.default_rng(4)
    # The dummy gives one cluster a leverage of one.
    x = np.column_stack([rng.normal(size=(N, 5)), FIRST == 0])
    basis = np.linalg.qr(x)[0]
    maker = np.eye(N) - basis @ basis.T
    e, weights = maker @ rng.normal(size=N), np.linalg.pinv(x).T

    def term(k, blocks):
        shares = weights * (inverse_root(maker * blocks) @ e)[:, None]
        return shares.T @ k @ shares

    two_way = term(ONE, ONE) + term(TWO, TWO) - term(ONE * TWO, ONE * TWO)
    for name, right in {
        "white": term(np.eye(N), np.eye(N)),
        "one way": term(ONE, ONE),
        "two ways": two_way,
        "kernel and two ways": two_way + term(KERNEL * (1 - EITHER), np.eye(N)),
    }.items():
        kind = build(name, corrected=True)[0]
        assert_allclose(
            kind([ResidualSum.single(weights, e, basis)], N), right, atol=1e-10
        )


def test_the_series_for_small_leverage_is_close_to_the_inverse_root():
    rng = np.random.default_rng(5)
    codes = np.r_[np.zeros(300, int), 1 + np.arange(2700) // 3]
    basis, e = np.linalg.qr(rng.normal(size=(3000, 2)))[0], rng.normal(size=3000)
    right = e.copy()
    for rows in np.split(np.arange(3000), np.arange(300, 3000, 3)):
        block = np.eye(len(rows)) - basis[rows] @ basis[rows].T
        right[rows] = inverse_root(block) @ e[rows]
    found = leverage_corrected(Partition(codes), e, basis)
    assert_allclose(found, right, atol=3e-5)
    assert abs(e - right)[300:].max() > 1e-3
