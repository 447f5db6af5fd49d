"""A fitted model's tests of its residuals."""

from types import SimpleNamespace

import pandas as pd

from ..._base import options
from ..._base.notes import warn
from ..._diagnostics import curvature
from ..._diagnostics import residual_shape as residuals
from ..._diagnostics import spatial_dependence as dependence
from ..._diagnostics.unobserved_factors import common_factor
from ..._hypotheses.wald import HypothesisTest
from ...exceptions import SpecificationWarning
from .model import FittedModel, watched_method


def _warn_of(objection: str) -> None:
    if objection:
        warn([(SpecificationWarning, f"Do not rely on this test: {objection}")])


def heteroskedasticity_test(self: FittedModel, kind: str = "koenker") -> HypothesisTest:
    """Test that `xi` has the same variance in every unit.

    Parameters
    ----------
    kind : {"koenker", "breusch_pagan", "white"}
        Koenker's test is on x and z (on x and q, for GS2SLS). The others are
        spreg's: Breusch and Pagan's is on the squares of x and needs normal
        errors, and White's is on x with its squares and products. Under clusters,
        Koenker's allows for them and the others warn.

    Returns
    -------
    HypothesisTest
    """
    kind = options.choice("kind", kind, list(residuals.KINDS))
    _warn_of(residuals.objection(self._data, kind))
    return residuals.heteroskedasticity(self._data, self._fit, kind)


def as_spreg(self: FittedModel) -> SimpleNamespace:
    """The fit as the functions of ``spreg.diagnostics`` expect it.

    Its `u` is `xi` less its mean, and its `x` the exogenous regressors, without any
    time lags. It suits ``jarque_bera``, ``breusch_pagan``, ``koenker_bassett``,
    ``white``, ``condition_index``, ``vif``, ``akaike`` and ``schwarz``.

    Returns
    -------
    SimpleNamespace

    Examples
    --------
    >>> import spreg
    >>> from spreg_endog import ML_Endog_W, dgp
    >>> s = dgp.endog_w(seed=0)
    >>> model = ML_Endog_W(s.y, s.x, s.z, s.w)
    >>> spreg.diagnostics.white(model.as_spreg())["df"]
    2
    """
    return residuals.spreg_view(
        self._data, self._fit, self._fitted.logll, self._fitted.n_params
    )


def normality_test(self: FittedModel) -> HypothesisTest:
    """The Jarque-Bera test of `xi`. It warns under clusters."""
    _warn_of(residuals.objection(self._data, "normality"))
    return residuals.normality(self._data, self._fit)


@watched_method
def spatial_dependence_test(self: FittedModel, exact: bool = False) -> HypothesisTest:
    """Test for spatial dependence left in `xi`, allowing for the estimation.

    Parameters
    ----------
    exact : bool
        A likelihood takes one trace from seeded probes past 2,000 units, or
        past 1,400 on a network.
        True turns that off, at a cost that grows as n squared.

    Returns
    -------
    HypothesisTest
    """
    return dependence.residual_dependence(self._data, self._fit, exact)


def serial_test(self: FittedModel) -> HypothesisTest:
    """Test that a panel's `xi` is uncorrelated from one period to the next.

    It allows for the correlation that absorbing creates, for gaps, for time lags
    and for unequal variances. With unit effects it needs three periods, and four
    if a unit's variance changes over time.

    Returns
    -------
    HypothesisTest
        An F test, with a degree of freedom for each unit but one.

    Examples
    --------
    >>> from spreg_endog import ML_Endog_W, dgp
    >>> s = dgp.panel(49, 5, seed=0)
    >>> model = ML_Endog_W(s.y, s.x, s.z, s.w, absorb=["unit", "period"])
    >>> test = model.serial_test()
    >>> test.df_resid, test.pvalue < 0.05
    (48, False)
    """
    return self._battery().serial_test()


def factor_test(self: FittedModel, seed: int = 0) -> HypothesisTest:
    """Test that a panel's `xi` has no common factor, beyond any that was fitted.

    It removes a pooled AR(1), and standardises the units and the periods. The
    statistic is the share of the variance in the first principal component. It is
    compared with 199 tables in which each unit's series is rotated in time, so the
    least p-value is 0.005. Large panels are cut to 200 units and 60 periods.
    Strong dependence among neighbours rejects too, and so can a persistence that
    changes over time.

    Parameters
    ----------
    seed : int
        Of the rotations, and of the units that are drawn.

    Returns
    -------
    HypothesisTest

    Examples
    --------
    >>> from spreg_endog import ML_Endog_W, dgp
    >>> s = dgp.panel(49, 10, seed=0)
    >>> model = ML_Endog_W(s.y, s.x, s.z, s.w, absorb=["unit", "period"])
    >>> model.factor_test().pvalue < 0.05
    False
    """
    seed = options.count("seed", seed, 0)
    return common_factor(self._data, self._fit, self._fitted.panel, seed)


def curvature_test(self: FittedModel) -> HypothesisTest:
    """Test that z has no curve of its own in y's equation, beyond its line.

    Where W links units alike in z, such a curve passes for a spillover. This is the
    score test of four spline terms for each z, with the model's effects, filter
    and kind of standard errors. With `z_spline` it is the fitted terms' Wald test.

    Returns
    -------
    HypothesisTest

    Examples
    --------
    >>> from spreg_endog import ML_Endog_W, dgp
    >>> s = dgp.endog_w(seed=0)
    >>> curved = s.y + s.z["z"] ** 2
    >>> ML_Endog_W(curved, s.x, s.z, s.w).curvature_test().pvalue < 0.01
    True
    """
    return curvature.curvature(self._data, self._fit)


def first_stage_dependence_test(self: FittedModel) -> dict[str, HypothesisTest]:
    """Moran tests of the first stage's residuals on W's links, by variable."""
    return dependence.first_stage_dependence(self._fitted)


@watched_method
def diagnostics(self: FittedModel) -> pd.DataFrame:
    """Every test that applies to this model.

    From 250,000 units, tests that refit the model are left out.

    Returns
    -------
    DataFrame
        Columns ``statistic, df, pvalue, null`` and, for an F test, ``df_resid``.
        ``attrs["left_out"]`` says why any test that applies has no value.
    """
    return self._battery().run().to_frame()
