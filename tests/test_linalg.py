import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from spreg_endog._inputs.spatial import read_weights
from spreg_endog._linalg import frontal, operator
from spreg_endog._linalg.basis import orthonormal
from spreg_endog._linalg.operator import Operator

from .dense import spillover
from .helpers import lattice, neighbours


def random_links(n, density, signed=False):
    rng = np.random.default_rng(0)
    matrix = rng.uniform(-signed, 1, (n, n)) * (rng.uniform(size=(n, n)) < density)
    np.fill_diagonal(matrix, 0)
    return sparse.csr_array(matrix)


def star(n):
    matrix = np.zeros((n, n))
    matrix[0, 1:] = matrix[1:, 0] = 1
    return sparse.csr_array(matrix)


GRAPHS = {
    "lattice": lambda: lattice(20),
    "binary": lambda: lattice(20, "b"),
    "nearest": lambda: neighbours(400, 5),
    "pairs_and_islands": lambda: random_links(400, 0.003),
    "signed": lambda: random_links(200, 0.03, signed=True),
    "full": lambda: random_links(80, 1),
    "star": lambda: star(300),
    "blocks": lambda: sparse.kron(sparse.identity(40), lattice(3).sparse),
}


@pytest.fixture(params=GRAPHS)
def w(request):
    return Operator(read_weights(GRAPHS[request.param]())[0])


@pytest.mark.parametrize("large", [False, True])
def test_operator_matches_dense_algebra(w, large, monkeypatch):
    if large:
        monkeypatch.setattr(operator, "SMALL", 0)
        monkeypatch.setattr(frontal, "STORED", 0)
        monkeypatch.setattr(frontal, "BRANCH", 12_000)
    rng, dense = np.random.default_rng(1), w.sparse.toarray()
    psi, b = rng.uniform(-0.5, 0.95, w.n) / w.spectrum.bound, rng.normal(size=(w.n, 2))
    s, g = np.eye(w.n) - psi[:, None] * dense, spillover(dense, psi)
    assert w.logdet(psi) == pytest.approx(np.linalg.slogdet(s)[1], abs=1e-10)
    assert_allclose(w.solver(psi).spill(b), g @ b, atol=1e-7)
    assert_allclose(w.solver(psi).spill(b, transpose=True), g.T @ b, atol=1e-7)
    found, inverse = w.diagonals(psi, b, powers=2), np.linalg.inv(s)
    expected = [np.diag(a) for a in (g, inverse @ dense, inverse @ dense @ dense)]
    assert_allclose(found.values.T, expected, atol=1e-10)
    slopes = (g * g.T) @ b
    assert_allclose(found.slopes[:, 0], slopes, atol=1e-4 * abs(slopes).max())


def test_spectrum_matches_dense_eigenvalues(w):
    values = np.linalg.eigvals(w.sparse.toarray())
    low, high = 1 / values.real.min(), 1 / values.real.max()
    assert_allclose(w.spectrum.stable_range(), [low, high], rtol=1e-6)
    assert w.spectrum.bound >= abs(values).max() - 1e-9
    for edge in (low, high):
        assert w.reach(0.99 * edge) < 1 <= w.reach(1.01 * edge)
        assert (
            w.reach(np.full(w.n, 0.99 * edge)) < 1 <= w.reach(np.full(w.n, 1.01 * edge))
        )


def test_links_without_a_cycle_are_stable_for_any_rho():
    w = Operator(read_weights(sparse.diags([1.0], [1], shape=(300, 300)))[0])
    assert w.spectrum.stable_range() == (-np.inf, np.inf)
    assert w.reach(3.0) == 0


def test_low_traces():
    w = Operator(read_weights(neighbours(200))[0])
    expected = [np.trace(np.linalg.matrix_power(w.sparse.toarray(), k)) for k in (3, 4)]
    assert_allclose(w.low_traces, expected)


@pytest.mark.parametrize("shift", [0, 1e3, 1e7])
def test_basis_drops_later_repeats_and_stays_orthonormal(shift):
    a, b, c = np.random.default_rng(0).normal(size=(3, 20_000))
    columns = np.column_stack(
        [a * 0 + 1, a + shift, a * 0, b * 1e-9, 3 * b + 1, c * 1e9]
    )
    basis = orthonormal(columns)
    assert basis.kept.tolist() == [0, 1, 3, 5]
    assert_allclose(basis.q.T @ basis.q, np.eye(4), atol=1e-12)
    scale = abs(columns[:, basis.kept]).max(axis=0)
    assert_allclose(
        basis.q @ basis.r / scale, columns[:, basis.kept] / scale, atol=1e-12
    )
