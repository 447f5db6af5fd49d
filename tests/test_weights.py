import numpy as np
import pandas as pd
import pytest
from libpysal.graph import Graph
from libpysal.weights import WSP
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from spreg_endog import IslandWarning, TiesWarning, economic_weights, normalize_weights

from .dense import full
from .helpers import lattice, neighbours

Z = np.random.default_rng(0).normal(size=(25, 2))


@pytest.mark.parametrize(
    ("options", "kernel"),
    [
        ({}, lambda d: 1 / d),
        ({"floor": 0.8}, lambda d: 1 / np.maximum(d, 0.8)),
        ({"kernel": "inverse_power"}, lambda d: d**-2),
        ({"kernel": "inverse_power", "power": 0.5}, lambda d: d**-0.5),
        ({"kernel": "exponential", "bandwidth": 2}, lambda d: np.exp(-d / 2)),
        ({"kernel": np.sqrt}, np.sqrt),
    ],
)
@pytest.mark.parametrize("z", [Z[:, :1], Z], ids=["one", "two"])
def test_kernels(options, kernel, z):
    base = neighbours(25)
    expected = full(base) * kernel(cdist(z, z) + np.eye(25))
    assert_allclose(
        full(economic_weights(base, z, normalize=None, **options)), expected
    )
    rows = expected / expected.sum(axis=1, keepdims=True)
    assert_allclose(full(economic_weights(base, z, **options)), rows)


@pytest.mark.parametrize("side", [5, 15])
def test_normalisations(side):
    raw = neighbours(side**2, 3).sparse.multiply(np.arange(1, side**2 + 1)).tocsr()
    dense = raw.toarray()
    radius = abs(np.linalg.eigvals(dense)).max()
    assert_allclose(full(normalize_weights(raw, "spectral")), dense / radius)
    norm = min(dense.sum(axis=0).max(), dense.sum(axis=1).max())
    assert_allclose(full(normalize_weights(raw, "minmax")), dense / norm)


@pytest.mark.parametrize("tied", [0.3, 0.1 + 0.2])
def test_ties_get_the_smallest_linked_distance(tied):
    line = WSP(lattice(2, "b").sparse)
    with pytest.warns(TiesWarning, match="2 links"):
        w = economic_weights(line, [0.3, tied, 0.8, 2.3], normalize=None)
    assert_allclose(full(w)[0], [0, 2, 2, 0.5])
    assert (
        full(economic_weights(line, [0.3, tied, 0.8, 2.3], floor=0.1, normalize=None))[
            0, 1
        ]
        == 10
    )


def test_keeps_ids_and_aligns_z():
    ids = [f"u{i}" for i in range(25, 0, -1)]
    graph = Graph.from_W(WSP(lattice(5).sparse, id_order=ids).to_W())
    w = economic_weights(graph, pd.Series(Z[:, 0], ids).sample(frac=1, random_state=0))
    assert w.id_order == ids
    assert_allclose(full(w), full(economic_weights(lattice(5), Z[:, 0])))


def test_exponential_kernel_on_a_large_scale():
    w = economic_weights(lattice(5), 1e5 * Z[:, 0], kernel="exponential")
    assert_allclose(full(w).sum(axis=1), 1)
    with pytest.warns(IslandWarning, match="scale of z"):
        economic_weights(
            lattice(5), 1e5 * Z[:, 0], kernel="exponential", normalize=None
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"z": Z[1:]}, "25 units but z has 24"),
        ({"z": np.ones(25)}, "same for all"),
        ({"z": np.r_[np.nan, Z[1:, 0]]}, "missing"),
        ({"kernel": "gauss"}, "kernel must"),
        ({"kernel": np.negative}, "negative"),
        ({"kernel": np.sum}, "same shape"),
        ({"power": 3}, "applies only"),
        ({"floor": 0}, "positive"),
        ({"normalize": "r"}, "normalize must"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        economic_weights(lattice(5), **({"z": Z} | options))
