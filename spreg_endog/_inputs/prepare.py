"""This module checks a model's arguments together and assembles its data."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._base import options
from .._base.notes import Note
from .._base.typing import Array
from .._data.data import Columns, Data
from .._linalg.operator import Operator
from .._linalg.row_scale import RowScale
from ..exceptions import AlignmentWarning
from .covariance_options import Errors, read_observation_weights
from .model_options import check_wz, read_slx_vars, read_z_terms, without_redundant_lags
from .option_limits import check_orders, limited_count, require_room_for_columns
from .panel.factor_grid import read_count, with_unit_and_period
from .panel.timeline import Timeline, read_time_lag
from .rank import Dropped, check_rank, drop_columns, undo_rounding
from .rows.data_arguments import DataArguments
from .rows.groups import (
    Groups,
    absorbing,
    columns_among,
    groupings_in,
    read_effects,
    read_regimes,
    set_aside_effects,
    with_regimes,
)
from .rows.labels import category_notes
from .rows.matching import Units, read_ids
from .rows.panel_evidence import index_the_rows, stacked_the_other_way
from .rows.read_columns import EncodedColumns, Encoding
from .weights.error_weights import Dependence, read_others
from .weights.lazy import notes_from_building, submatrix
from .weights.read_weights import (
    Named,
    Placed,
    island_notes,
    match_rows,
    named_weights,
    place_beside,
    require_distinct,
)
from .weights.recipe import Recipe, recipe_for


@dataclass(frozen=True)
class Prepared:
    """This class holds a model's `Data` and their link to the user's input.

    Estimators see only `data`. Reports, predictions and refits need the rest: the rows'
    labels, how columns were encoded, and how the weights were built.
    """

    data: Data
    units: Units
    # The rows as given, and those of them that are fitted: all, but for a time lag.
    given: Units
    rows: Array
    # The fitted rows' units and periods; None if the data are not a panel.
    timeline: Timeline | None
    encodings: dict[str, Encoding]
    # The columns of x as given, and those of them that the fit leaves out.
    name_x: tuple[str, ...]
    dropped_x: Dropped
    z_role: str
    # How each lag matrix was built, and how M is made from z, where that is known.
    built_by: tuple[Recipe | None, ...]
    m_recipe: Recipe | None
    notes: list[Note]

    @property
    def kept_x(self) -> Array:
        """Mark the columns of x, as it was given, that the model keeps."""
        return self.dropped_x.kept

    @property
    def recipes(self) -> tuple[Recipe | None, ...]:
        """Return how a fit may rebuild each lag matrix from a new z.

        The GS2SLS classes take W as given, so they have None for every matrix.
        """
        return self.built_by if self.z_role == "z" else (None,) * len(self.built_by)

    @property
    def recipe(self) -> Recipe | None:
        """Return the recipe of the first lag matrix, if it has one."""
        return self.recipes[0]


def prepare(
    arguments: Mapping[str, Any],
    errors: Errors,
    dependence: Dependence,
    *,
    optional_z: bool = False,
    several_w: bool = False,
    linear_control: bool = True,
) -> Prepared:
    """Check a model's variables, and put its weights in the order of the rows.

    `arguments` are the constructor's, by name. `optional_z` lets z be None, and
    `several_w` lets `w` be a list or a dict. `linear_control` says whether z's
    first-stage residual is among the regressors.

    Warnings are not raised here. They are returned in `Prepared.notes`.
    """
    z_spline = limited_count("z_spline", arguments.get("z_spline", 0), 0)
    z_slopes = options.flag("z_slopes", arguments.get("z_slopes", False))
    # Unobserved common factors need unit and period effects.
    two_way = read_count(arguments.get("factors", 0)) != 0
    constant = options.flag("constant", arguments["constant"])
    z_in_x = options.flag("z_in_x", arguments.get("z_in_x", True))
    slx_lags = limited_count("slx_lags", arguments["slx_lags"], 0)
    time_lag = read_time_lag(arguments.get("time_lag", False))
    absorb, regimes = arguments["absorb"], arguments["regimes"]
    z_role = "z" if "z" in arguments else "yend"
    variables = DataArguments(arguments, ("y", "x", z_role, "q"))
    if z_role == "z" and not variables.has("z"):
        _check_without_z(optional_z, variables.has("q"), z_in_x)
        dependence = dependence.without_z()
    named = named_weights(arguments["w"], several_w)

    # The first matrix settles which unit each row is, and a time lag which are fitted.
    n = variables.extent.n
    clues = read_ids(arguments["ids"], variables.extent.index, n)
    labels = columns_among([absorb, errors.clusters, regimes], n)
    clues = replace(clues, groups=labels)
    given, first_matrix = match_rows(named[0].weights, clues, n, named[0].role)
    needed_by = "time_lag" if time_lag else "factors" if two_way else ""
    timeline = Timeline.of(
        given.ids, first_matrix, needed_by, arguments.get("lacks_lags")
    )
    if timeline is not None and time_lag:
        timeline = timeline.after_first_period()
    fitted = None if timeline is None else timeline.rows
    units = given if fitted is None else given.only(fitted)

    # Absorbed effects hold the constant.
    absorbs = two_way or bool(groupings_in(absorb, n))
    has_constant = constant or absorbs
    tables = variables.read(has_constant, units.rows)
    past = None
    if timeline is not None and fitted is not None:
        further = [place_beside(v.weights, given, v.role).matrix for v in named[1:]]
        whole = {"y": tables["y"]}
        if time_lag == "system" and variables.has("z"):
            whole = DataArguments(arguments, ("y", "z")).read(True, None)
        whole_y, whole_z = (_columns(whole, role).values for role in "yz")
        past = timeline.past(whole_y[:, 0], [first_matrix, *further], whole_z)
        tables["y"] = tables["y"].only(fitted)
    aside = set_aside_effects(timeline, has_constant)
    absorbs = absorbs or bool(aside)
    tables = undo_rounding(tables, has_constant)
    y, x, z, q = (_columns(tables, role) for role in ("y", "x", z_role, "q"))

    # z is a regressor beside its other terms. But without q it is a combination of x
    # and its first-stage residual, so a linear control term already stands for it.
    if (z_spline or z_slopes) and (q.k or not linear_control):
        z_in_x = True

    placed = [
        Placed(submatrix(first_matrix, fitted), units.ids, given.matched.notes("w"))
    ]
    placed += [place_beside(each.weights, units, each.role) for each in named[1:]]
    lags, recipes, notes = _lag_matrices(named, placed, units, z, [x, q])
    w_iv, m, m_recipe, new_notes = read_others(
        dependence, lags[0], recipes[0], units, z
    )
    notes += new_notes

    first_period = tables["x"].left_out if "x" in tables else None
    period = timeline.period if timeline is not None and time_lag else None
    dropped, new_notes = drop_columns(x, has_constant, first_period, period)
    notes += new_notes
    kept_x = dropped.kept

    split = None
    if regimes is not None:
        width = x.varies[kept_x].sum() + 1 + (z.k if z_in_x else 0)
        split, new_notes = read_regimes(regimes, units, clues, width)
        notes += new_notes
    filters = m if dependence.error_lag or dependence.z_lag else None
    weights, name_weights = read_observation_weights(arguments["weights"], units, clues)
    scale = RowScale.of(weights, ~timeline.set_aside if timeline else slice(None))
    absorbed = None
    if absorbs:
        factors = read_effects(absorb, units, clues, timeline)
        if factors:
            notes += _effect_notes(factors, lags[0], units)
            notes += _pooling_notes(factors, recipes)
        # The effects hold the constants, so they must hold each regime's.
        factors = factors if split is None else with_regimes(factors, split)
        if two_way and timeline is not None:
            factors = with_unit_and_period(factors, timeline)
        else:
            factors = factors + aside
        absorbed = absorbing(factors, filters, scale)
        tables = undo_rounding(tables, has_constant, absorbed.full)
        y, x, z, q = (_columns(tables, role) for role in ("y", "x", z_role, "q"))
    covariance, new_notes = errors.read(units, clues, absorbed)
    notes += new_notes

    encodings = {role: table.encoding for role, table in tables.items()}
    notes += _category_notes(encodings)
    slx_x, slx_z = read_slx_vars(
        arguments["slx_vars"], slx_lags, x, z, encodings.get("x"), kept_x
    )
    data = Data(
        y=y.values[:, 0],
        x=x.take(kept_x),
        z=z,
        q=q,
        w=lags[0],
        w_iv=w_iv,
        m=m,
        name_y=y.names[0],
        constant=constant and not absorbs,
        slx_lags=slx_lags,
        z_in_x=z_in_x,
        covariance=covariance,
        error_lag=dependence.error_lag,
        z_lag=dependence.z_lag,
        absorbed=absorbed,
        past=past,
        set_aside=timeline.set_aside if aside and timeline else None,
        regimes=split,
        slx_vars=slx_x,
        slx_z=slx_z,
        further_w=tuple(lags[1:]),
        w_names=tuple(each.name for each in named),
        z_terms=read_z_terms(x.take(kept_x), z, z_spline, z_slopes),
        weights=weights,
        name_weights=name_weights,
    )
    check_wz(data, z_role)
    lag_count = slx_lags * (data.lagged.sum() + len(slx_z)) * data.n_regimes
    require_room_for_columns(data.n, int(lag_count), "slx_lags")
    try:
        notes += check_rank(data, y, z_role, optional_z)
    except ValueError:
        # Redundant lags are sought only now, so that other models do not pay for it.
        if not slx_lags:
            raise
        data = without_redundant_lags(data)
        notes += check_rank(data, y, z_role, optional_z)
    check_orders(data, arguments.get("w_lags", 1), arguments.get("control_degree", 1))
    return Prepared(
        data=data.scaled_by(scale),
        units=units,
        given=given,
        rows=np.arange(data.n) if units.rows is None else units.rows,
        timeline=timeline,
        encodings=encodings,
        name_x=x.names,
        dropped_x=dropped,
        z_role=z_role,
        built_by=tuple(recipes),
        m_recipe=m_recipe if z_role == "z" else None,
        notes=list(dict.fromkeys(notes)),
    )


def _check_without_z(allowed: bool, has_q: bool, z_in_x: bool) -> None:
    """Refuse z=None if the class or another argument needs a z."""
    if not allowed:
        raise ValueError(
            "z is required: the variables behind W or behind psi. For an exogenous W "
            "and one rho, use ML_Endog_W or GM_Endog_W with z=None."
        )
    if has_q:
        raise ValueError("q holds instruments for z, but z is None. Leave q out.")
    if z_in_x:
        raise ValueError(
            "z_in_x=True makes z a regressor, but z is None. Leave z_in_x out."
        )


def _columns(tables: dict[str, EncodedColumns], role: str) -> Columns:
    """Return the columns of one role, or no columns if it was left out."""
    if role not in tables:
        return Columns(np.empty((len(tables["y"].columns.values), 0)), ())
    columns = tables[role].columns
    if role not in ("x", "q") and not columns.varies.all():
        name = columns.names[int(np.argmin(columns.varies))]
        raise ValueError(f"Column {name!r} of {role} is constant.")
    return columns


def _lag_matrices(
    named: list[Named],
    placed: list[Placed],
    units: Units,
    z: Columns,
    exogenous: list[Columns],
) -> tuple[list[Operator], list[Recipe | None], list[Note]]:
    """Return the lag matrices as operators, their recipes, and any warnings."""
    require_distinct([each.matrix for each in placed], [each.role for each in named])
    lags: list[Operator] = []
    recipes: list[Recipe | None] = []
    notes: list[Note] = []
    for source, weights in zip(named, placed, strict=True):
        lag = Operator(weights.matrix, like=lags[0] if lags else None)
        recipe = recipe_for(source.weights, weights.ids, z.values)
        notes += weights.notes + notes_from_building(source.weights)
        if recipe is not None and not weights.notes:
            notes += recipe.stale([z, *exogenous])
        notes += island_notes(lag, units.index, source.role)
        lags.append(lag)
        recipes.append(recipe)
    return lags, recipes, notes


def _effect_notes(factors: list[Groups], w: Operator, units: Units) -> list[Note]:
    """Return warnings about the effects' labels and the row order they show."""
    notes = [note for each in factors for note in each.notes]
    if units.matched.source or units.matched.suspicion:
        return notes
    if stacked_the_other_way(w.sparse, [each.codes for each in factors]):
        text = (
            "w is a panel's weights for rows in another order: it links rows of "
            "different units in different periods, by the labels in absorb. Build it "
            "with panel_weights(w, index), which takes the rows in any order."
        )
        notes.append((AlignmentWarning, text))
    return notes


def _pooling_notes(factors: list[Groups], recipes: list[Recipe | None]) -> list[Note]:
    """Return a warning if W pairs a panel's rows as one cross-section."""
    pooled = any(
        recipe is not None and recipe.periods is not None and recipe.ids.nlevels == 1
        for recipe in recipes
    )
    if not pooled or not index_the_rows([each.codes for each in factors]):
        return []
    text = (
        "The effects look like a panel's units and periods, but economic_weights was "
        "not told the periods, so w links rows across them. Index z by (unit, period), "
        "or pass those columns to it as ids=."
    )
    return [(AlignmentWarning, text)]


def _category_notes(encodings: dict[str, Encoding]) -> list[Note]:
    """Return warnings about categories of x or q that are spelled alike."""
    notes = []
    for role, encoding in encodings.items():
        for levels in filter(None, encoding.levels):
            notes += category_notes(levels[0], role)
    return notes
