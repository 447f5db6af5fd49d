"""This module holds the bases of the control function and the GS2SLS classes."""

import pandas as pd

from .._base.coefficients import coefficient_frame
from .._base.typing import Array
from .._data.data import Data
from .._diagnostics import error_dependence
from .._fit.fitted import Fitted
from .._hypotheses.wald import HypothesisTest
from .._report import summary_blocks
from .base import Model
from .methods.model import hypothesis_test

_NO_CONTROL = "yend is instrumented, so there is no control term"
_NO_Z_TERMS = "yend is a regressor already. Add other terms in it to yend and to q"
# These options of the control function classes have no place in the GS2SLS classes.
WITHOUT_CONTROL = {
    "z_lag": f"{_NO_CONTROL} to filter. IV allows a dependent first stage",
    "control_degree": f"{_NO_CONTROL}. Add powers of the instruments to q instead",
    "z_spline": _NO_Z_TERMS,
    "z_slopes": _NO_Z_TERMS,
}

# These classes always have a spatial lag of y.
ALWAYS_LAGGED = {"lag_y": "ML_Endog_W and GS2SLS_Het fit models without a lag of y"}


def title(data: Data, method: str, lag_y: bool = True) -> str:
    """Return the title of Qu and Lee's model, or without z of the conventional one."""
    if not lag_y:
        kind = "SPATIAL ERROR" if data.error_lag else "LINEAR REGRESSION"
        return f"{kind}{' WITH A CONTROL FUNCTION' if data.z.k else ''} ({method})"
    if data.z.k:
        return f"SPATIAL LAG WITH ENDOGENOUS WEIGHTS ({method})"
    return f"SPATIAL LAG{' AND ERROR' if data.error_lag else ''} ({method})"


class ControlModel(Model):
    """This is the base of the four classes that correct for z by a control function."""

    @property
    def z(self) -> Array:
        """Return the endogenous variables, n by h."""
        return self._data.z.values.copy()

    @property
    def name_z(self) -> list[str]:
        """Return the names of the endogenous variables."""
        return list(self._data.z.names)

    @hypothesis_test
    def kappa_test(self) -> dict[str, HypothesisTest]:
        """Test kappa = 0 for each z: that its residual is spatially independent."""
        return error_dependence.kappa_test(self._fitted)

    def _likelihood_line(self) -> str:
        """Say what a likelihood maximises, and where its standard errors come from."""
        kind = self._data.covariance
        if kind.allows_unequal_variances:
            return summary_blocks.paragraph(
                f"Standard errors: {kind.label}. The fit solves the likelihood's "
                "score, corrected to hold under them"
            )
        if self.logll is None:
            return "The fit solves the likelihood's score, corrected for the effects\n"
        errors = "QML sandwich" if kind.robust else "observed Hessian"
        of = "y given x and z" if self._data.z.k else "y given x"
        if self._joint_with.size:
            of = "y and z jointly"
        return f"Standard errors: {errors}. The likelihood is of {of}\n"

    def error_moments(self, level: float = 0.95) -> pd.DataFrame:
        """Return the moments of the structural error v that the control terms imply.

        Parameters
        ----------
        level : float
            The confidence level of the intervals.

        Returns
        -------
        DataFrame
            As :meth:`to_frame`, for ``sigma_v`` and, for each z, ``cov_<z>``: the
            covariance of v with its first-stage error. :class:`Copula_SAR` gives
            ``corr_<z>``, the correlation of v with its normal score. With
            `error_lag`, v is the filtered error.
        """
        implied = self._fit.implied
        if implied is None:
            raise ValueError(
                "Only a fit with a linear control, and no z_lag or absorb, implies "
                "these moments. A copula with observation weights does not."
            )
        index = pd.Index(
            summary_blocks.moment_names(self._data, implied), name="variable"
        )
        return coefficient_frame(
            implied.values, implied.std_err, index, level, self._fitted.least_df
        )


class GS2SLSModel(Model):
    """This is the base of the two GS2SLS classes, which instrument their regressors."""

    def _store(self, fitted: Fitted) -> None:
        super()._store(fitted)
        self.name_m = fitted.specification.arguments["name_m"]

    @property
    def yend(self) -> Array:
        """Return the endogenous regressors, n by h."""
        return self._data.z.values.copy()

    @property
    def name_yend(self) -> list[str]:
        """Return the names of the endogenous regressors."""
        return list(self._data.z.names)

    @property
    def e_filtered(self) -> Array:
        """Return `xi`, under the name that spreg gives it."""
        return self.xi

    @hypothesis_test
    def joint_test(self) -> HypothesisTest:
        """Test rho = lambda = 0, or the one of them that the model has (Wald)."""
        return error_dependence.joint_test(self._fitted)
