"""The fitted equation for the endogenous variables."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._base.typing import Array
from .._tables.coefficients import coefficient_frame


@dataclass(frozen=True, repr=False)
class FirstStage:
    """The regression of z (or yend) on the exogenous variables.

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

    @property
    def sigma(self) -> Array:
        """Covariance matrix of the residuals."""
        return np.asarray(self.u.T @ self.u / len(self.u))

    def _with_kappa(self) -> tuple[tuple[str, ...], Array, Array]:
        if self.kappa is None or self.kappa_std_err is None:
            return self.name_x, self.betas, self.std_err
        values = np.vstack([self.betas, self.kappa])
        errors = np.vstack([self.std_err, self.kappa_std_err])
        return (*self.name_x, "kappa"), values, errors

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Coefficient table at this confidence `level`, by equation and regressor."""
        names, values, errors = self._with_kappa()
        index = pd.MultiIndex.from_product(
            [self.name_z, names], names=["equation", "variable"]
        )
        return coefficient_frame(values.T.ravel(), errors.T.ravel(), index, level)

    def __repr__(self) -> str:
        return self.to_frame().to_string()
