"""The numerical kernels against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from spreg_endog._inputs.weights.read_weights import read_weights
from spreg_endog._linalg import cost, solve
from spreg_endog._linalg.basis import orthonormal
from spreg_endog._linalg.operator import Operator
from spreg_endog._linalg.probes import Probes
from spreg_endog._linalg.square import Square, Symmetric

from ..dense import spillover
from ..helpers import LARGE, hub, lattice, neighbours, network, using_thresholds


def random_links(n, density, signed=False):
    rng = np.random.default_rng(0)
    matrix = rng.uniform(-signed, 1, (n, n)) * (rng.uniform(size=(n, n)) < density)
    np.fill_diagonal(matrix, 0)
    return sparse.csr_array(matrix)


def every_pair(n):
    """A symmetric matrix with its rows rescaled."""
    z = np.random.default_rng(0).normal(size=n)
    links = 1 / (abs(z[:, None] - z) + np.eye(n)) - np.eye(n)
    return sparse.csr_array(links / links.sum(axis=1, keepdims=True))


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
    "every_pair": lambda: every_pair(80),
    "star": lambda: star(300),
    "hub": lambda: hub(400),
    "network": lambda: network(600, 12),
    "blocks": lambda: sparse.kron(sparse.identity(40), lattice(3).sparse),
}


@pytest.fixture(params=GRAPHS)
def w(request):
    return Operator(read_weights(GRAPHS[request.param]())[0])


@pytest.fixture(params=["small", "large"])
def each_size(request):
    large = LARGE | {"stored_entries": 0, "block_entries": 6_000}
    with using_thresholds(**(large if request.param == "large" else {})):
        yield


@pytest.mark.usefixtures("each_size")
def test_operator_matches_dense_algebra(w):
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


def test_each_group_has_its_own_diagonals_of_the_powers(w):
    dense, groups, rho = w.sparse.toarray(), np.arange(w.n) % 3, 0.5 / w.spectrum.bound
    inverse = np.linalg.inv(np.eye(w.n) - rho * dense)
    found = w.diagonals(rho, np.empty((w.n, 0)), powers=2, groups=groups)
    expected = [
        np.diag(inverse @ ((groups == g)[:, None] * power))
        for power in (dense, dense @ dense)
        for g in range(3)
    ]
    assert_allclose(found.values.T[1:], expected, atol=1e-10)


@pytest.mark.parametrize("rho", [0.5, 0.9])
@pytest.mark.parametrize("layout", "CF")
@using_thresholds(**LARGE, block_entries=4 * 100)
def test_iteration_takes_columns_of_any_size_in_blocks(rho, layout):
    w = Operator(read_weights(neighbours(100))[0])
    sizes = np.array([1, 1e-12, 0, 1e12, 0, 0, 0, 0, 1])
    b = np.random.default_rng(0).normal(size=(w.n, len(sizes)))
    expected = np.linalg.solve(np.eye(w.n) - rho * w.sparse.toarray(), b)
    found = w.solver(rho).solve(np.asarray(b * sizes, order=layout))
    assert (abs(found - expected * sizes) <= 1e-8 * sizes).all()


def test_spectrum_matches_dense_eigenvalues(w):
    values = np.linalg.eigvals(w.sparse.toarray())
    low, high = 1 / values.real.min(), 1 / values.real.max()
    assert_allclose(w.spectrum.stable_range(), [low, high], rtol=1e-6)
    assert w.spectrum.bound >= abs(values).max() - 1e-9
    for edge in (low, high):
        assert w.spectral_radius(0.99 * edge) < 1 <= w.spectral_radius(1.01 * edge)
        assert (
            w.spectral_radius(np.full(w.n, 0.99 * edge))
            < 1
            <= w.spectral_radius(np.full(w.n, 1.01 * edge))
        )


def test_links_without_a_cycle_are_stable_for_any_rho():
    w = Operator(read_weights(sparse.diags([1.0], [1], shape=(300, 300)))[0])
    assert w.spectrum.stable_range() == (-np.inf, np.inf)
    assert w.spectral_radius(3.0) == 0


@pytest.mark.parametrize("varying", [False, True])
def test_low_diagonals(w, varying):
    dense = w.sparse.toarray()
    psi = np.random.default_rng(0).uniform(-1, 1, w.n) if varying else 0.7
    scaled = np.reshape(psi, (-1, 1)) * dense
    expected = [np.diag(dense @ np.linalg.matrix_power(scaled, k)) for k in (1, 2, 3)]
    assert_allclose(w.low_diagonals(psi, 4), expected, atol=1e-10)


@pytest.mark.parametrize("order", [2, 3, 4])
@pytest.mark.parametrize("radii", [(-0.9, -0.9), (0.1, 0.8)])
def test_probes_are_within_their_own_noise_of_dense_algebra(w, radii, order):
    rng, dense = np.random.default_rng(1), w.sparse.toarray()
    psi = rng.uniform(*radii, w.n) / w.spectrum.bound
    axis, weights = rng.uniform(size=(w.n, 1)), rng.uniform(size=(1, w.n, 2))
    probes = Probes(w, psi, axis, 2, True, order)
    probes.add(probes.solved(64, True))
    s, g = np.eye(w.n) - psi[:, None] * dense, spillover(dense, psi)
    found, (logdet, noise) = probes.diagonals(), probes.logdet()
    assert logdet == pytest.approx(np.linalg.slogdet(s)[1], abs=4 * noise + 1e-3)
    for values, matrix, tallies in (
        (found.values, g, probes.values),
        (found.slopes[..., 0], g @ (axis * g), probes.slopes[0]),
    ):
        error = values - np.column_stack([np.diag(matrix), np.diag(dense @ matrix)])
        assert abs(np.vdot(weights, error)) < 4 * probes.noise(weights, tallies) + 1e-3


def test_a_square_in_two_factors_acts_as_the_formed_one(w):
    rng, dense = np.random.default_rng(0), w.sparse.toarray()
    v, codes = rng.normal(size=(w.n, 3)), rng.integers(0, 5, w.n)
    assert_allclose(Symmetric(w) @ v, (dense + dense.T) @ v / 2, atol=1e-10)
    assert Symmetric(w).squares(None) == pytest.approx(
        ((dense + dense.T) ** 2).sum() / 4
    )
    for left, symmetric in ((w.sparse, False), (w.flipped, True)):
        square, formed = Square(left, w.sparse, symmetric=symmetric), left @ dense
        assert_allclose(square.diagonal(), formed.diagonal(), atol=1e-10)
        formed = (formed + formed.T) / 2 - np.diag(formed.diagonal())
        same = codes[:, None] == codes
        assert_allclose(square @ v, formed @ v, atol=1e-9)
        assert_allclose(
            (square - square.within(codes)) @ v, formed * ~same @ v, atol=1e-9
        )
        pairs = np.nonzero(~same)
        assert_allclose(square.at(*pairs), formed[pairs], atol=1e-10)


@pytest.mark.parametrize("dissect", {False, cost.can_dissect})
def test_a_network_is_factorised_in_either_order_when_iteration_fails(
    dissect, monkeypatch
):
    monkeypatch.setattr(cost, "can_dissect", dissect)
    monkeypatch.setattr(solve, "bicgstab", lambda _, b, **__: (b * np.nan, -1))
    w = Operator(read_weights(network(1500))[0])
    s, b = np.eye(w.n) - 0.6 * w.sparse.toarray(), np.arange(w.n) / w.n
    assert not w.cost.by_lu
    assert w.logdet(0.6) == pytest.approx(np.linalg.slogdet(s)[1], abs=1e-10)
    assert_allclose(s @ w.solver(0.6).solve(b), b, atol=1e-10)
    assert_allclose(s.T @ w.solver(0.6).solve(b, transpose=True), b, atol=1e-10)


@pytest.mark.parametrize("build", [lambda: hub(20_000), lambda: lattice(140)])
@using_thresholds(memory=32 * 700**2)
def test_blocks_stay_small_where_few_units_cut_the_links(build):
    assert Operator(read_weights(build())[0]).cost.tree is not None
    assert Operator(read_weights(network(5_000))[0]).cost.tree is None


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
