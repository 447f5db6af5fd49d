"""Weights that link every pair: dense factors, stability, and what they may cost."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import lapack

import spreg_endog as se
from spreg_endog._inputs.weights.read_weights import read_weights
from spreg_endog._linalg import dense, spectrum
from spreg_endog._linalg.logdet import RoughSeries
from spreg_endog._linalg.operator import Operator

from ..dense import full
from ..helpers import (
    FITS,
    LARGE,
    assert_same,
    lattice,
    network,
    run,
    table,
    using_thresholds,
)

N = 160


def every_pair(symmetric=True):
    rng = np.random.default_rng(0)
    z = rng.normal(size=N)
    links = 1 / (abs(z[:, None] - z) + np.eye(N)) - np.eye(N)
    if not symmetric:
        links *= rng.uniform(0.5, 1.5, (N, N))
    return se.normalize_weights(sparse.csr_array(links))


def operator(w):
    return Operator(read_weights(w)[0])


def shares():
    return np.random.default_rng(1).uniform(0.3, 1, N)


PSI = {
    "positive": lambda: 0.9 * shares(),
    "negative": lambda: -0.9 * shares(),
    "mixed": lambda: shares() - 0.6,
    "some_zero": lambda: np.where(shares() < 0.5, 0.0, 0.8),
    "some_tiny": lambda: np.where(shares() < 0.5, 1e-12, 0.8),
    "zero": lambda: np.zeros(N),
    "unstable": lambda: 3 * shares(),
}


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("kind", PSI)
def test_factors_match_numpy(kind, symmetric):
    w, psi = operator(every_pair(symmetric)), PSI[kind]()
    matrix, b = w.sparse.toarray(), np.random.default_rng(2).normal(size=(N, 2))
    s = np.eye(N) - psi[:, None] * matrix
    inverse = np.linalg.inv(s)
    g = matrix @ inverse
    assert w.logdet(psi) == pytest.approx(np.linalg.slogdet(s)[1], abs=1e-10)
    by_cholesky = isinstance(w._dense.factors(psi), dense._Cholesky)
    assert by_cholesky == (symmetric and kind not in ("mixed", "unstable"))
    assert_allclose(w.solver(psi).solve(b), inverse @ b, atol=1e-8)
    assert_allclose(w.solver(psi).solve(b, transpose=True), inverse.T @ b, atol=1e-8)
    found = w.diagonals(psi, b, powers=1)
    assert_allclose(found.values.T, [np.diag(g), np.diag(inverse @ matrix)], atol=1e-8)
    assert_allclose(found.slopes[:, 0], (g * g.T) @ b, rtol=1e-7, atol=1e-8)
    slopes = (inverse * (g @ matrix).T) @ b
    assert_allclose(found.slopes[:, 1], slopes, rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize(
    ("build", "sign"),
    [(every_pair, 1), (every_pair, -1), (lambda: every_pair(False), 1), (lattice, 1)],
)
def test_stability_is_told_without_an_eigensolver(build, sign, monkeypatch):
    w = operator(build())
    psi = sign * np.random.default_rng(1).uniform(0.3, 1, w.n)
    psi /= np.linalg.eigvals(psi[:, None] * w.sparse.toarray()).real.max()
    monkeypatch.setattr(spectrum, "eigs", None)
    monkeypatch.setattr(np.linalg, "eigvals", None)
    assert (
        0.999 < w.spectral_radius(0.9999 * psi) < 1 <= w.spectral_radius(1.0001 * psi)
    )
    assert w.spectral_radius(2 * psi) >= 1
    assert 0.85 < w.spectral_radius(0.9 * psi) < 1


def test_a_short_series_still_rises_towards_the_edge():
    w = operator(lattice(30))
    values = np.linalg.eigvals(w.sparse.toarray()).real
    slope = -np.sum(values / (1 - 0.95 * values))
    assert RoughSeries(w, 0.3).logdet(0.95)[1] == pytest.approx(slope, rel=0.15)


@pytest.mark.filterwarnings("ignore::spreg_endog.SpregEndogWarning")
@pytest.mark.parametrize("rho", [-0.8, 0.4, 0.995])
def test_the_likelihood_peaks_where_a_grid_of_eigenvalues_does(rho):
    w = every_pair()
    data = table(w, rho)
    model = se.ML_Endog_W(data.y, data[["a", "b"]], None, w)
    x = np.column_stack([np.ones(N), data[["a", "b"]]])
    pair = np.column_stack([data.y, full(w) @ data.y])
    pair -= x @ np.linalg.lstsq(x, pair, rcond=None)[0]
    values = np.linalg.eigvals(full(w)).real
    grid = model.rho + model.std_err[-1] * np.linspace(-0.01, 0.01, 21)
    heights = [
        np.log(1 - t * values).sum() - N / 2 * np.log(np.sum((pair @ [1, -t]) ** 2))
        for t in grid
    ]
    assert np.argmax(heights) == 10


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::spreg_endog.SpregEndogWarning")
@pytest.mark.parametrize("name", FITS)
def test_dense_and_sparse_algebra_give_one_fit(name):
    w = every_pair()
    data = table(w)
    expected = run(FITS[name], data, w)
    tables = expected.impacts(), expected.diagnostics()["statistic"]
    with using_thresholds(allow_dense=False):
        model = run(FITS[name], data, w)
        assert_same(model, expected, 1e-3)
        assert_allclose(
            model.diagnostics()["statistic"], tables[1], rtol=1e-3, atol=1e-3
        )
        assert_allclose(model.impacts(), tables[0], rtol=1e-3, atol=1e-3)


def test_slow_exact_work_warns_before_it_starts(monkeypatch):
    w = network(600, 6)
    model = run(FITS["2siv"], table(w), w)
    # An elimination that had started would fail at its first block.
    monkeypatch.setattr(lapack, "dgetrf", None)
    with (
        using_thresholds(**LARGE, warning_seconds=0),
        pytest.raises(se.CostWarning, match="GiB, will take roughly"),
    ):
        model.unit_impacts()


def test_slow_exact_traces_warn_before_they_start():
    w = lattice(50)
    model = run(se.ML_Endog_W, table(w, 0.0), w)
    # The tests turn this package's warnings into errors.
    with (
        using_thresholds(warning_seconds=0),
        pytest.raises(se.CostWarning, match="exact trace"),
    ):
        model.spatial_dependence_test(exact=True)
