"""This module holds the public methods that run a fitted model's diagnostic tests."""

from types import SimpleNamespace

import pandas as pd

from ..._base import options
from ..._base.notes import warn
from ..._diagnostics import (
    curvature,
    endogeneity,
    error_dependence,
    instruments,
    normality,
    regimes,
    serial_correlation,
    unequal_variances,
    unobserved_factors,
    z_dependence,
)
from ..._diagnostics.catalogue import Findings
from ..._hypotheses.wald import HypothesisTest
from ...exceptions import SpecificationWarning
from ..spreg_view import spreg_view
from .model import FittedModel, hypothesis_test, watched_method


def _warn_of(objection: str) -> None:
    if objection:
        warn([(SpecificationWarning, f"Do not rely on this test: {objection}")])


@hypothesis_test
def heteroskedasticity_test(self: FittedModel, kind: str = "koenker") -> HypothesisTest:
    """Test that `xi` has the same variance in every unit.

    Parameters
    ----------
    kind : {"koenker", "breusch_pagan", "white"}
        Koenker's test is on x and z (on x and q, for GS2SLS). The others are
        spreg's: Breusch and Pagan's is on the squares of x and needs normal
        errors, and White's is on x with its squares and products. So Breusch and
        Pagan's alone depends on the origin of x. Under clusters, Koenker's allows for
        them and the others warn.

    Returns
    -------
    HypothesisTest
    """
    kind = options.choice("kind", kind, list(unequal_variances.KINDS))
    if kind != "koenker":
        _warn_of(normality.needs_independence(self._fitted))
    return unequal_variances.heteroskedasticity_test(self._fitted, kind)


def as_spreg(self: FittedModel) -> SimpleNamespace:
    """Return the fit in the form that the functions of ``spreg.diagnostics`` expect.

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
    return spreg_view(self._data, self._fit, self._fitted.logll, self._fitted.n_params)


@hypothesis_test
def normality_test(self: FittedModel) -> HypothesisTest:
    """Test that `xi` is normal (Jarque and Bera). The test warns under clusters."""
    _warn_of(normality.needs_independence(self._fitted))
    return normality.normality_test(self._fitted)


@hypothesis_test
def spatial_dependence_test(self: FittedModel, exact: bool = False) -> HypothesisTest:
    """Test for spatial dependence left in `xi`, allowing for the estimation.

    Parameters
    ----------
    exact : bool
        A likelihood estimates one trace stochastically past 2,000 units, or past
        1,400 on a network. True turns that off, at a cost that grows as n squared.

    Returns
    -------
    HypothesisTest
    """
    return error_dependence.spatial_dependence_test(self._fitted, exact)


@hypothesis_test
def serial_test(self: FittedModel) -> HypothesisTest:
    """Test that a panel's `xi` is uncorrelated from one period to the next.

    It allows for the correlation that absorbing creates, for missing periods, for time
    lags and for unequal variances. With unit effects it needs three periods, and four
    if a unit's variance changes over time. It takes the units to be independent, so it
    rejects too often beside period effects for regions of only a few units.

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
    return serial_correlation.serial_test(self._fitted)


@hypothesis_test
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
        The seed of the rotations, and of the units that are drawn.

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
    return unobserved_factors.factor_test(self._fitted, seed)


@hypothesis_test
def curvature_test(self: FittedModel) -> HypothesisTest:
    """Test that z has no curve of its own in y's equation, beyond its line.

    Where W links units alike in z, such a curve looks like a spillover. This is the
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
    return curvature.curvature_test(self._fitted)


@hypothesis_test
def first_stage_dependence_test(self: FittedModel) -> dict[str, HypothesisTest]:
    """Test the residual of each z for spatial dependence, on the links of W or M."""
    return z_dependence.first_stage_dependence_test(self._fitted)


@watched_method
def diagnostics(self: FittedModel) -> pd.DataFrame:
    """Return a table of every test that applies to this model.

    From 250,000 units, tests that refit the model are left out.

    Returns
    -------
    DataFrame
        Columns ``statistic, df, pvalue, null`` and, for an F test, ``df_resid``.
        ``attrs["left_out"]`` says why any test that applies has no value.
    """
    return Findings.of(self._fitted).to_frame()


@hypothesis_test
def endogeneity_test(self: FittedModel, kind: str = "wald") -> HypothesisTest:
    """Test that z (or yend) is exogenous, and with it a W built from z.

    Without an instrument q, the test also rejects if z affects y directly.

    Parameters
    ----------
    kind : {"wald", "lr"}
        The likelihood ratio, for likelihoods, fits the model a second time.

    Returns
    -------
    HypothesisTest
    """
    if options.choice("kind", kind, ("wald", "lr")) == "wald":
        return endogeneity.endogeneity_test(self._fitted)
    return endogeneity.likelihood_ratio_test(self._fitted)


@hypothesis_test
def lambda_test(self: FittedModel) -> HypothesisTest:
    """Test lambda = 0: that the error is spatially independent (Wald)."""
    return error_dependence.lambda_test(self._fitted)


@hypothesis_test
def chow_test(self: FittedModel, variable: str | None = None) -> HypothesisTest:
    """Test that the regimes have the same coefficients (Wald).

    Parameters
    ----------
    variable : str, optional
        Test only this variable, with its lags, or ``"CONSTANT"``.

    Returns
    -------
    HypothesisTest
    """
    return regimes.chow_test(self._fitted, variable)


def instrument_strength(self: FittedModel) -> pd.DataFrame:
    """Return the first-stage strength of each endogenous variable, given the others.

    Returns
    -------
    DataFrame
        Sanderson and Windmeijer's F (``statistic``), ``df``, ``pvalue`` and
        ``partial_r2``. Wy has no p-value: its first-stage errors are dependent.
    """
    return instruments.instrument_strength(self._fit)


@hypothesis_test
def overidentification_test(self: FittedModel) -> HypothesisTest:
    """Test that the instruments are valid, by Hansen's J."""
    return instruments.overidentification_test(self._fitted)
