"""What a rejection does to the estimates, and what to try: one function a test.

A remedy is offered only if the model lacks it and would accept it.
"""

import numpy as np

from .._diagnostics.remedies import NEARLY_ALL, can_filter, curve, ties_periods, written
from .._diagnostics.remedies import common_factor as one_more_factor
from .._diagnostics.serial_correlation import clustering_ratios
from .._estimators.control.control_terms import ControlEstimate
from .._estimators.control.lin_song import CopulaEstimate
from .._estimators.control.qu_lee_gmm import GMMEstimate
from .._estimators.gs2sls.jin_lee import ManyIVEstimate
from .._fit.fitted import Fitted
from .._inputs.weights.error_weights import follows, links_every_pair, links_of


def _with(verdict: str, remedies: list[str]) -> str:
    return f"{verdict} Try {', or '.join(remedies)}." if remedies else verdict


def endogeneity(fitted: Fitted) -> str:
    data = fitted.data
    if not isinstance(fitted.estimate, ControlEstimate) or data.z_in_x:
        return "Taking it as exogenous would bias the estimates. Keep this model."
    if isinstance(fitted.estimate, CopulaEstimate):
        return "z is tied to the error, or acts on y directly. Try z_in_x=True to tell."
    if data.q.k < data.z.k:
        return "z is tied to the error, or acts on y directly. Only a q can tell which."
    return (
        "Taking z as exogenous would bias rho. If z may act directly, try z_in_x=True."
    )


def _for_unequal_variances(fitted: Fitted) -> str:
    """The kind of covariance to ask for."""
    data = fitted.data
    if data.absorbed is not None and data.df() <= data.n / 2:
        # The two residuals of a group of two cannot show two variances.
        return "robust='cluster' with the absorbed groups as clusters"
    return "robust='white'"


def variances(fitted: Fitted) -> str:
    fit = fitted.estimate
    if isinstance(fit, ManyIVEstimate):
        return "The correction and the standard errors are off. Try GS2SLS_Het."
    if fitted.allows_unequal_variances:
        return "The estimates and their standard errors allow for this."
    if fit.ml is None and not isinstance(fit, GMMEstimate):
        verdict = "The standard errors are off."
    else:
        verdict = f"{fitted.lag_coefficient} may be biased."
    return _with(verdict, [_for_unequal_variances(fitted)])


def breusch_pagan(fitted: Fitted) -> str:
    return "Heavy tails alone can cause this. Go by Koenker's test."


def normality(fitted: Fitted) -> str:
    if isinstance(fitted.estimate, CopulaEstimate):
        return (
            "The copula assumes normal errors and may be biased. Try a transformed y."
        )
    if fitted.estimate.ml is None or fitted.data.covariance.robust:
        return "The estimates and their standard errors do not need normal errors."
    verdict = "The estimates hold, but their standard errors may not."
    return _with(verdict, ["robust='qml'"])


def _adding_m(fitted: Fitted) -> list[str]:
    """How a control class with independent errors gets an M, if it can."""
    w = fitted.data.w.sparse
    recipe = fitted.prepared.recipe
    if recipe is not None and recipe.links_from_z:
        return ["exogenous weights as m"]
    if links_every_pair(w, fitted.prepared.units.ids):
        return ["local weights as m"]
    if fitted.data.absorbed is None or can_filter(fitted, links_of(w)):
        return ["m='links'"]
    return []


def _widening_ties(fitted: Fitted) -> list[str]:
    if fitted.data.covariance.kernel is not None:
        return ["a wider kernel"]
    if isinstance(fitted.estimate, ManyIVEstimate):
        return []
    return ["robust='hac' with a kernel as gwk"]


def _tied_share_of_links(fitted: Fitted) -> float:
    """How much of the error's weights joins rows that the covariance ties."""
    if fitted.data.covariance.independent:
        return 0.0
    links = fitted.data.m.sparse.tocoo()
    is_tied = fitted.data.covariance.may_correlate(links.row, links.col)
    return float(np.abs(links.data[is_tied]).sum() / np.abs(links.data).sum())


def ties_links(fitted: Fitted) -> bool:
    """Whether the standard errors allow for dependence along the error's weights."""
    return _tied_share_of_links(fitted) >= NEARLY_ALL


def error_dependence(fitted: Fitted) -> str:
    data, fit = fitted.data, fitted.estimate
    kind = data.covariance
    ties = "clusters" if kind.kernel is None else "kernel"
    share = _tied_share_of_links(fitted)
    if share >= NEARLY_ALL:
        return f"The standard errors allow for this, within the {ties}."
    missed = ""
    if not kind.independent:
        missed = f"{1 - share:.0%} of the links lie outside the {ties}. "
    if data.error_lag:
        remedies = ["another m", *_widening_ties(fitted)]
        return _with(f"{missed}M misses some, so the intervals are off.", remedies)
    if isinstance(fit, ControlEstimate) and not data.z_lag:
        remedies = _adding_m(fitted)
    else:
        remedies = ["error_lag=True"] if can_filter(fitted, data.m.sparse) else []
    verdict = "The standard errors are off."
    if fitted.has_rho:
        verdict = (
            f"{fitted.lag_coefficient} may be picking up shocks that neighbours share."
        )
    return _with(missed + verdict, remedies or _widening_ties(fitted))


def z_dependence(fitted: Fitted) -> str:
    data = fitted.data
    if not isinstance(fitted.estimate, ControlEstimate):
        return "The estimates hold, but the first-stage F may be too large."
    if data.z_lag:
        return "M misses some of it, so the control may be incomplete. Try another m."
    if not data.error_lag:
        remedies = _adding_m(fitted)
    elif fitted.prepared.m_recipe is not None or follows(data.m.sparse, data.z.values):
        remedies = ["z_lag=True with an m that is not built from z"]
    else:
        remedies = ["z_lag=True"]
    verdict = "The control may be incomplete, and the intervals too short."
    return _with(verdict, remedies)


def instruments(fitted: Fitted) -> str:
    data = fitted.data
    remedies = []
    has_m = data.error_lag or data.z_lag
    if isinstance(fitted.estimate, ControlEstimate) and not has_m:
        remedies += _adding_m(fitted)
    if data.q.k > (data.z.k if data.z_in_x else 0):
        remedies.append("fewer q")
    if data.w_iv is not data.w:
        remedies.append("another w_iv")
    if fitted.has_rho and data.x.varies.any():
        if not np.array_equal(data.lagged, data.x.varies):
            remedies.append("more columns in slx_vars")
        elif data.w_iv is not data.w:
            remedies.append("more lags of x, which w_iv would then instrument")
        else:
            remedies.append(f"slx_lags={data.slx_lags + 1}")
    return _with("An instrument belongs in the model: bias.", remedies)


def _clustering_by_unit(fitted: Fitted) -> str:
    """What to type, so as to keep the ties that the model already has."""
    assert fitted.panel is not None
    kind = fitted.data.covariance
    name = fitted.panel.unit_name
    if kind.clusters:
        return "two-way clusters, with the unit as one of the two columns of clusters"
    clusters = "each row's unit as clusters" if name is None else f"clusters={name!r}"
    if kind.kernel is not None:
        return f"{clusters} beside the kernel"
    remedy = f"robust='cluster', {clusters}"
    if isinstance(fitted.estimate, ManyIVEstimate):
        return f"GS2SLS_Het with {remedy}"
    return remedy


def serial_correlation(fitted: Fitted) -> str:
    data, panel = fitted.data, fitted.panel
    assert panel is not None
    if data.past is not None:
        return (
            "The estimates are biased: errors that persist are tied to last period's "
            "y. Clusters do not repair this. A fit without time_lag, clustered by "
            "unit, allows for it."
        )
    if ties_periods(fitted):
        if data.covariance.clusters:
            return "The standard errors are clustered already, and allow for this."
        return "The kernel ties a unit's periods, and allows for this within its reach."
    ratios = clustering_ratios(data, fitted.estimate, panel)
    verdict = "The standard errors are off."
    if len(ratios):
        ends = dict.fromkeys(f"{ratio:.1f}" for ratio in (min(ratios), max(ratios)))
        verdict += (
            f" Clustered by unit, the slopes' are about {' to '.join(ends)} times as "
            "large."
        )
    return _with(verdict, [_clustering_by_unit(fitted)])


def z_with_a_past(fitted: Fitted) -> str:
    verdict = (
        "time_lag=True takes z to have no past: the estimates may be badly biased."
    )
    if isinstance(fitted.estimate, CopulaEstimate):
        return f"{verdict} ML_Endog_W's system of time lags allows for it."
    return _with(verdict, ["time_lag='system'"])


def error_lag(fitted: Fitted) -> str:
    return "The model allows for this. Keep error_lag=True."


def z_lag(fitted: Fitted) -> str:
    return "The model allows for this. Keep z_lag=True."


def heterogeneity(fitted: Fitted) -> str:
    return "One rho would misstate the spillovers. Read psi_frame()."


def lasting_heterogeneity(fitted: Fitted) -> str:
    return "It survives z's own curve, slopes that move with z, and unequal variances."


def fragile_heterogeneity(fitted: Fitted) -> str:
    return (
        "The heterogeneity does not survive z_spline, z_slopes and robust='white'. It "
        "may be z's own curve, or a slope or a variance that moves with z."
    )


def curvature(fitted: Fitted) -> str:
    if fitted.data.z_terms.splines:
        return "The model allows for this. Keep z_spline."
    verdict = f"{fitted.lag_coefficient} may be picking up z's own curve."
    changes = curve(fitted)
    return _with(
        verdict, [written(changes) if changes else "z_spline, with a q for each z"]
    )


def z_slopes(fitted: Fitted) -> str:
    return "The model allows for this. Keep z_slopes=True."


def common_factor(fitted: Fitted) -> str:
    verdict = "A shock that hits units unequally may pass for a spillover."
    changes = one_more_factor(fitted)
    if changes:
        return _with(verdict, [written(changes)])
    return f"{verdict} To remove it takes a panel with no holes and enough periods."


def regimes(fitted: Fitted) -> str:
    return "The model allows for this. chow_test(name) tests one variable."


def joint(fitted: Fitted) -> str:
    return "The model allows for this. Least squares would not."
