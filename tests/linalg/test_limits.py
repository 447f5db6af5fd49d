"""Large problems and networks: what fits, and the refusals."""

import pickle
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import spreg_endog as se
from spreg_endog import dgp
from spreg_endog._linalg import cost

from ..dense import full
from ..helpers import (
    FITS,
    LARGE,
    among,
    assert_same,
    call,
    every_model,
    groups,
    hub,
    ignoring,
    network,
    run,
    table,
    using_thresholds,
)


def summary_and_peak(fit, sample):
    tracemalloc.start()
    try:
        return call(fit, sample).summary, tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@every_model
def test_large_sample_algorithms_give_the_small_sample_fit(fit):
    data = table()
    expected = run(fit, data)
    tables = expected.impacts(), expected.diagnostics()["statistic"]
    with using_thresholds(**LARGE):
        model = run(fit, data)
        assert_same(model, expected, 1e-3)
        assert_allclose(model.impacts(), tables[0], rtol=1e-3)
        assert_allclose(
            model.diagnostics()["statistic"], tables[1], rtol=1e-3, atol=1e-3
        )


@pytest.mark.slow
@every_model
def test_no_dense_array(fit):
    summary, peak = summary_and_peak(fit, dgp.ehsar(10_000, seed=0))
    assert "IMPACTS" in summary
    assert peak < 8 * 10_000**2 / 5


@among("gmm", "het", "many_iv")
@ignoring("ignore::spreg_endog.SpregEndogWarning")
def test_a_square_of_w_that_would_be_dense_is_not_formed(fit):
    summary, peak = summary_and_peak(fit, dgp.ehsar(w=hub(10_000), a=0, seed=0))
    assert "too large to form" in summary
    assert peak < 8 * 10_000**2 / 5


@pytest.fixture
def without_factors():
    """A network that cannot be factorised in the memory allowed."""
    with using_thresholds(memory=32 * 500**2):
        yield dgp.ehsar(w=network(4_000), seed=0)


@every_model
def test_a_network_that_cannot_be_factorised_fits(fit, without_factors):
    model = call(fit, without_factors)
    assert model.converged
    assert "Approximation: traces" in model.summary
    assert "not computed" not in model.summary.lower()
    assert pickle.loads(pickle.dumps(model)).impacts().equals(model.impacts())


def test_what_needs_the_factors_is_refused_with_advice(without_factors):
    model = call(FITS["ml"], without_factors, robust="qml")
    for work in (
        lambda: call(FITS["ml"], without_factors, logdet="exact"),
        lambda: call(FITS["ehsar"], without_factors, logdet="exact"),
        lambda: model.impacts(method="exact"),
        model.unit_impacts,
    ):
        with pytest.raises(se.SizeLimitError, match="The defaults logdet='auto'"):
            work()


@pytest.mark.parametrize("rho", [-1.1, 0.993])
def test_a_rho_beyond_the_plain_series_needs_no_factors(rho):
    sample = dgp.endog_w(w=network(1_500), rho=rho, seed=0)
    # With a strong regressor, few probes reach the bound even at the edge.
    strong = 30 * np.asarray(sample.x)[:, 0]
    added = np.linalg.solve(np.eye(1_500) - rho * full(sample.w), strong)
    sample = replace(sample, y=sample.y + added)
    off = {"spat_diag": False, "spat_impacts": None}
    exact = call(FITS["ml"], sample, logdet="exact", **off)
    with using_thresholds(memory=32 * 100**2):
        model = call(FITS["ml"], sample, **off)
        assert "power series" in model.summary
    assert exact.rho == pytest.approx(rho, abs=3 * exact.std_err[-1])
    assert_same(model, exact, 0.02)


def tree(n):
    child = np.arange(1, n)
    down = sparse.coo_array((np.ones(n - 1), (child, (child - 1) // 10)), (n, n))
    return down + down.T


@pytest.mark.parametrize("build", [tree, hub])
def test_trees_and_hubs_are_factorised(build):
    model = call(FITS["ml"], dgp.ehsar(w=build(12_000), a=0, seed=0), logdet="exact")
    assert model.rho == pytest.approx(0.4, abs=3 * model.std_err[-1])


def test_the_square_of_groups_is_counted_by_its_entries():
    w = sparse.csr_array(groups([100] * 10)[1].sparse)
    for entries, fits in ((100_000, True), (99_000, False)):
        with using_thresholds(memory=12 * entries):
            assert cost.Cost(w).square_fits == fits


@using_thresholds(most_links=1_000)
def test_more_links_than_32_bits_can_index_are_refused():
    with pytest.raises(se.SizeLimitError, match=r"1,012 links.*32 bits"):
        run(FITS["2siv"], table())


def test_running_out_of_memory_names_a_way_round(monkeypatch):
    multiply = sparse.csr_array.__matmul__

    def without_room_for_a_square(a, b):
        if sparse.issparse(b):
            raise MemoryError
        return multiply(a, b)

    monkeypatch.setattr(sparse.csr_array, "__matmul__", without_room_for_a_square)
    with pytest.raises(se.SizeLimitError, match="g2siv") as caught:
        run(FITS["het"], table())
    assert isinstance(caught.value, MemoryError)
