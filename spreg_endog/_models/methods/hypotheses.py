"""This module holds a fitted model's public tests of its coefficients."""

from typing import Any

import pandas as pd

from ..._fit.fitted import Fitted
from ..._hypotheses import lagrange
from ..._hypotheses.combination import combinations
from ..._hypotheses.comfac import comfac
from ..._hypotheses.likelihood_ratio import likelihood_ratio
from ..._hypotheses.mundlak import mundlak
from ..._hypotheses.wald import HypothesisTest, restriction_test
from .model import FittedModel, hypothesis_test, watched_method


@hypothesis_test
def wald_test(
    self: FittedModel, restrictions: Any, values: Any = None
) -> HypothesisTest:
    """Test restrictions on `betas`. Nonlinear ones are tested by the delta method.

    Parameters
    ----------
    restrictions : str, list of str, array_like or callable
        Equations in the coefficients' names, such as ``"a = 2 * b, rho = 0"`` or
        ``"x / (1 - rho) = 2"``, which may use ``exp``, ``log`` and ``sqrt``;
        bare names, to test against zero; the matrix R of ``R b = r``; or the function
        g of ``g(b) = r``, which gets a Series of the coefficients by name.
        ``rho`` and ``lam`` stand for those coefficients unless a variable
        has that name, or there are several lag matrices. A formula's term may be
        written as it was typed, with or without backticks: ``I(a**2)``, ``b:a`` for
        ``a:b``, or ``g[east]`` for ``C(g)[T.east]``. A whole term, such as ``C(g)``,
        ``C(g):x`` or ``W_C(g)``, stands for all its columns. One text may have up to
        200,000 characters, and 1,000 operations in a row.
    values : array_like, optional
        The right-hand side r; zero by default.

    Returns
    -------
    HypothesisTest

    Examples
    --------
    >>> from spreg_endog import ML_Endog_W, dgp
    >>> s = dgp.endog_w(seed=0)
    >>> model = ML_Endog_W(s.y, s.x, s.z, s.w)
    >>> model.wald_test("x / (1 - rho) = 2").pvalue < 0.001
    True
    >>> model.wald_test(lambda b: b["x"] / (1 - b["rho"]), 2).pvalue < 0.001
    True
    """
    return restriction_test(
        self._fit.betas,
        self.vm,
        self._fitted.places,
        restrictions,
        values,
        self.df_t,
    )


def combination(
    self: FittedModel, expressions: Any, level: float = 0.95
) -> pd.DataFrame:
    """Estimate functions of the coefficients, with intervals by the delta method.

    Typical ones are a turning point and a long-run effect. The interval of a ratio is
    too short if its denominator cannot be told from zero.

    Parameters
    ----------
    expressions : str, list of str or dict
        Each is written as one side of an equation in :meth:`wald_test`. The keys of a
        dict name the rows.
    level : float
        The confidence level of the intervals.

    Returns
    -------
    DataFrame
        As :meth:`to_frame`, with a row for each expression. With `df_t`, an expression
        has the fewest degrees of freedom among its coefficients.

    Examples
    --------
    >>> from spreg_endog import ML_Endog_W, dgp
    >>> s = dgp.endog_w(seed=0)
    >>> model = ML_Endog_W(s.y, s.x, s.z, s.w)
    >>> model.combination({"Total": "x / (1 - rho)"})["estimate"].round(1).to_dict()
    {'Total': 1.2}
    """
    return combinations(self._fitted, expressions, level)


@watched_method
def lm_tests(self: FittedModel) -> dict[str, HypothesisTest]:
    """Return the Lagrange multiplier tests for a lag of y and for a lag of the error.

    They are score tests at least squares, without Wy and lambda, but with the model's
    regressors, effects, control terms and kind of standard errors. The error's weights
    are `m`, or else W. In a plain cross-section they are spreg's ``LMtests``.

    Returns
    -------
    dict of HypothesisTest
        ``"lag"``, ``"error"``, ``"robust lag"`` and ``"robust error"``. "Robust" means
        that each allows for a small value of the other's coefficient.

    Examples
    --------
    >>> from spreg_endog import ML_Endog_W, dgp
    >>> s = dgp.panel(49, 5, seed=0)
    >>> model = ML_Endog_W(s.y, s.x, s.z, s.w, s.q, absorb=["unit", "period"])
    >>> [name for name, test in model.lm_tests().items() if test.pvalue < 0.01]
    ['lag', 'error', 'robust lag']
    """
    return lagrange.lm_tests(self._fitted)


@hypothesis_test
def lr_test(self: FittedModel, smaller: Any) -> HypothesisTest:
    """Test a model that is nested in this one, by the likelihood ratio.

    Both must be likelihoods of the same y and z, with ``robust=None``, and must have
    converged. Any other pair is refused, with the cause. A fit that is unstable gives a
    warning. x is in z's equation too, so leaving a column out of a model with z
    restricts both equations.

    The spatial error model is nested in the Durbin model if its M is W. That is the
    common factor restriction. The smaller model may also absorb fewer effects, as with
    one-way against two-way effects. The two `logll` are then of different
    transformations of y, so the statistic is not twice their difference.

    Parameters
    ----------
    smaller : fitted model

    Returns
    -------
    HypothesisTest

    Examples
    --------
    >>> from spreg_endog import ML_Endog_W, dgp
    >>> s = dgp.endog_w(seed=0)
    >>> durbin = ML_Endog_W(s.y, s.x, s.z, s.w, slx_lags=1)
    >>> durbin.lr_test(durbin.refit(slx_lags=0)).df
    1
    """
    nested = getattr(smaller, "_fitted", None)
    if not isinstance(nested, Fitted):
        raise TypeError(
            f"smaller must be a fit of spreg_endog, not {type(smaller).__name__}. "
            "For spreg's lag model, use ML_Endog_W with z=None."
        )
    return likelihood_ratio(self._fitted, nested)


@hypothesis_test
def comfac_test(self: FittedModel) -> HypothesisTest:
    """Test the common factor restriction of a Durbin model: theta = -rho beta.

    Under this restriction, the Durbin model is the spatial error model. Every
    regressor needs its lag; the constant, the effects and the control terms do
    not. Time lags add ``LW_y = -rho * L_y``. With several `slx_lags`, the null is an
    error model that has one lag of x fewer.

    Under the null only the errors' correlation identifies rho. So the test refuses fits
    by IV, and clusters or a kernel that cover W's links.

    Returns
    -------
    HypothesisTest

    Examples
    --------
    >>> from spreg_endog import ML_Endog_W, dgp
    >>> s = dgp.endog_w(seed=0)
    >>> ML_Endog_W(s.y, s.x, s.z, s.w, s.q, slx_lags=1).comfac_test().df
    1
    """
    return comfac(self._fitted)


@hypothesis_test
def mundlak_test(self: FittedModel) -> HypothesisTest:
    """Test random against fixed unit effects, in a panel fitted with or without them.

    It refits with the units' means of x and q, and the spatial lags of x's means, in
    place of any unit effects, and tests their coefficients. The errors are clustered
    by unit, beside any clusters or kernel that the model has. The other effects and
    z's control stay. A rejection calls for fixed effects. A variable that changes
    only over time, such as a year's dummy or a trend, gets no mean.

    Returns
    -------
    HypothesisTest
        An F test.

    Examples
    --------
    >>> from spreg_endog import ML_Endog_W, dgp
    >>> s = dgp.panel(49, 5, seed=0)
    >>> model = ML_Endog_W(s.y, s.x, s.z, s.w, absorb=["unit", "period"])
    >>> model.mundlak_test().pvalue < 0.01
    True
    """
    return mundlak(self._fitted)
