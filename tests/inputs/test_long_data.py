"""Panels as users bring them: their periods, their first period, their rounding."""

import datetime as dt
import warnings

import libpysal
import numpy as np
import pandas as pd
import pytest
from libpysal.graph import Graph
from libpysal.weights import Kernel
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.spatial.distance import cdist

import spreg_endog as se

from ..helpers import FITS, among, assert_same, every_model, lattice, run, table

UNITS, PERIODS = 25, 8
INDEX = pd.MultiIndex.from_product(
    [range(UNITS), range(PERIODS)], names=["unit", "period"]
)
W = se.panel_weights(lattice(5), INDEX)
DATA = table(se.panel_weights(lattice(5), INDEX)).join(INDEX.to_frame(index=False))
BOTH = ["unit", "period"]
absorbing = among("2siv", "gmm", "ml", "ehsar", "het")


def dynamic(data=DATA, terms="a + b", **options):
    w = se.panel_weights(lattice(5), data[BOTH])
    formula = f"y ~ {terms} | unit + period"
    return se.ML_Endog_W.from_formula(formula, data, w, z="z", time_lag=True, **options)


def dated(periods):
    data = DATA.assign(period=pd.Series(periods)[DATA.period].array)
    return data.sample(frac=1, random_state=0)


MONTHS = pd.date_range("2003-08-01", periods=9, freq="MS")
QUARTERS = pd.period_range("2003Q3", periods=9, freq="Q")
DAYS = pd.bdate_range("2003-12-24", periods=9)
WEEKS = pd.date_range("2004-11-29", periods=9, freq="7D")
CALENDARS = {
    "dates": MONTHS.date,
    "month ends": pd.date_range("2003-08-01", periods=9, freq="ME"),
    "first working days": pd.date_range("2003-01-01", periods=9, freq="BMS"),
    "zoned": pd.date_range("2003-03-26", periods=9, tz="Europe/Rome"),
    "hours": pd.date_range("2003-03-26", periods=9, freq="h"),
    "working days": DAYS,
    "working days as periods": DAYS.to_period("D"),
    "weeks with a holiday": WEEKS + pd.to_timedelta([0, 0, 1, 0, 0, 0, 0, 0, 0], "D"),
    "200308": MONTHS.strftime("%Y%m").astype(int),
    "'200308'": MONTHS.strftime("%Y%m"),
    "2003.08": MONTHS.strftime("%Y.%m").astype(float),
    "2003.583": np.round(2003 + np.arange(7, 16) / 12, 3),
    "2003-08": MONTHS.strftime("%Y-%m"),
    "2003m8": [f"{v.year}m{v.month}" for v in MONTHS],
    "Aug 2003": MONTHS.strftime("%b %Y"),
    "2003-08-01": MONTHS.strftime("%Y-%m-%d"),
    "20031224": DAYS.strftime("%Y%m%d").astype(int),
    "200449": WEEKS.strftime("%G%V").astype(int),
    "20033": QUARTERS.year * 10 + QUARTERS.quarter,
    "2003.3": QUARTERS.year + QUARTERS.quarter / 10,
    "2003Q3": QUARTERS.astype(str),
    "Q3 2003": QUARTERS.strftime("Q%q %Y"),
    "'9'": [str(v) for v in range(7, 16)],
    "categories": pd.Categorical([str(v) for v in range(7, 16)]),
    "ordered": pd.Categorical(list("qwertyuio"), list("qwertyuio"), ordered=True),
    "durations": pd.to_timedelta(range(9), "D"),
}


@pytest.mark.slow
@pytest.mark.parametrize("calendar", CALENDARS)
def test_periods_are_counted_by_their_calendar_and_a_gap_is_refused(calendar):
    periods = CALENDARS[calendar]
    assert_same(dynamic(dated(periods)), dynamic(), 1e-6)
    for skipped in range(1, 8):
        kept = pd.Series(periods).drop(skipped).reset_index(drop=True)
        with pytest.raises(ValueError, match="there is a gap between"):
            dynamic(dated(kept))


def test_the_gap_that_is_named_is_the_real_one():
    months = [200311, 200312, 200401, 200402, 200404, 200405, 200406, 200407]
    with pytest.raises(ValueError, match="between 200402 and 200404"):
        dynamic(dated(months))
    with pytest.raises(ValueError, match="order of the periods"):
        dynamic(dated(MONTHS.strftime("%d/%m/%Y")))


def test_a_period_in_two_types_is_one_period():
    days = [dt.date(2000 + t, 1, 1) for t in DATA.period]
    mixed = [str(day) if j % 3 else day for j, day in enumerate(days)]
    with pytest.warns(se.LabelWarning, match="taken as the same"):
        model = dynamic(DATA.assign(period=mixed))
    assert_same(model, dynamic())
    by_text = se.panel_weights({str(t): lattice(5) for t in range(PERIODS)}, INDEX)
    assert_same(run(FITS["2siv"], DATA, by_text), run(FITS["2siv"], DATA, W))


def test_the_first_period_may_lack_all_but_y():
    data = DATA.assign(kind=np.where(DATA.q2 > 0, "up", "down"), c=DATA.b + 1)
    holed = data.copy()
    holed.loc[data.period == 0, ["c", "kind", "z", "q1"]] = None
    terms = "center(a) + np.log(c) + a:c + kind"
    model, expected = (dynamic(d, terms, q="q1") for d in (holed, data))
    assert_same(model, expected, 1e-9)
    assert_allclose(model.marginal_impacts(), expected.marginal_impacts(), rtol=1e-5)
    by_columns = [
        run(FITS["ml"], d, W, x=d[["c", "kind"]], absorb=BOTH, time_lag=True)
        for d in (holed, data)
    ]
    assert_same(*by_columns, 1e-9)


def test_other_missing_values_are_still_refused():
    first = DATA.period == 0
    for data, terms, message in [
        (
            DATA.assign(b=DATA.b.mask(first | (DATA.index == 9))),
            "b",
            r"1 missing.*\[9\]",
        ),
        (DATA.assign(y=DATA.y.mask(first)), "b", "'y' has 25 missing"),
        (DATA.assign(b=DATA.b.mask(first)), "center(b)", "reads other rows of 'b'"),
    ]:
        with pytest.raises(ValueError, match=message):
            dynamic(data, terms)


def test_swapped_levels_are_noticed_and_the_summary_repeats_it():
    swapped = INDEX.swaplevel().set_names([None, None])
    with pytest.warns(se.AlignmentWarning, match="8 of the 25 ids of w"):
        w = se.panel_weights(lattice(5), swapped)
    with warnings.catch_warnings(action="ignore"):
        model = run(FITS["2siv"], DATA, se.economic_weights(w, DATA.z))
    assert "may be swapped" in model.summary
    square = pd.MultiIndex.from_product([range(9)] * 2, names=["year", "state"])
    with pytest.warns(se.AlignmentWarning, match="first level is 'year'"):
        se.panel_weights(lattice(3), square)
    with pytest.raises(ValueError, match=r"must be \(unit, period\)"):
        se.panel_weights(lattice(3), pd.MultiIndex.from_product([range(12), range(9)]))


@pytest.mark.parametrize(("units", "periods"), [(25, 25), (25, 40), (20, 8), (5, 10)])
def test_levels_in_the_right_order_are_quiet(units, periods):
    index = pd.MultiIndex.from_product([range(units), range(periods)])
    with warnings.catch_warnings(action="error"):
        assert se.panel_weights(lattice(5), index).n == units * periods


AGE = np.random.default_rng(0).uniform(20, 60, UNITS)[DATA.unit] + np.sqrt(DATA.period)


@absorbing
def test_rounding_is_no_variation_within_groups(fit):
    for column in ("b", "z", "y"):
        with pytest.raises(ValueError, match=rf"absorb \['{column}'\]"):
            run(fit, DATA.assign(**{column: AGE.astype("float32")}), W, absorb=BOTH)
    with pytest.raises(ValueError, match="'b' is a combination of 'a'"):
        run(fit, DATA.assign(b=(AGE + DATA.a).astype("float32")), W, absorb=BOTH)
    with warnings.catch_warnings(action="ignore"):
        saved = run(
            fit, DATA.assign(b=AGE.map("{:.7g}".format).map(float)), W, absorb=BOTH
        )
    assert "That may be only rounding" in saved.warnings[0]


def test_real_variation_in_a_narrow_column_is_kept():
    narrow = DATA.assign(b=(AGE + 0.01 * DATA.b).astype("float32"))
    model = run(FITS["ml"], narrow, W, absorb=BOTH)
    assert_same(model, run(FITS["ml"], narrow.astype(float), W, absorb=BOTH), 1e-9)


@among("2siv", "gmm", "ml", "ehsar")
def test_a_z_that_is_fixed_over_time_points_to_no_z(fit):
    mean = DATA.groupby("unit").z.transform("mean")
    with pytest.raises(ValueError, match=r"exogenous under unit effects.*z=None"):
        run(fit, DATA.assign(z=mean), W, absorb=BOTH)
    with pytest.raises(ValueError, match=r"\['mean'\].*leave those columns out of z"):
        run(fit, DATA, W, z=DATA[["z"]].assign(mean=mean), absorb=BOTH)


@every_model
def test_links_among_every_pair_of_a_period_are_refused(fit):
    kept = DATA.drop([3, 50])
    links = se.panel_weights(sparse.csr_array(1 - np.eye(UNITS)), kept[BOTH])
    with pytest.raises(ValueError, match="every pair of units in each period"):
        run(fit, kept, se.economic_weights(links, kept.z), m="links")


@every_model
def test_long_data_with_a_map_s_weights_point_to_panel_weights(fit):
    with pytest.raises(ValueError, match=r"25 units.*200 rows.*panel_weights\(w, "):
        run(fit, DATA, lattice(5))
    with pytest.raises(ValueError, match=r"panel_weights\(m, "):
        run(fit, DATA, W, m=lattice(5))
    with pytest.raises(ValueError, match="exactly these rows"):
        run(fit, DATA[1:], W)
    with pytest.raises(ValueError, match="no rows"):
        run(fit, DATA[:0], W)


POINTS = np.random.default_rng(0).uniform(size=(144, 2))


def hac(kernel):
    return run(FITS["2siv"], table(), robust="hac", gwk=kernel)


# A Gaussian kernel that is cut at its bandwidth is not positive definite.
@pytest.mark.filterwarnings("ignore:The first-stage F of W_y has no value")
@pytest.mark.parametrize("filled", [False, True])
@pytest.mark.parametrize(
    ("function", "shape"),
    [("gaussian", lambda u: np.exp(-(u**2) / 2)), ("quadratic", lambda u: 1 - u**2)],
)
def test_the_advice_for_a_density_kernel_gives_its_true_shape(function, shape, filled):
    gwk = Kernel(POINTS, 0.2, function=function, diagonal=filled)
    with (
        warnings.catch_warnings(action="error"),
        pytest.raises((ValueError, se.KernelWarning), match="pass k from") as caught,
    ):
        hac(gwk)
    assert (caught.type is se.KernelWarning) == filled
    names = {"gwk": gwk, "libpysal": libpysal}
    exec(str(caught.value).split("from: ")[1].split(". Filling")[0].rstrip("."), names)
    u = cdist(POINTS, POINTS) / 0.2
    assert_same(hac(names["k"]), hac(sparse.csr_array(shape(u) * (u <= 1))), 1e-6)


def test_a_graph_s_gaussian_kernel_is_not_told_to_fill_its_diagonal():
    # libpysal's scale differs by version; a pair all but at one place shows it.
    pair = np.array([[0.0, 0.0], [0.0, 1e-9]])
    peak = Graph.build_kernel(pair, kernel="gaussian", bandwidth=1.0).sparse.max()
    with pytest.raises(ValueError, match=f"Its peak is {peak:.4g}"):
        hac(Graph.build_kernel(POINTS, kernel="gaussian", k=8))
