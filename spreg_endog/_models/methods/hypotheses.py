"""A fitted model's tests of its coefficients and instruments."""

from typing import Any

import pandas as pd

from ..._base import options
from ..._inference import specification
from ..._inference.wald import (
    HypothesisTest,
    NotApplicableError,
    block_test,
    restriction_test,
)
from .model import FittedModel, watched_method


def wald_test(
    self: FittedModel, restrictions: Any, values: Any = None
) -> HypothesisTest:
    """Test restrictions on `betas`; nonlinear ones by the delta method.

    Parameters
    ----------
    restrictions : str, list of str, array_like or callable
        Equations in the coefficients' names, such as ``"a = 2 * b, rho = 0"`` or
        ``"x / (1 - rho) = 2"``, which may use ``exp``, ``log`` and ``sqrt``;
        bare names, to test against zero; the matrix R of ``R b = r``; or the function
        g of ``g(b) = r``, which gets a Series of the coefficients by name.
        ``rho`` and ``lam`` stand for those coefficients unless a variable
        has that name, or there are several lag matrices.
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


@watched_method
def endogeneity_test(self: FittedModel, kind: str = "wald") -> HypothesisTest:
    """Test that z (or yend) is exogenous, and with it a W built from z.

    Without q, it rejects just as well if z affects y directly.

    Parameters
    ----------
    kind : {"wald", "lr"}
        The likelihood ratio, for likelihoods, fits the model a second time.

    Returns
    -------
    HypothesisTest
    """
    if options.choice("kind", kind, ("wald", "lr")) == "wald":
        return specification.wald_endogeneity(self._data, self._fit)
    return specification.lr_endogeneity(
        self._data, self._fit, self._fitted.method.restricted
    )


def lambda_test(self: FittedModel) -> HypothesisTest:
    """The Wald test of lambda = 0: that the error is independent across units."""
    if not self._fitted.has_lambda:
        raise NotApplicableError(
            "This model has no lambda. Pass m, with error_lag=True."
        )
    name = "Dependence in the error (Wald)"
    return block_test(name, "lambda = 0", self._fit, self._fit.blocks.lam)


def chow_test(self: FittedModel, variable: str | None = None) -> HypothesisTest:
    """The Wald test that the regimes have the same coefficients.

    Parameters
    ----------
    variable : str, optional
        Test only this variable, with its lags, or ``"CONSTANT"``.

    Returns
    -------
    HypothesisTest
    """
    return specification.chow(self._data, self._fit, variable)


def instrument_strength(self: FittedModel) -> pd.DataFrame:
    """First-stage strength of each endogenous variable, given the others.

    Returns
    -------
    DataFrame
        Sanderson and Windmeijer's F (``statistic``), ``df``, ``pvalue`` and
        ``partial_r2``. Wy has no p-value: its first-stage errors are dependent.
    """
    return specification.instrument_strength(self._fit)


def overidentification_test(self: FittedModel) -> HypothesisTest:
    """Hansen's J test of the instruments, with the first stage's noise."""
    return specification.overidentification(self._data, self._fit)
