import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from libpysal.graph import Graph
from libpysal.weights import WSP, Kernel
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.spatial.distance import cdist

from spreg_endog import (
    IslandWarning,
    SizeLimitError,
    SpecificationWarning,
    TiesWarning,
    economic_weights,
    normalize_weights,
    panel_weights,
)

from ..dense import full
from ..helpers import FITS, every_model, lattice, neighbours, run, table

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
        ({"k": 0}, "k must be an integer"),
        ({"k": 9}, "more than 8 links"),
        ({"over_time": "last"}, "over_time must"),
        ({"over_time": "mean"}, "needs a panel"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        economic_weights(lattice(5), **({"z": Z} | options))


PANEL = pd.MultiIndex.from_product(
    [range(25), ["2003m9", "2003m10", "2003m11", "2003m12"]], names=["unit", "month"]
)
LONG = table(panel_weights(lattice(5), PANEL)).set_axis(PANEL)
SAME_MONTH = np.kron(1 - np.eye(25), np.eye(4))


def by_hand(links, z, k=None):
    """Row-standardised links over the distance in z, keeping each row's k nearest."""
    z = np.reshape(np.asarray(z), (len(links), -1))
    distance = np.where(links > 0, cdist(z, z), np.inf)
    if k is not None:
        distance[distance > np.sort(distance)[:, [k - 1]]] = np.inf
    weights = links / distance
    return weights / weights.sum(axis=1, keepdims=True)


def over_time(z, kind):
    """By pandas, for rows in the order of time."""
    by_unit = z.groupby("unit")
    return by_unit.shift().fillna(z) if kind == "previous" else by_unit.transform(kind)


@pytest.mark.parametrize("k", [None, 1, 4])
def test_every_pair_and_the_nearest(k):
    assert_allclose(full(economic_weights(None, Z, k=k)), by_hand(1 - np.eye(25), Z, k))
    linked = full(lattice(5))
    assert_allclose(full(economic_weights(lattice(5), Z, k=k)), by_hand(linked, Z, k))
    w = economic_weights(None, LONG.z, k=k)
    assert_allclose(full(w), by_hand(SAME_MONTH, LONG.z, k))
    assert w.id_order == PANEL.tolist()


def test_the_nearest_need_no_square_array():
    z = np.random.default_rng(0).normal(size=20_000)
    tracemalloc.start()
    economic_weights(None, z, k=6)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(z) ** 2 / 10
    with pytest.raises(SizeLimitError, match="k="):
        economic_weights(None, z)


@pytest.mark.parametrize("w", [None, lattice(5)], ids=["all", "links"])
def test_a_tie_for_the_last_place_warns_and_leaves_k(w):
    with pytest.warns(TiesWarning, match="tie for the k-th place"):
        found = full(economic_weights(w, np.arange(25) % 2, k=2, kernel=np.ones_like))
    assert ((found == 0.5).sum(axis=1) == 2).all()
    assert not found.diagonal().any()


@pytest.mark.parametrize("kind", ["mean", "first", "previous"])
def test_over_time_in_any_order_and_with_rows_missing(kind):
    kept = np.setdiff1d(range(100), [0, 9, 15])
    z = LONG.z.iloc[kept]
    order = np.random.default_rng(0).permutation(len(z))
    links = panel_weights(lattice(5), z.index[order])
    expected = by_hand(full(links), over_time(z, kind).iloc[order])
    assert_allclose(full(economic_weights(links, z, over_time=kind)), expected)
    expected = by_hand(SAME_MONTH[kept][:, kept], over_time(z, kind), 3)
    assert_allclose(full(economic_weights(None, z, over_time=kind, k=3)), expected)


@pytest.mark.parametrize("kind", [None, "mean", "previous"])
def test_a_maps_links_are_repeated_in_each_period_of_z(kind):
    kept = np.setdiff1d(range(100), [0, 9, 15])
    z = LONG.z.iloc[kept]
    order = np.random.default_rng(0).permutation(len(z))
    unit = z.index.get_level_values("unit")
    links = full(lattice(5, "b"))[unit][:, unit] * SAME_MONTH[kept][:, kept]
    expected = by_hand(links, over_time(z, kind) if kind else z)[order][:, order]
    z = z.iloc[order]
    for w in (
        economic_weights(lattice(5), z, over_time=kind),
        economic_weights(
            full(lattice(5)), z.to_numpy(), over_time=kind, ids=z.index.to_frame()
        ),
    ):
        assert_allclose(full(w), expected)
        assert w.id_order == z.index.tolist()
    with pytest.raises(ValueError, match="not among the ids of w"):
        economic_weights(lattice(5), z.rename(lambda j: j + 1, level="unit"))


@pytest.mark.parametrize("kind", ["mean", "first", "previous"])
def test_z_may_reach_back_before_the_sample(kind):
    later = PANEL.get_level_values("month") != "2003m9"
    links = panel_weights(lattice(5), PANEL[later])
    expected = by_hand(full(links), over_time(LONG.z, kind)[later])
    for z in (LONG.z, LONG.z.swaplevel()[::-1]):
        assert_allclose(full(economic_weights(links, z, over_time=kind)), expected)
    with pytest.raises(ValueError, match=r"z lacks these rows of w: \[\(24, "):
        economic_weights(links, LONG.z[:-1], over_time=kind)


def test_distance_weights_give_the_gravity_form():
    points = np.random.default_rng(1).uniform(size=(25, 2))
    distance = cdist(points, points)
    with np.errstate(divide="ignore"):
        inverse = 1 / distance
    expected = by_hand(np.where(distance > 0, inverse, 0), Z)
    assert_allclose(full(economic_weights(inverse, Z)), expected)
    ids = [f"u{j}" for j in range(25)]
    frame = pd.DataFrame(inverse, ids, ids).iloc[:, ::-1]
    z = pd.DataFrame(Z, ids).sample(frac=1, random_state=0)
    assert_allclose(full(economic_weights(frame, z)), expected)
    triangle = np.maximum(1 - distance / 0.6, 0) * (distance > 0)
    assert_allclose(
        full(economic_weights(Kernel(points, 0.6), Z)), by_hand(triangle, Z)
    )
    with pytest.warns(SpecificationWarning, match="seems to hold distances"):
        economic_weights(distance, Z)
    with pytest.raises(ValueError, match="must name the same units"):
        economic_weights(frame.reset_index(drop=True), Z)


@pytest.mark.parametrize("time_lag", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"k": 3, "normalize": "spectral"},
        {"over_time": "mean"},
        {"over_time": "first", "k": 2},
        {"over_time": "previous", "normalize": "minmax"},
    ],
    ids=str,
)
@pytest.mark.parametrize("w", [None, lattice(5)], ids=["all", "map"])
def test_each_kind_rebuilds_itself_from_a_new_z(w, options, time_lag):
    data = LONG.rename(lambda month: int(month[5:]), level="month")
    w = None if w is None else panel_weights(w, data.index)
    shuffled = data.sample(frac=1, random_state=0)
    with warnings.catch_warnings(action="ignore"):
        model = run(
            FITS["ml"],
            shuffled,
            economic_weights(w, data.z, **options),
            time_lag=time_lag,
        )
    new = data.z.copy()
    new[model.index] = data.a[model.index]
    rows = data.index.get_indexer(model.index)
    expected = full(economic_weights(w, new, **options))[rows][:, rows]
    rebuilt = model._prepared.recipe(new.to_numpy()[rows, None])
    assert_allclose(rebuilt.toarray(), expected)
    assert not any("AlignmentWarning" in text for text in model.warnings)


def test_a_model_may_be_given_the_earlier_values_instead():
    w = economic_weights(None, LONG.z, over_time="previous")
    recipe = run(
        FITS["2siv"], LONG, w, z=over_time(LONG.z, "previous")
    )._prepared.recipe
    assert_allclose(
        recipe(LONG[["a"]].to_numpy()).toarray(), by_hand(SAME_MONTH, LONG.a)
    )


def test_the_bootstrap_picks_the_nearest_anew():
    data = table()
    model = run(FITS["2siv"], data, economic_weights(None, data.z, k=5))
    with warnings.catch_warnings(action="ignore"):
        by_recipe = model.bootstrap(5, seed=0)
        by_function = model.bootstrap(
            5,
            seed=0,
            rebuild_w=lambda z: sparse.csr_array(by_hand(1 - np.eye(144), z, 5)),
        )
    assert_allclose(by_recipe.draws, by_function.draws, rtol=1e-6)


@every_model
def test_links_that_z_chose_are_not_exogenous(fit):
    data = table()
    w = economic_weights(None, data.z, k=5, normalize=None)
    for weights in (w, normalize_weights(w)):
        with pytest.raises(ValueError, match=r"5 nearest in z.*m='links' cannot"):
            run(fit, data, weights, m="links")
    with pytest.raises(ValueError, match="w_iv='links' cannot"):
        run(FITS["het"], data, w, w_iv="links")


def test_links_that_z_chose_are_noticed_without_their_recipe():
    data = table()
    w = economic_weights(None, data.z, k=5).sparse
    with pytest.warns(SpecificationWarning, match="each unit to its nearest in z"):
        run(FITS["2siv"], data, w, m="links", z_lag=False)
    for z in (data.z, data.z.round()):
        with warnings.catch_warnings(action="ignore"):
            model = run(FITS["2siv"], data, z=z, m="links")
        assert not any("nearest" in text for text in model.warnings)


def test_a_panel_that_was_paired_as_one_cross_section_is_noticed():
    data = LONG.reset_index()
    groups = data[["unit", "month"]]
    with warnings.catch_warnings(action="ignore"):
        pooled, told = (
            run(
                FITS["ml"], data, economic_weights(None, data.z, ids=ids), absorb=groups
            )
            for ids in (None, groups)
        )
    assert "was not told the periods" in pooled.summary
    assert "AlignmentWarning" not in told.summary
    with pytest.raises(ValueError, match=r"repeat.*\(unit, period\)"):
        economic_weights(None, data.set_index("unit").z)


def test_links_that_z_chose_do_not_test_its_residual():
    data = table()
    model = run(FITS["2siv"], data, economic_weights(None, data.z, k=5))
    with pytest.raises(ValueError, match="z chose W's links"):
        model.first_stage_dependence_test()
