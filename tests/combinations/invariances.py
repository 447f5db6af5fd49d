"""This module writes the same data in other ways, which must not change any result.

`EXCEPTIONS` lists where a result truly does change. A line may be added to it only
with a mathematical reason, never because the package happens to behave so.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .case import Case
from .choices import (
    LABELS,
    LAGS,
    OPTIONS,
    SINCE_0_4,
    SPELLINGS,
    TERMS,
    UNIT_NAMES,
    Named,
    ehsar,
    gs2sls,
    many_iv,
    panel,
)
from .claims import saved_and_loaded
from .draw import pick, with_options


@dataclass(frozen=True)
class Twin:
    """The same data, written in another way, and how to fit the same model to them."""

    kind: str
    detail: str
    case: Case
    # The variable that has new units or a new origin, and the ratio of the units.
    variable: str | None = None
    scale: float = 1
    # If given, this case is fitted first, and is then refitted with these changes.
    start: Case | None = None
    changes: dict | None = None

    def fit(self, started):
        """Return the twin's model, given the fit of its start or else the first fit."""
        if self.kind == "saving":
            return saved_and_loaded(started)
        if self.start is None:
            return self.case.fit()
        changes = {k: self.start.argument(k, v) for k, v in self.changes.items()}
        return started.refit(**changes)


def _other(rng, values, present):
    return pick(rng, [value for value in values if value != present])


def _variable(case, rng):
    """Pick a variable of the model. The z go together, since a distance mixes them."""
    draw = case.draw
    names = ["y", "y", "x1", "x2"] + ["z"] * 2 * bool(draw.n_z or draw.kernel)
    name = pick(rng, names + ["q1"] * bool(draw.n_q))
    return name, case.z_names if name == "z" else [name]


def row_order(case, rng):
    """Shuffle the rows of the table and of the weights."""
    return Twin("row order", "rows and weights shuffled", replace(case, order=2))


def names(case, rng):
    """Give the units and the groups other labels, which sort in another order."""
    kind = pick(rng, UNIT_NAMES)
    renamed = replace(case, draw=case.draw.reshaped(unit_names=kind), naming=1)
    return Twin("names", f"units renamed as {kind}, and groups renumbered", renamed)


def spelling(case, rng):
    """Write the periods in another way."""
    if not panel(case.draw):
        return None
    kind = _other(rng, SPELLINGS, case.draw.spelling)
    respelled = replace(case, draw=case.draw.reshaped(spelling=kind))
    return Twin("spelling", f"periods as {kind}", respelled)


def units(case, rng):
    """Multiply one variable by a constant."""
    name, columns = _variable(case, rng)
    if case.draw.weights and rng.random() < 0.3:
        name, columns = "weights", [case.draw.weights]
    scale = pick(rng, [1e6, 1e6, 1e-6, 1e3, 0.01])
    scaled = replace(case, scales=dict.fromkeys(columns, scale))
    return Twin("units", f"{name} times {scale:g}", scaled, name, scale)


def origin(case, rng):
    """Add a constant to one variable."""
    name, columns = _variable(case, rng)
    shift = pick(rng, [-5, 30, 2000])
    shifted = replace(case, origins=dict.fromkeys(columns, shift))
    return Twin("origin", f"{name} plus {shift}", shifted, name)


def route(case, rng):
    """Pass the variables in another way: by formula, as pandas objects or as arrays."""
    if case.draw.lag_term:
        return None
    kind = _other(rng, ["formula", "pandas", "numpy"], case.draw.route)
    return Twin(
        "route", f"by {kind}", replace(case, draw=case.draw.reshaped(route=kind))
    )


def library(case, rng):
    """Give the formula a table of polars or of Arrow."""
    draw = case.draw
    # polars has no type for the periods of pandas.
    if draw.route != "formula" or draw.spelling == "periods":
        return None
    kind = pick(rng, ["polars", "arrow"])
    other = replace(case, draw=draw.reshaped(keys_in_columns=True), library=kind)
    return Twin("library", f"the table in {kind}", other)


def refit(case, rng):
    """Start from a fit with other options, and refit it to have those of the draw."""
    draw = start = case.draw
    changes = {}
    if not draw.n_z and not gs2sls(draw) and rng.random() < 0.8:
        start, changes = draw.reshaped(n_z=1, n_q=pick(rng, [None, 2])), {"z": None}
    # A formula, not an option, says whether there is a constant.
    free = sorted({c.name for c in OPTIONS if c.since <= draw.number} - {"constant"})
    other = with_options(draw, {name for name in free if rng.random() < 0.2})
    options = {k: v for k, v in other.options.items() if k != "constant"}
    options |= {k: v for k, v in draw.options.items() if k == "constant"}
    for name in sorted(options.keys() | draw.options.keys()):
        default = draw.parameters[name].default
        if options.get(name, default) != draw.options.get(name, default):
            changes[name] = draw.options.get(name, default)
    start = replace(case, draw=replace(start, options=options))
    detail = f"refit with {changes}, from {options}"
    return Twin("refit", detail, case, start=start, changes=changes)


def respecified(case, rng):
    """Start from a fit with another formula or other weights, and refit it."""
    draw, shape, changes = case.draw, {}, {}
    if draw.route == "formula" and rng.random() < 0.7:
        shape["terms"] = _other(rng, [None, *TERMS], draw.terms)
        if panel(draw):
            shape["lag_term"] = pick(rng, [None] * len(LAGS) + LAGS)
        changes["formula"] = case.formula
    if not changes or rng.random() < 0.3:
        shape["kernel"] = _other(rng, ["inverse", "exponential"], draw.kernel)
        shape["normalize"] = pick(rng, ["row", "spectral"])
        changes["w"] = Named("<the draw's w>", case.w)
    start = replace(case, draw=draw.reshaped(**shape))
    detail = f"refit with {changes}, from data with {shape}"
    return Twin("refit", detail, case, start=start, changes=changes)


def saved(case, rng):
    """Save the model to a file, and load it."""
    return Twin("saving", "saved and loaded", case)


def by_hand(case, rng):
    """Cut the table and the weights to the rows that remain, and make a lag by hand."""
    draw = case.draw
    # Only lag() can keep a row that lacks its earlier period as a neighbour.
    if not draw.loses_rows or (draw.lag_term and draw.holes):
        return None
    cut = replace(case, is_cut=True, changes={"missing": "raise"})
    return Twin("cutting", "rows cut by hand", cut)


# Each is listed in proportion to its share of the draws.
REWRITINGS = (
    *[row_order] * 3,
    *[names] * 2,
    *[spelling] * 3,
    *[units] * 4,
    *[origin] * 4,
    *[route] * 2,
    *[refit] * 3,
    library,
)
# These join them from draw SINCE_0_4 on. `by_hand` can apply to few draws.
REWRITINGS_0_4 = (*[respecified] * 3, *[saved] * 4, *[by_hand] * 60)


@dataclass(frozen=True)
class TrueException:
    """A case in which results may differ, for a reason in the mathematics.

    It holds for the twins of these `kinds` that meet the condition `when`, which gets
    the draw and the twin. `numbers` is a pattern for the call's name and the number's
    label, and None stands for all results. With a `tolerance`, the results must still
    agree to that share of a standard error. With a pattern for `warnings`, only those
    warnings may differ.
    """

    kinds: str
    when: Callable
    reason: str
    numbers: str | None = None
    tolerance: float | None = None
    warnings: str | None = None


def _has_unequal_row_sums(draw, twin):
    return not np.allclose(twin.case.first_w.sparse.sum(axis=1), 1)


def _is_in_a_product(draw, twin):
    if twin.variable in ("x1", "x2") and draw.z_slopes:
        return True
    return any(twin.variable in term for term in draw.terms or [])


def _has_products(draw, twin):
    return any("x1" in term for term in draw.terms or [])


EXCEPTIONS = (
    TrueException(
        "origin",
        lambda d, t: True,
        "The constant takes up a change of origin.",
        numbers="CONSTANT",
    ),
    TrueException(
        "origin",
        lambda d, t: t.variable in ("x1", "x2") or t.variable in (d.lag_term or ""),
        "As in spreg, this test is on the squares of x alone, and (x + c)^2 holds x.",
        numbers="Breusch-Pagan|breusch_pagan",
    ),
    TrueException(
        "origin",
        lambda d, t: d.constant is False,
        "Without a constant, nothing takes up a change of origin.",
    ),
    TrueException(
        "origin",
        _is_in_a_product,
        "In a square or an interaction, (a + c) b = a b + c b moves b's coefficient.",
    ),
    TrueException(
        "origin",
        lambda d, t: d.regimes and t.variable != "y",
        "Regimes are interactions: the lag of (x + c) D holds c W D, a new column.",
    ),
    TrueException(
        "origin",
        _has_unequal_row_sums,
        "With islands or an unstandardised W, the lag of a constant is not constant.",
    ),
    TrueException(
        "origin",
        lambda d, t: ehsar(d) and t.variable == "y",
        "Adding c to y adds c (1 - psi(z)), a curve in z that the model lacks.",
    ),
    TrueException(
        "origin",
        lambda d, t: ehsar(d) and t.variable == "z",
        "psi's index is a0 + z'a. The origin of z moves a0, or is fixed without a0.",
    ),
    TrueException(
        "units",
        lambda d, t: t.variable == "z" and d.psi,
        "The draw's own psi takes tanh(z), which is in z's units.",
    ),
    TrueException(
        "units",
        lambda d, t: t.variable == "z" and d.kernel and d.normalize is None,
        "An unnormalised kernel is in z's units, as a floor and a bandwidth are.",
    ),
    TrueException(
        "units, origin",
        lambda d, t: many_iv(d) and d.select and not d.mse_weights,
        "The default criterion is the error of the sum of the constant and the slopes.",
    ),
    TrueException(
        "route",
        _has_products,
        "Without a formula each column is a variable, so a square is not followed.",
        numbers="^marginal_impacts",
    ),
    TrueException(
        "route",
        lambda d, t: d.constant is False,
        "Without a constant each category has a column, and a formula compares them.",
        numbers="^marginal_impacts.* (kind|year)_",
    ),
    TrueException(
        "row order, names, route",
        lambda d, t: d.logdet == "approx",
        "Stochastic trace estimation gives each row its own random numbers.",
        tolerance=0.1,
    ),
    TrueException(
        "row order, names, route",
        lambda d, t: d.logdet == "approx" and ehsar(d),
        "A unit with a large psi multiplies that noise, and predict() gives "
        "no standard error by which to judge it. A scenario has one.",
        numbers="^predict .*prediction$",
    ),
    TrueException(
        "route",
        lambda d, t: True,
        "Only a formula has terms.",
        numbers="^wald_test of a term",
    ),
    TrueException(
        "saving",
        lambda d, t: d.psi,
        "A file holds no code, so a psi of the user's is refused.",
    ),
    TrueException(
        "cutting",
        lambda d, t: (
            d.normalize in ("spectral", "minmax") and (d.kernel or not panel(d))
        ),
        "The fit keeps the norm of the whole W, and the user takes that of the rest.",
    ),
    TrueException(
        "cutting",
        lambda d, t: d.links == "nearest in z" or (d.kernel and d.over_time),
        "The fit cuts W. To build it again picks other neighbours, or other means.",
    ),
    TrueException(
        "cutting",
        lambda d, t: True,
        "Only the whole table has the dropped rows, and only its fit reports them.",
        numbers="^predict_missing",
        warnings="neighbours' weight|lost all their neighbours",
    ),
    TrueException(
        "cutting",
        lambda d, t: d.lag_term,
        "A lag made by hand is a variable of its own, which no long run follows.",
        numbers="horizon=long|^impact_path",
        warnings="is treated as strictly exogenous",
    ),
    TrueException(
        "cutting",
        lambda d, t: "y" in (d.lag_term or ""),
        "lag(y) has no impacts and moves in a scenario. A column made by hand is an x.",
        numbers="impacts.* lagged|^scenario",
    ),
    TrueException(
        "cutting",
        lambda d, t: d.lag_term and not d.time_lag,
        "A model with lag() is known to be dynamic, so it is not tested for time lags, "
        "and recommended() adds none.",
        numbers="Last period's x|^recommended|^rivals.*(Together|past)",
    ),
    TrueException(
        "cutting",
        lambda d, t: panel(d) and d.blanks and not d.time_lag,
        "A refit with time lags takes back the first period's rows that lacked only x.",
        numbers="^recommended|^rivals.*(Together|past)",
    ),
    TrueException(
        "cutting",
        lambda d, t: "z1" in (d.blanks or []),
        "A refit without z takes back the rows that lacked only z or q.",
        numbers="^refit|^rivals.*Exogenous",
    ),
    TrueException(
        "cutting",
        lambda d, t: d.blanks == LABELS,
        "A refit with fewer effects takes back the rows that lacked only their label.",
        numbers="^lr_test of effects",
    ),
)


def exceptions_for(twin):
    """Return the true exceptions that hold for a twin."""
    return [
        exception
        for exception in EXCEPTIONS
        if twin.kind in exception.kinds.split(", ")
        and exception.when(twin.case.draw, twin)
    ]


def is_excused(exceptions, text):
    """Say whether one of the exceptions covers the number that this text names."""
    return any(e.numbers and re.search(e.numbers, text) for e in exceptions)


def twins_of(case, count, rewritings=None):
    """Return up to `count` twins of different kinds, whose results must agree."""
    if rewritings is None:
        rewritings = REWRITINGS + REWRITINGS_0_4 * (case.draw.number >= SINCE_0_4)
    rng, found = case.draw.rng("twins"), {}
    for place in rng.permutation(len(rewritings)):
        if len(found) == count:
            break
        twin = rewritings[place](case, rng)
        if twin is None or twin.kind in found:
            continue
        if all(e.numbers or e.tolerance or e.warnings for e in exceptions_for(twin)):
            found[twin.kind] = twin
    return list(found.values())
