"""This module lists the calls that follow a fit: every method, and every plot.

A call is a function of the fitted model `m` and of its case `c`. Attributes need no
line here, because `members` reads them all. It also calls every method of the objects
that the calls return, such as the exports of a table.
"""

import inspect
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import shapely
from matplotlib.figure import Figure

import spreg_endog as se

from . import claims
from .choices import always, ehsar, gs2sls, likelihood, panel
from .draw import pick
from .dropping import read_lag


@dataclass(frozen=True)
class Call:
    """One use of a method or a plot, made in this share of the draws.

    The first word of `name` is the method's name. If `compared`, the result must be the
    same when the data are written in another way. Where `usually` fails for the draw,
    the call should be refused, so it is made ten times less often. Each of the
    `claims` must hold of the first fit's result.
    """

    name: str
    run: Callable
    share: float = 1
    compared: bool = True
    usually: Callable = always
    claims: Sequence[Callable] = ()

    @property
    def method(self):
        """Return the name of the method or the function that is called."""
        return self.name.split()[0]


def plain(method, /, share=1, compared=True, usually=always, **arguments):
    """Return the call of a method with fixed arguments."""
    name = " ".join([method, *(f"{k}={v}" for k, v in arguments.items())])
    return Call(
        name, lambda m, c: getattr(m, method)(**arguments), share, compared, usually
    )


def plot(name, arguments, share=0.03, usually=always):
    """Return the call of a plot, whose positional arguments come from a function."""

    def run(m, c):
        axes = Figure(figsize=(4, 3), dpi=40).subplots()
        getattr(se.plots, name)(*arguments(m, c), ax=axes)
        axes.figure.draw_without_rendering()

    return Call(f"plots.{name}", run, share, False, usually)


def _alone(m, c):
    return [m]


def _slope(m):
    """Return the name of x1's coefficient, which regimes change."""
    return next(name for name in m.name_x if "x1" in name)


def _squares(points, index):
    """Return a small square at each point, as a map."""
    x, y = points.T
    squares = shapely.box(x, y, x + 0.05, y + 0.05)
    return geopandas.GeoDataFrame(geometry=squares, index=index)


def _with_map(m, c):
    """Return the model, and a map that has a square for each of its rows."""
    units = c.sample.table.unit.to_numpy()[c.rows_of(m.y)]
    return [m, _squares(c.sample.points[units], m.index)]


def _scenario_with_map(m, c):
    if panel(c.draw):
        return [_scenario(m, c), _squares(c.sample.points, c.unit_labels)]
    return [_scenario(m, c), _with_map(m, c)[1]]


def _in_first_units(c, predicted):
    """Return predictions in the sample's order, and in y's first units and origin."""
    values = (predicted[:, 0] - c.origins.get("y", 0)) / c.scales.get("y", 1)
    return c.in_sample_order({"prediction": values})


def _predict_new_x(m, c):
    c = c.remaining
    table, _ = c.moved(["x1"])
    if c.draw.lag_term:
        # A lag() is not computed again, so new data hold it under its own name.
        table["lagged"] = table.lagged.fillna(table[read_lag(c.draw.lag_term)[0]])
        table[c.draw.lag_term] = table.lagged
    if c.draw.route == "formula":
        return _in_first_units(c, m.predict(data=c.watched("data", c.as_data(table))))
    return _in_first_units(c, m.predict(c.as_given("x", c.regressors(table))))


def _predict_new_w(m, c):
    c = c.remaining
    borders = c.weights("borders")
    w = [borders, c.first_w] if c.draw.several else borders
    return _in_first_units(c, m.predict(w=w))


def _scenario(m, c):
    """Return the scenario in which x1, and z1 if there is one, rise in some units."""
    c, names = c.remaining, ["x1", "z1"] if c.draw.n_z else ["x1"]
    table, is_moved = c.moved(names)
    # Weights that were not built from z cannot be rebuilt, so they are held.
    w = c.w if c.draw.kernel is None else None
    if c.draw.route == "formula":
        keys = list(table.index.names) if c.draw.keys_in_columns else []
        new = c.as_data(table)[keys + names][is_moved]
        return m.scenario(c.watched("data", new), w=w)
    rows = slice(None) if c.draw.route == "numpy" else is_moved
    new = {"x": c.regressors(table)} | ({"z": table[c.z_names]} if c.draw.n_z else {})
    return m.scenario(
        w=w, **{k: c.as_given(k, frame[rows]) for k, frame in new.items()}
    )


def _scenario_numbers(m, c):
    scenario = _scenario(m, c)
    means = scenario.mean(by=c.sample.table.side.to_numpy()[c.rows_of(m.y)])
    return pd.concat([c.in_sample_order(scenario.to_frame()), means.sort_index()])


def _unit_impacts(m, c):
    return c.in_sample_order(m.unit_impacts(level=0.9))


def _nonlinear_wald(m, c):
    """Test a ratio of two slopes. Its value is restated in the case's units."""
    other = next(name for name in m.name_x if "x2" in name)
    ratio = -c.scales.get("x2", 1) / c.scales.get("x1", 1)
    return m.wald_test(lambda b: b[_slope(m)] / b[other], ratio)


def _whole_term(m, c):
    """Return the term of the formula that has most columns, and their names."""
    term = "C(year)" if c.draw.time_terms == "C(year)" else "kind"
    return term, [
        name for name in m.name_x if name.startswith(f"{term}[") and ":" not in name
    ]


def _has_a_category(d):
    has_one = d.time_terms == "C(year)" or "kind" in (d.terms or [])
    return has_one and d.route == "formula"


def _wald_of_columns(m, c):
    """Test the columns of a whole term by the matrix R, which needs no names."""
    term, names = _whole_term(m, c)
    return m.wald_test(np.eye(m.k)[np.isin(m.name_x, names)] if names else term)


def _combination(m, c):
    return m.combination({"Square": f"`{_slope(m)}` * `{_slope(m)}`"}, 0.9)


def _square_by_hand(m, c):
    """Return the square of a slope, and its standard error by the delta method."""
    slope, std_err = m.params[_slope(m)], m.bse[_slope(m)]
    columns = {"estimate": slope**2, "std_err": 2 * abs(slope) * std_err}
    return pd.DataFrame(columns, ["Square"])


def _in_order_of_blanks(c, table, predicted):
    """Return predictions of missing y in the sample's order and in y's first units."""
    scale, rows = c.scales.get("y", 1), c.rows[table.y.isna()]
    estimate = (predicted.prediction - c.origins.get("y", 0)) / scale
    frame = pd.DataFrame({"estimate": estimate, "std_err": predicted.std_err / scale})
    return frame.set_axis(rows).sort_index()


def _predict_blanks(m, c, share=0):
    """Pass the table again, without this share of its y, and predict each missing y."""
    is_hidden = c.draw.rng("hidden").random(len(c.sample.table)) < share
    table = c.table.assign(y=c.table.y.mask(is_hidden[c.rows]))
    if c.draw.route == "formula":
        given = {"data": c.watched("data", c.as_data(table))}
    else:
        given = {k: c.as_given(k, v) for k, v in c.variables(table).items()}
        names = c.draw.options.keys() & {"absorb", "regimes", "weights"}
        given |= {name: c.argument(name, c.draw.options[name]) for name in names}
    return _in_order_of_blanks(c, table, m.predict_missing(**given, level=0.9))


def _predict_dropped(m, c):
    return _in_order_of_blanks(c, c.table, m.predict_missing())


def _drops_y(d):
    return "y" in (d.blanks or [])


def _spillovers_at_zero(m):
    return {name: 0.0 for name in m.name_x if name.endswith("_y") and name[0] != "L"}


def _anderson_rubin_from_x(m, c):
    return m.anderson_rubin_test(_spillovers_at_zero(m), instruments="x")


def _set_from_x(m, c):
    """Return the ends of the set from x, each with rho's usual standard error."""
    ends = m.anderson_rubin_set(instruments="x").to_frame().stack()
    frame = pd.DataFrame({"estimate": ends.to_numpy()})
    return frame.assign(std_err=m.bse[ends.index.get_level_values(0)].to_numpy())


def _anderson_rubin(m, c):
    values = _spillovers_at_zero(m)
    if c.draw.z_in_x or gs2sls(c.draw):
        values |= {n: 0.0 for n in m.name_x if "z" in n and "control" not in n}
    return m.anderson_rubin_test(values)


def _likelihood_ratio(m, c):
    """Test the model against itself without lagged x, or else against a larger one."""
    if c.draw.slx_lags:
        return m.lr_test(m.refit(slx_lags=0, slx_vars=None))
    return m.refit(slx_lags=1).lr_test(m)


def _has_logll(d):
    return likelihood(d) and d.robust in (None, "qml") and not d.factors


def _without_last_effects(m, c):
    """Test the model against itself without the last of its sets of fixed effects."""
    names = c.draw.absorb
    fewer = names[:-1] if isinstance(names, list) else None
    return m.lr_test(m.refit(absorb=c.argument("absorb", fewer)))


def _profile(m, c):
    has_one_rho = not (ehsar(c.draw) or c.draw.several or c.draw.lag_y is False)
    name = "rho" if has_one_rho else _slope(m)
    ends = m.profile_interval(name)
    std_err = m.bse.get(name, m.bse.get("W_y"))
    return pd.DataFrame({"estimate": ends, "std_err": std_err}, ["lower", "upper"])


def _bootstrap(m, c):
    rebuild = False if c.draw.kernel is None else None
    return m.bootstrap(3, rebuild_w=rebuild, impacts=True, progress=False)


def _compare(m, c):
    return se.compare({"One": m, "Other": m}, impacts=True)


CALLS = (
    plain("to_frame", level=0.9),
    plain("conf_int", compared=False),
    plain("as_spreg", compared=False),
    plain("error_moments"),
    plain("diagnostics"),
    # diagnostics() runs these on every draw, so few draws call them again.
    plain("endogeneity_test", 0.3),
    plain("endogeneity_test", 0.3, usually=_has_logll, kind="lr"),
    plain("chow_test", 0.3),
    plain("overidentification_test", 0.2),
    plain("heteroskedasticity_test", 0.2),
    plain("heteroskedasticity_test", 0.2, kind="breusch_pagan"),
    plain("normality_test", 0.2),
    plain("spatial_dependence_test", 0.2),
    plain("first_stage_dependence_test", 0.2),
    plain("serial_test", 0.2),
    plain("factor_test", 0.1, seed=1),
    plain("curvature_test", 0.2),
    plain("heterogeneity_test", 0.2),
    plain("heteroskedasticity_test", 0.5, kind="white"),
    plain("spatial_dependence_test", 0.3, exact=True),
    plain("heterogeneity_test", 0.3, kind="score"),
    plain("lambda_test"),
    plain("kappa_test"),
    plain("joint_test"),
    plain("lm_tests"),
    plain("comfac_test"),
    plain("mundlak_test", 0.5),
    plain("instrument_strength"),
    Call("wald_test of a name", lambda m, c: m.wald_test(f"`{_slope(m)}` = 0")),
    Call("wald_test of a ratio", _nonlinear_wald),
    Call(
        "wald_test of a term",
        lambda m, c: m.wald_test(_whole_term(m, c)[0]),
        usually=_has_a_category,
        claims=[claims.equals(_wald_of_columns)],
    ),
    Call("combination", _combination, 0.5, claims=[claims.equals(_square_by_hand)]),
    Call("lr_test", _likelihood_ratio, 0.4, usually=_has_logll),
    Call(
        "lr_test of effects",
        _without_last_effects,
        usually=lambda d: _has_logll(d) and d.absorb,
    ),
    Call("anderson_rubin_test", _anderson_rubin),
    Call("anderson_rubin_test from x", _anderson_rubin_from_x, 0.6),
    Call("anderson_rubin_set from x", _set_from_x, 0.2),
    plain("impacts", level=0.9),
    plain("impacts", horizon="long"),
    plain("impacts", 0.1, compared=False, method="approx"),
    plain("marginal_impacts", 0.5, level=0.9),
    plain("marginal_impacts", 0.5, horizon="long"),
    plain("impact_path", 0.5, periods=3),
    Call("unit_impacts", _unit_impacts, 0.5),
    Call("psi_frame", lambda m, c: c.in_sample_order(m.psi_frame())),
    Call("predict", lambda m, c: _in_first_units(c, m.predict()), 0.5),
    Call("predict with new x", _predict_new_x, 0.5),
    Call("predict with new w", _predict_new_w, 0.25),
    Call("predict_missing", partial(_predict_blanks, share=0.08)),
    Call(
        "predict_missing of dropped rows",
        _predict_dropped,
        usually=_drops_y,
        claims=[claims.equals(_predict_blanks)],
    ),
    Call("scenario by row", _scenario_numbers, 0.4),
    Call("scenario", _scenario, 0.1, compared=False),
    plain("impacts_table", 0.1, compared=False),
    plain("impacts_table", 0.05, compared=False, marginal=True),
    Call("compare", _compare, 0.15, compared=False),
    Call("refit", lambda m, c: m.refit(z=None).to_frame(), 0.1),
    Call(
        "recommended",
        lambda m, c: m.recommended(),
        0.15,
        claims=[
            claims.is_sound,
            claims.is_its_own_recommendation,
            claims.equals_the_direct_call,
            claims.survives_saving,
        ],
    ),
    plain("rivals", 0.06, progress=False),
    Call("bootstrap", _bootstrap, 0.1, compared=False),
    Call("profile_interval", _profile, 0.2, usually=_has_logll),
    plain("anderson_rubin_set", 0.04, compared=False),
    plot("anderson_rubin", _alone, 0.01),
    plot("coefficients", _alone),
    plot("factors", _alone, 0.3, lambda d: d.factors),
    plot("impact_path", _alone, 0.15, lambda d: d.time_lag),
    plot("moran_scatter", _alone),
    plot("psi", _alone, 0.2, ehsar),
    plot("selection", _alone, 0.3, lambda d: d.select),
    plot("z_curve", _alone, 0.2, lambda d: d.z_spline),
    plot("rivals", lambda m, c: [m.rivals(progress=False)], 0.01),
    plot("impacts_map", lambda m, c: [*_with_map(m, c), m.impacts().index[0]]),
    plot("psi_map", _with_map, 0.15, ehsar),
    plot("residual_clusters", _with_map, 0.02),
    plot("scenario_map", _scenario_with_map, 0.02),
)

# These methods of a table need a file name. They are slow, so few draws call them.
WRITERS = {"to_docx": "table.docx", "to_excel": "table.xlsx"}
WRITERS_SHARE = 0.1
# An export gets each of these options that it takes in this share of the draws.
EXPORT_OPTIONS = {
    "digits": [0, 6],
    "caption": ["Growth & trade, in %"],
    "labels": [{"x1": "x_1 (%)"}],
    "rows": [["x1"]],
    "statistic": ["t", "p", "ci"],
    "stars": [False, (0.2, 0.02, 0.002)],
    "extra_rows": [{"Sample": "All & more"}],
    "label": ["tab:growth"],
    "page": [(200, 200)],
    "escape": [False],
}
EXPORT_OPTIONS_SHARE = 0.3


def calls_of(draw, calls=CALLS):
    """Return the calls that this draw makes."""
    return [
        call
        for call in calls
        if draw.rng(call.name).random()
        < call.share * (1 if call.usually(draw) else 0.1)
        and (hasattr(draw.estimator, call.method) or not is_method(call))
    ]


def is_method(call):
    """Say whether the call is of a method, rather than of a function of the package."""
    return not (call.method.startswith("plots.") or hasattr(se, call.method))


def _with_export_options(method, draw):
    """Return a method of a table with this draw's options for it."""
    options = {}
    for name in EXPORT_OPTIONS.keys() & inspect.signature(method).parameters.keys():
        rng = draw.rng(f"{method.__name__} {name}")
        if rng.random() < EXPORT_OPTIONS_SHARE:
            options[name] = pick(rng, EXPORT_OPTIONS[name])
    return partial(method, **options)


def _write(method, name):
    with tempfile.TemporaryDirectory() as folder:
        method(Path(folder, name))


@cache
def methods_of(kind):
    """Return the names of a class's methods, without its properties."""
    found = inspect.getmembers(kind)
    return {name for name, member in found if callable(member)}


def members(value, draw):
    """Yield a name and a function for each public member of an object of the package.

    The methods of a fitted model are left out, because they are in `CALLS`.
    """
    is_model = isinstance(value, se.SpatialResults)
    if not (is_model or type(value).__module__.startswith("spreg_endog")):
        return
    yield "repr", partial(repr, value)
    for name in dir(value):
        if name.startswith("_") and name != "_repr_html_":
            continue
        if name not in methods_of(type(value)):
            yield name, partial(getattr, value, name)
        elif not is_model or name == "_repr_html_":
            method = _with_export_options(getattr(value, name), draw)
            if name not in WRITERS:
                yield name, method
            elif draw.rng(name).random() < WRITERS_SHARE:
                yield name, partial(_write, method, WRITERS[name])
