"""This module defines the first stage as the user sees it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._base.coefficients import coefficient_frame
from .._base.typing import Array


@dataclass(frozen=True, repr=False)
class FirstStage:
    """This is the regression of z (or yend) on the exogenous variables.

    For :class:`Copula_SAR` both sides are normal scores.

    Attributes
    ----------
    betas, std_err : ndarray
        One row a regressor and one column an endogenous variable.
    u : ndarray
        Residuals, one column an endogenous variable.
    name_x, name_z : tuple of str
        Names of the rows and of the columns of `betas`.
    kappa, kappa_std_err : ndarray or None
        With `z_lag`, each residual's coefficient on its own lag by M.
    df, kappa_df : ndarray or None
        Degrees of freedom for Student's t, shaped as `betas` and `kappa`, as under
        clusters. None means that the statistics are taken to be normal.

    Examples
    --------
    >>> from spreg_endog import GM_Endog_W, dgp
    >>> s = dgp.endog_w(seed=0)
    >>> GM_Endog_W(s.y, s.x, s.z, s.w).first_stage.to_frame().index.tolist()
    [('z', 'CONSTANT'), ('z', 'x')]
    """

    betas: Array
    std_err: Array
    u: Array
    name_x: tuple[str, ...]
    name_z: tuple[str, ...]
    kappa: Array | None = None
    kappa_std_err: Array | None = None
    df: Array | None = None
    kappa_df: Array | None = None

    @property
    def sigma(self) -> Array:
        """Return the covariance matrix of the residuals."""
        return np.asarray(self.u.T @ self.u / len(self.u))

    def _with_kappa(self) -> tuple[tuple[str, ...], Array, Array]:
        """Return the names, estimates and standard errors, with any kappa last."""
        if self.kappa is None or self.kappa_std_err is None:
            return self.name_x, self.betas, self.std_err
        values = np.vstack([self.betas, self.kappa])
        errors = np.vstack([self.std_err, self.kappa_std_err])
        return (*self.name_x, "kappa"), values, errors

    def _df_with_kappa(self) -> Array | None:
        """Return the degrees of freedom in the same layout."""
        if self.df is None or self.kappa is None:
            return self.df
        least = self.df.min(axis=0, initial=len(self.u))
        return np.vstack([self.df, least if self.kappa_df is None else self.kappa_df])

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Return the coefficient table, with intervals at this confidence `level`.

        Its rows are indexed by equation and regressor.
        """
        names, values, errors = self._with_kappa()
        index = pd.MultiIndex.from_product(
            [self.name_z, names], names=["equation", "variable"]
        )
        df = self._df_with_kappa()
        df = None if df is None else df.T.ravel()
        return coefficient_frame(values.T.ravel(), errors.T.ravel(), index, level, df)

    def __repr__(self) -> str:
        return self.to_frame().to_string()
