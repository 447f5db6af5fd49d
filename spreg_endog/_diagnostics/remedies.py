"""The options that allow for each rival explanation, where a model can take them.

Each function gives the changes to the constructor's arguments. They are empty if the
model allows for that explanation already, or would refuse to.
"""

from typing import Any

import numpy as np

from .._base.typing import Matrix
from .._estimators.control.control_terms import ControlEstimate
from .._estimators.control.lin_song import CopulaEstimate
from .._estimators.gs2sls.jin_lee import ManyIVEstimate
from .._fit.fitted import Fitted
from .._inputs.panel.factor_grid import check_factors, read_grid, with_unit_and_period
from .._inputs.rows.groups import Groups, absorbing
from .._inputs.weights.error_weights import follows, links_every_pair, links_of
from .._linalg.operator import Operator
from .curvature import spline_terms
from .panel_alerts import PERIODS_A_FACTOR

Changes = dict[str, Any]
# The share of related pairs that the covariance must tie to be said to allow for them.
NEARLY_ALL = 0.9


def written(changes: Changes) -> str:
    """As the arguments of a call."""
    return ", ".join(f"{name}={value!r}" for name, value in changes.items())


def can_filter(fitted: Fitted, m: Matrix) -> bool:
    """A filter absorbs the effects' lags by M too, which can leave nothing to fit."""
    data = fitted.data
    # The lags at most double the effects' rank.
    if data.absorbed is None or data.df() > 0.55 * data.n:
        return True
    factors = zip(data.absorbed.own.factors, data.absorbed.levels, strict=True)
    try:
        absorbing([Groups(codes, levels, []) for codes, levels in factors], Operator(m))
    except ValueError:
        return False
    return True


def has_local_links(fitted: Fitted) -> bool:
    """Whether W's links are exogenous and are not every pair, so they can be M."""
    recipe = fitted.prepared.recipe
    if recipe is not None and recipe.links_from_z:
        return False
    return not links_every_pair(fitted.data.w.sparse, fitted.prepared.units.ids)


def shared_shocks(fitted: Fitted) -> Changes:
    data = fitted.data
    if data.error_lag:
        return {}
    if data.z_lag or not isinstance(fitted.estimate, ControlEstimate):
        return {"error_lag": True} if can_filter(fitted, data.m.sparse) else {}
    if has_local_links(fitted) and can_filter(fitted, links_of(data.w.sparse)):
        return {"m": "links"}
    return {}


def dependent_z(fitted: Fitted) -> Changes:
    data = fitted.data
    if data.z_lag or not isinstance(fitted.estimate, ControlEstimate):
        return {}
    if not data.error_lag:
        return shared_shocks(fitted)
    is_from_z = fitted.prepared.m_recipe is not None
    return {} if is_from_z or follows(data.m.sparse, data.z.values) else {"z_lag": True}


def takes_z_terms(fitted: Fitted) -> bool:
    """They need z's line, which with some q needs an instrument for every z."""
    data, fit = fitted.data, fitted.estimate
    if not isinstance(fit, ControlEstimate) or isinstance(fit, CopulaEstimate):
        return False
    return data.z.k > 0 and (fit.stage is None or not 0 < data.q.k < data.z.k)


def curve(fitted: Fitted) -> Changes:
    if fitted.data.z_terms.splines or not takes_z_terms(fitted):
        return {}
    count = spline_terms(fitted.data)
    return {"z_spline": count} if count else {}


def slopes(fitted: Fitted) -> Changes:
    data = fitted.data
    is_new = not data.z_terms.sloped and data.x.varies.any()
    return {"z_slopes": True} if is_new and takes_z_terms(fitted) else {}


def neighbours_x(fitted: Fitted) -> Changes:
    data = fitted.data
    is_new = not data.slx_lags and data.x.varies.any()
    return {"slx_lags": 1} if is_new and fitted.has_rho else {}


def unequal_variances(fitted: Fitted) -> Changes:
    data = fitted.data
    if fitted.allows_unequal_variances or isinstance(fitted.estimate, ManyIVEstimate):
        return {}
    if data.absorbed is not None and data.df() <= data.n / 2:
        # The two residuals of a group of two cannot show two variances.
        return clusters_by_unit(fitted)
    return {"robust": "white"}


def ties_periods(fitted: Fitted) -> bool:
    """Whether the standard errors let a unit's errors persist."""
    panel = fitted.panel
    assert panel is not None
    later = panel.followers
    tied = fitted.data.covariance.may_correlate(later, panel.previous[later])
    return bool(tied.mean() >= NEARLY_ALL)


def clusters_by_unit(fitted: Fitted) -> Changes:
    kind = fitted.data.covariance
    if fitted.panel is None or isinstance(fitted.estimate, ManyIVEstimate):
        return {}
    if kind.clusters or ties_periods(fitted):
        return {}
    names = list(fitted.prepared.units.ids.names)
    name = "unit" if names == [None, None] else fitted.panel.unit_name
    if name is None:
        return {}
    robust = "cluster" if kind.kernel is None else "hac"
    return {"robust": robust, "clusters": name}


def common_factor(fitted: Fitted) -> Changes:
    """One more than the model has."""
    data, fit = fitted.data, fitted.estimate
    if fitted.panel is None or not isinstance(fit, ControlEstimate):
        return {}
    if data.past is not None and fit.ml is None:
        return {}
    count = 1 if fit.common is None else fit.common.count + 1
    ids = fitted.prepared.units.ids
    effects = []
    if data.absorbed is not None:
        pairs = zip(data.absorbed.own.factors, data.absorbed.levels, strict=False)
        effects = [Groups(codes, levels, []) for codes, levels in pairs]
    try:
        with_unit_and_period(effects, ids)
        grid = read_grid(ids)
        check_factors(data, grid, count)
    except ValueError:
        return {}
    if min(grid.rows.shape) < PERIODS_A_FACTOR * (count + 1):
        return {}
    # The effects of units and periods that come with factors must leave every column.
    for column in np.hstack([data.x.values, data.z.values, data.q.values]).T:
        table = column[grid.rows] - column[grid.rows].mean(axis=0)
        if (table - table.mean(axis=1, keepdims=True)).std() <= 1e-9 * column.std():
            return {}
    return {"factors": count}


def past_of_z(fitted: Fitted) -> Changes:
    """The lags of y and z in both equations; without a z, those of y."""
    data, fit = fitted.data, fitted.estimate
    if fitted.panel is None or not isinstance(fit, ControlEstimate):
        return {}
    if isinstance(fit, CopulaEstimate) or (fit.common is not None and fit.ml is None):
        return {}
    if data.past is not None and (data.past.system or not data.z.k):
        return {}
    return {"time_lag": "system"} if fitted.panel.period.max() >= 3 else {}


def together(fitted: Fitted, parts: list[Changes]) -> Changes:
    """Several remedies in one call. Where two clash, the earlier is kept."""
    merged: Changes = {}
    for part in parts:
        joined = part | merged
        is_dynamic = "time_lag" in joined or fitted.data.past is not None
        if "factors" in joined and is_dynamic and fitted.estimate.ml is None:
            # No instrument is valid under both.
            continue
        merged |= {name: value for name, value in part.items() if name not in merged}
    return merged
