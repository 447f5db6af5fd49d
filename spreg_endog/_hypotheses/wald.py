"""The result of a test, and Wald tests of restrictions."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from .._base.typing import Array
from .._covariance.kinds import Source
from .._data.data import Data
from .._estimators.estimate import Estimate
from .._linalg.basis import orthonormal, symmetric_inverse
from .nonlinear import linearised
from .restrictions import NonlinearRestrictions, read_restrictions


class NotApplicableError(ValueError):
    """The model has nothing for this test to test."""


@dataclass(frozen=True)
class HypothesisTest:
    """A test whose statistic is chi-squared, or else F, under the null hypothesis.

    Attributes
    ----------
    name, null : str
        What is tested, and the null hypothesis.
    statistic : float
        NaN where the data cannot support the test.
    df : int
        Degrees of freedom.
    df_resid : float or None
        Those of the denominator, if the statistic is F.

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
        """Probability of a larger statistic under the null hypothesis."""
        if self.df_resid is not None:
            return float(special.fdtrc(self.df, self.df_resid, self.statistic))
        return float(special.chdtrc(self.df, self.statistic))

    def __repr__(self) -> str:
        law = f"chi2({self.df})"
        if self.df_resid is not None:
            law = f"F({self.df}, {round(self.df_resid, 1):.15g})"
        return (
            f"{self.name} (H0: {self.null}): {law} = {self.statistic:.4f}, "
            f"p = {self.pvalue:.4f}"
        )


def zero_test(
    name: str, null: str, values: Array, vm: Array, df: Array | float | None = None
) -> HypothesisTest:
    """That q estimates with covariance V are all zero: W = b' V^-1 b is chi2(q).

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
    """Hotelling's degrees of freedom, from the `tested` columns net of the others.

    With several restrictions, the least of their own would be far too few.
    """
    columns = data.within(columns)
    others = orthonormal(np.delete(columns, tested, axis=1))
    df = data.covariance.joint_df([Source.whole(others.residual(columns[:, tested]))])
    if df < len(tested):
        raise ValueError(
            f"The clusters leave {df:.3g} degrees of freedom, too few to test "
            f"{len(tested)} restrictions. Test a model with fewer regressors, or with "
            "more clusters."
        )
    return df


def delta_test(
    name: str, null: str, gaps: Array, slopes: Array, vm: Array, df: Array | None
) -> HypothesisTest:
    """That g(b) = 0, from its value and slopes G: W = g'(G V G')^-1 g.

    `df` holds each coefficient's degrees of freedom, if it has any.
    """
    if df is not None:
        df = df[slopes.any(axis=0)]
        if df.min() < len(slopes):
            raise ValueError(
                f"The robust standard errors rest on {df.min():.3g} degrees of "
                f"freedom, too few to test {len(slopes)} restrictions. Test fewer at a "
                "time with wald_test(), or use more clusters."
            )
    return zero_test(name, null, gaps, slopes @ vm @ slopes.T, df)


def restriction_test(
    betas: Array,
    vm: Array,
    places: Mapping[str, int],
    restrictions: Any,
    values: Any,
    df: Array | None = None,
) -> HypothesisTest:
    """That R b = r, or that g(b) = r, as the user wrote it."""
    read = read_restrictions(restrictions, values, places, len(betas))
    if isinstance(read, NonlinearRestrictions):
        gaps, slopes = linearised(read.function, betas, vm)
        return delta_test("Wald test (delta method)", read.null, gaps, slopes, vm, df)
    gaps = read.matrix @ betas - read.target
    return delta_test("Wald test", read.null, gaps, read.matrix, vm, df)


def block_test(name: str, null: str, fit: Estimate, *blocks: slice) -> HypothesisTest:
    """That whole blocks of coefficients are zero."""
    places = fit.blocks.places(*blocks)
    df = None if fit.df is None else fit.df[places]
    return zero_test(name, null, fit.betas[places], fit.vm_of(*blocks), df)
