"""This module lists what a draw chooses from: classes, data shapes and options.

Each table is read from the top, so a condition can look at the lines above it. In a
condition, ``d.name`` is the value that was chosen for that name, or None.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

import spreg_endog as se

# Each class is listed in proportion to its share of the draws.
CLASSES = (
    *[se.ML_Endog_W] * 5,
    *[se.GM_Endog_W] * 5,
    *[se.Copula_SAR] * 3,
    *[se.ML_EHSAR] * 2,
    *[se.GS2SLS_Het] * 3,
    *[se.GS2SLS_ManyIV] * 2,
)


# The choices that release 0.4 added apply from this draw on.
SINCE_0_4 = 70_000


def always(d):
    return True


def listed(value):
    """Return one name, or several, as a list."""
    return [value] if isinstance(value, str) else list(value)


@dataclass(frozen=True)
class Choice:
    """One line of a table: in this share of the draws, `name` takes one of `values`.

    The line never applies unless `when` holds. Where `usually` fails, the package
    should refuse the combination, so only a few such draws are made. If several lines
    of one name apply, the last one wins. The line is left out of the draws before
    number `since`, so that a draw which once found a fault stays the same case.
    """

    name: str
    share: float
    values: Sequence
    when: Callable = always
    usually: Callable = always
    since: int = 0


@dataclass(frozen=True)
class Weights:
    """An option's value that stands for spatial weights, which each case builds."""

    name: str

    def __repr__(self):
        return f"<{self.name}>"


@dataclass(frozen=True, repr=False)
class Named:
    """An option's value that prints badly, with a name for the draw's description."""

    name: str
    value: object

    def __repr__(self):
        return self.name


def panel(d):
    return d.periods is not None


def cross_section(d):
    return d.periods is None


def balanced(d):
    return panel(d) and not (d.holes or d.blanks)


def many_iv(d):
    return d.is_a(se.GS2SLS_ManyIV)


def het(d):
    return d.is_a(se.GS2SLS_Het)


def gs2sls(d):
    return het(d) or many_iv(d)


def ehsar(d):
    return d.is_a(se.ML_EHSAR)


def copula(d):
    return d.is_a(se.Copula_SAR)


def likelihood(d):
    return d.is_a(se.ML_Endog_W) or ehsar(d) or d.method == "ml"


def has_z(d):
    return d.n_z is not None


def z_is_optional(d):
    return not (ehsar(d) or copula(d))


def takes_q(d):
    return has_z(d) and not copula(d)


def needs_q(d):
    return has_z(d) and gs2sls(d)


def takes_several(d):
    return not (ehsar(d) or many_iv(d))


def has_one_w(d):
    return not d.several


def has_map(d):
    """Say whether the links come from a map, and so are few and exogenous."""
    return d.links in ("lattice", "nearest", "directed")


def z_can_be_in_x(d):
    return d.n_q is not None or copula(d)


def own_control(d):
    return has_z(d) and not copula(d)


def has_m(d):
    return d.m is not None or gs2sls(d)


def has_q(d):
    return d.n_q is not None


def has_link(d):
    return d.psi is None


def no_effects(d):
    return d.absorb is None and d.factors is None


def no_time_terms(d):
    return d.time_terms is None


def takes_factors(d):
    return balanced(d) and no_time_terms(d) and (likelihood(d) or not d.time_lag)


def can_be_efficient(d):
    return d.robust is None or d.robust == "white"


def bounded_psi(theta, z):
    """Return a spatial coefficient for each unit, as a user's own `psi` would."""
    return theta[1] + theta[0] * np.tanh(z[:, 0])


MAPS = ["lattice", "nearest", "directed"]
UNIT_NAMES = ["numbers", "text"]
SPELLINGS = ["years", "months", "quarters", "waves", "dates", "periods", "categories"]
TERMS = [["kind"], ["I(x1 ** 2)"], ["x1:x2"], ["kind", "I(x1 ** 2)", "x1:x2"]]
LAGS = ["lag(x2)", "lag(x2)", "lag(x2, 2)", "lag(x1)", "lag(y)", "lag(y, 2)"]
LABELS = ["region", "block", "batch", "side", "people", "workers"]
BLANKS = [["y"], ["y"], ["x2"], ["y", "x1"], ["z1", "q1"], LABELS]

SHAPES = (
    Choice("periods", 0.5, [4, 5, 6, 8]),
    Choice("units", 1, [64, 81, 100], cross_section),
    Choice("units", 1, [20, 25, 30], panel),
    Choice("holes", 0.35, [0.03, 0.1], panel),
    Choice("links", 1, MAPS),
    Choice("links", 0.2, ["every pair", "inverse distance", "nearest in z"]),
    Choice("islands", 0.2, ["first", "some"], has_map),
    Choice("normalize", 1, ["row"] * 8 + ["spectral", "minmax", None]),
    Choice("kernel", 1, ["inverse", "inverse", "exponential", "inverse_power"]),
    Choice("kernel", 0.15, [None], has_map),
    Choice("kernel", 0.6, [None], lambda d: has_map(d) and gs2sls(d)),
    Choice("several", 0.15, ["list", "dict"], takes_several),
    Choice("n_z", 1, [1, 1, 1, 2]),
    Choice("n_z", 0.2, [None], z_is_optional),
    Choice("n_q", 0.5, [2, 3], takes_q),
    Choice("n_q", 1, [2, 3], needs_q),
    Choice("over_time", 0.4, ["mean", "previous"], lambda d: panel(d) and not d.n_z),
    Choice("terms", 0.35, TERMS),
    Choice("time_terms", 0.2, ["C(year)", "trend"], panel),
    Choice("lag_term", 0.2, LAGS, panel, since=SINCE_0_4),
    Choice("blanks", 0.2, BLANKS, since=SINCE_0_4),
    Choice("errors", 1, ["normal", "normal", "unequal", "skewed", "dependent"]),
    # The rest say only how the data are written down.
    Choice("unit_names", 1, UNIT_NAMES),
    Choice("spelling", 1, SPELLINGS, panel),
    Choice("shuffled", 0.3, [True]),
    Choice("graph", 0.15, [True]),
    Choice("square_frames", 0.2, [True], cross_section),
    Choice("keys_in_columns", 0.3, [True]),
    Choice("bar", 0.5, [True]),
    Choice("route", 1, ["formula"] * 4 + ["pandas", "numpy"]),
    Choice("route", 1, ["formula"], lambda d: d.lag_term),
)

BORDERS = Weights("borders")
PSI = Named("bounded_psi", bounded_psi)
LINKS = ["normal", Named("scipy.stats.t(3)", stats.t(3))]
BY_UNIT = ["unit", "unit", ["unit", "period"], ["unit", "period"], "period", "region"]
GROUPS = ["region", "block", "batch", ["region", "batch"]]

# An option applies to each class whose constructor has an argument of its name.
OPTIONS = (
    Choice("method", 1, ["2siv", "g2siv", "gmm"], lambda d: d.is_a(se.GM_Endog_W)),
    Choice("method", 1, ["iv", "ml"], copula),
    Choice("m", 0.2, ["links"], usually=has_map),
    Choice("m", 0.12, [BORDERS]),
    Choice("error_lag", 0.2, [False], has_m),
    Choice("z_lag", 0.3, [False], has_m, lambda d: d.error_lag is None),
    Choice("lag_y", 0.1, [False], het, has_one_w),
    Choice("lag_y", 0.2, [False], likelihood, has_one_w, since=SINCE_0_4),
    Choice("w_iv", 0.25, ["links", BORDERS], usually=has_map),
    Choice("absorb", 0.25, GROUPS, cross_section),
    Choice("absorb", 0.7, BY_UNIT, lambda d: panel(d) and no_time_terms(d)),
    Choice("absorb", 0.7, ["unit"], lambda d: d.time_terms),
    Choice("absorb", 0.05, [["unit", "side^period"]], panel, no_time_terms),
    Choice("time_lag", 0.25, [True], usually=panel),
    Choice("time_lag", 0.2, ["system"], panel, lambda d: not (copula(d) or het(d))),
    Choice("factors", 0.15, [1, 1, "auto"], usually=takes_factors),
    Choice("factors", 0.1, [1, 2], takes_factors),
    Choice("regimes", 0.12, ["side"]),
    Choice("weights", 0.25, ["people", "workers"], since=SINCE_0_4),
    Choice("missing", 0.05, ["drop"], since=SINCE_0_4),
    Choice("missing", 1, ["drop"], lambda d: d.blanks, since=SINCE_0_4),
    Choice("constant", 0.08, [False], usually=no_effects),
    Choice("slx_lags", 0.3, [1, 1, 1, 2]),
    Choice("slx_vars", 0.3, [["x1"], ["x2"]], lambda d: d.slx_lags),
    Choice("slx_vars", 0.1, [["x1", "z1"]], lambda d: d.slx_lags and own_control(d)),
    Choice("z_in_x", 0.3, [True], usually=z_can_be_in_x),
    Choice("z_spline", 0.12, [2, 4], usually=own_control),
    Choice("z_slopes", 0.1, [True], usually=has_z),
    Choice("control_degree", 0.12, [2, 3], usually=has_z),
    Choice("robust", 0.45, ["white", "cluster", "cluster", "hac"]),
    Choice("robust", 0.12, ["qml"], usually=likelihood),
    Choice("gwk", 1, [Weights("kernel")], lambda d: d.robust == "hac"),
    Choice("clusters", 1, GROUPS, lambda d: d.robust == "cluster"),
    Choice("clusters", 0.8, ["unit"], lambda d: d.clusters and panel(d)),
    Choice("clusters", 0.15, [["unit", "period"]], lambda d: d.clusters and panel(d)),
    Choice("clusters", 0.2, ["batch"], lambda d: d.robust == "hac"),
    Choice("logdet", 0.1, ["exact", "approx"], usually=likelihood),
    Choice("w_lags", 0.4, [1, 2, 3]),
    Choice(
        "instruments", 0.3, ["x"], usually=lambda d: d.method != "ml", since=SINCE_0_4
    ),
    Choice("copula_x", 0.2, [["x1"], ["x1", "x2"]]),
    Choice("se", 0.2, ["paper"]),
    Choice("psi", 0.15, [PSI]),
    Choice("psi_start", 1, [[0.0, 0.0]], lambda d: d.psi),
    Choice("link", 0.3, LINKS, usually=has_link),
    Choice("index_constant", 0.15, [True], usually=has_link),
    Choice("n_starts", 0.5, [2, 3], usually=has_link),
    Choice("endogenous", 0.12, [False], usually=lambda d: not has_q(d)),
    Choice("max_iter", 0.2, [100], ehsar),
    Choice("max_iter", 0.25, [2, 50], het),
    Choice("epsilon", 0.2, [1e-8]),
    Choice("lag_q", 0.25, [False]),
    Choice("step1c", 0.25, [True]),
    Choice("efficient", 0.3, [True], usually=can_be_efficient),
    Choice("select", 0.35, [True]),
    Choice("mse_weights", 0.6, [{"rho": 1}], lambda d: d.select),
    Choice("bias_correct", 0.25, [False]),
    Choice("exact_traces", 0.2, [True]),
    Choice("spat_diag", 0.3, [False]),
    Choice("spat_impacts", 0.15, ["exact", None, ["simple", "full"]]),
    Choice("white_test", 0.25, [True]),
    Choice("vm", 0.1, [True]),
    Choice("latex", 0.1, [True]),
    Choice("progress", 1, [False]),
    Choice("name_w", 0.1, ["alike & near"]),
    Choice("name_m", 0.1, ["borders"]),
    Choice("name_ds", 0.1, ["100% simulated"]),
)
