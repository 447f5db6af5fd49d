"""This module holds the result of a hypothesis test, and computes Wald tests."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from .._base.typing import Array
from .._covariance.kinds import ResidualSum
from .._data.data import Data
from .._estimators.estimate import Estimate
from .._linalg.basis import orthonormal, symmetric_inverse
from .nonlinear import linearised
from .restrictions import read_restrictions


class NotApplicableError(ValueError):
    """The model has nothing for this test to test."""


@dataclass(frozen=True)
class HypothesisTest:
    """This is the result of a test whose statistic is chi-squared or F under the null.

    Attributes
    ----------
    name, null : str
        The name of the test, and its null hypothesis.
    statistic : float
        It is NaN where the data cannot support the test.
    df : int
        The degrees of freedom; for an F statistic, those of the numerator.
    df_resid : float or None
        The degrees of freedom of the denominator, if the statistic is F.

    Examples
    --------
    >>> from spreg_endog import HypothesisTest
    >>> round(HypothesisTest("Wald", "rho = 0", 3.8415, 1).pvalue, 3)
    0.05
    """

    name: str
    null: str
    statistic: float
    df: int
    df_resid: float | None = None

    @property
    def pvalue(self) -> float:
        """Return the probability of a larger statistic under the null hypothesis."""
        if self.df_resid is not None:
            return float(special.fdtrc(self.df, self.df_resid, self.statistic))
        return float(special.chdtrc(self.df, self.statistic))

    def __repr__(self) -> str:
        distribution = f"chi2({self.df})"
        if self.df_resid is not None:
            distribution = f"F({self.df}, {round(self.df_resid, 1):.15g})"
        return (
            f"{self.name} (H0: {self.null}): {distribution} = {self.statistic:.4f}, "
            f"p = {self.pvalue:.4f}"
        )


def zero_test(
    name: str, null: str, values: Array, vm: Array, df: Array | float | None = None
) -> HypothesisTest:
    """Test that q estimates b with covariance V are zero: W = b' V^-1 b is chi2(q).

    `df` holds the degrees of freedom of their variances, as under clusters. With nu
    the least of them, W is Hotelling's T-squared (Pustejovsky and Tipton 2018):

        F = W (nu - q + 1) / (nu q),  on q and nu - q + 1 degrees of freedom.

    The statistic is NaN if nu - q + 1 is under one.
    """
    q = len(values)
    wald = float(values @ symmetric_inverse(vm) @ values)
    nu = np.inf if df is None else float(np.min(df, initial=np.inf))
    if np.isinf(nu):
        return HypothesisTest(name, null, wald, q)
    df_resid = nu - q + 1
    if not df_resid >= 1:
        return HypothesisTest(name, null, np.nan, q)
    return HypothesisTest(name, null, wald * df_resid / (nu * q), q, df_resid)


def joint_df(data: Data, columns: Array, tested: Array) -> float:
    """Return the degrees of freedom of Hotelling's test of some coefficients.

    `columns`, of shape (n, k), are the regressors, and `tested` holds the positions of
    those whose coefficients are tested. The count comes from the tested columns net of
    the others. With several restrictions, the least of the coefficients' own degrees of
    freedom would be far too few.
    """
    columns = data.within(columns)
    others = orthonormal(np.delete(columns, tested, axis=1))
    # An orthonormal basis keeps the variables' units out of the count.
    basis = orthonormal(others.residual(columns[:, tested])).q
    df = data.covariance.joint_df([ResidualSum.of_contributions(basis)])
    if df < len(tested):
        raise ValueError(
            f"The clusters leave {df:.3g} degrees of freedom, too few to test "
            f"{len(tested)} restrictions. Test a model with fewer regressors, or with "
            "more clusters."
        )
    return df


def delta_test(
    name: str, null: str, distances: Array, jacobian: Array, vm: Array, df: Array | None
) -> HypothesisTest:
    """Test g(b) = 0 by the delta method: W = g'(G V G')^-1 g.

    `distances` is g at the estimate, of shape (q,), and `jacobian` is G, (q, k). `df`
    holds each coefficient's degrees of freedom, or is None for a chi-squared test.
    """
    if df is not None:
        df = df[jacobian.any(axis=0)]
        if df.min() < len(jacobian):
            raise ValueError(
                f"The robust standard errors rest on {df.min():.3g} degrees of "
                f"freedom, too few to test {len(jacobian)} restrictions. Test fewer "
                "at a time with wald_test(), or use more clusters."
            )
    return zero_test(name, null, distances, jacobian @ vm @ jacobian.T, df)


def restriction_test(
    betas: Array,
    vm: Array,
    places: Mapping[str, int],
    restrictions: Any,
    values: Any,
    df: Array | None = None,
) -> HypothesisTest:
    """Test R b = r or g(b) = r, as the user wrote it for `wald_test`."""
    function, null, matrix = read_restrictions(restrictions, values, places, len(betas))
    if matrix is not None:
        return delta_test("Wald test", null, function(betas), matrix, vm, df)
    distances, jacobian = linearised(function, betas, vm)
    return delta_test("Wald test (delta method)", null, distances, jacobian, vm, df)


def block_test(name: str, null: str, fit: Estimate, *blocks: slice) -> HypothesisTest:
    """Test that all the coefficients in some blocks of the estimate are zero."""
    places = fit.blocks.places(*blocks)
    df = None if fit.df is None else fit.df[places]
    return zero_test(name, null, fit.betas[places], fit.vm_of(*blocks), df)
