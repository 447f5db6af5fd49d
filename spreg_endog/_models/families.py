"""What the control-function classes share, and what the GS2SLS classes share."""

import numpy as np
import pandas as pd

from .._base.coefficients import coefficient_frame
from .._base.typing import Array
from .._data.data import Data
from .._diagnostics.curvature import guarded_heterogeneity
from .._estimators.control.control_terms import ControlEstimate
from .._fit.fitted import Fitted
from .._hypotheses.wald import HypothesisTest, NotApplicableError, block_test, zero_test
from .._linalg.operator import REFIT_UP_TO
from .._report import advice, summary
from .base import Model
from .diagnostics import LEVEL, Check

_NO_CONTROL = "yend is instrumented, so there is no control term"
_NO_Z_TERMS = "yend is a regressor already. Add other terms in it to yend and to q"
# These options of the control function classes have no place in the GS2SLS classes.
WITHOUT_CONTROL = {
    "z_lag": f"{_NO_CONTROL} to filter. Its first stage may be dependent as it is",
    "control_degree": f"{_NO_CONTROL}. Add powers of the instruments to q instead",
    "z_spline": _NO_Z_TERMS,
    "z_slopes": _NO_Z_TERMS,
}


def title(data: Data, method: str) -> str:
    """Return the title of Qu and Lee's model, or without z of the conventional one."""
    if data.z.k:
        return f"SPATIAL LAG WITH ENDOGENOUS WEIGHTS ({method})"
    return f"SPATIAL LAG{' AND ERROR' if data.error_lag else ''} ({method})"


class ControlModel(Model):
    """The four classes that correct for z with a control function."""

    _fit: ControlEstimate

    @property
    def z(self) -> Array:
        """The endogenous variables."""
        return self._data.z.values.copy()

    @property
    def name_z(self) -> list[str]:
        """Their names."""
        return list(self._data.z.names)

    def _class_checks(self) -> list[Check]:
        return [
            Check(
                self._guarded_heterogeneity_test,
                advice.lasting_heterogeneity,
                otherwise=advice.fragile_heterogeneity,
            ),
            Check(self.lambda_test, advice.error_lag, headline=True),
            Check(self.kappa_test, advice.z_lag, headline=True),
        ]

    def _guarded_heterogeneity_test(self) -> HypothesisTest:
        """Of a heterogeneity that the model's own test finds."""
        plain = getattr(self, "heterogeneity_test", None)
        can_refit = self.n < REFIT_UP_TO and self._fitted.is_stable
        if plain is None or not can_refit or not plain().pvalue < LEVEL:
            raise NotApplicableError("There is no heterogeneity to explain away.")
        return guarded_heterogeneity(self._data, self._fit)

    def kappa_test(self) -> dict[str, HypothesisTest]:
        """For each z, the Wald test of kappa = 0: that its residual is independent."""
        first = self.first_stage
        if first is None or first.kappa is None or first.kappa_std_err is None:
            raise NotApplicableError(
                "This model has no kappa. That needs a z, and m with z_lag=True."
            )
        df = first._df_with_kappa()
        return {
            name: zero_test(
                f"Dependence in {name} (Wald)",
                "kappa = 0",
                first.kappa[[j]],
                np.diag(first.kappa_std_err[[j]] ** 2),
                None if df is None else df[-1, j],
            )
            for j, name in enumerate(first.name_z)
        }

    def _likelihood_line(self) -> str:
        kind = self._data.covariance
        if self._fitted.allows_unequal_variances:
            return summary.paragraph(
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
        """What the control coefficients imply about the structural error v.

        Parameters
        ----------
        level : float
            Of the confidence interval.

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
                "these moments."
            )
        index = pd.Index(summary.moment_names(self._data, implied), name="variable")
        return coefficient_frame(
            implied.values, implied.std_err, index, level, self._fitted.least_df
        )


class ErrorModel(Model):
    """The two classes with a spatially dependent error."""

    def _store(self, fitted: Fitted) -> None:
        super()._store(fitted)
        self.name_m = fitted.specification.arguments["name_m"]

    @property
    def yend(self) -> Array:
        """The endogenous regressors."""
        return self._data.z.values.copy()

    @property
    def name_yend(self) -> list[str]:
        """Their names."""
        return list(self._data.z.names)

    @property
    def e_filtered(self) -> Array:
        """spreg's name for `xi`."""
        return self.xi

    def joint_test(self) -> HypothesisTest:
        """The Wald test of rho = lambda = 0, or of the one that the model has."""
        blocks = self._fit.blocks
        estimates = {"rho": self.rho, "lambda": self.lam}
        names = [name for name, value in estimates.items() if value is not None]
        if not names:
            raise NotApplicableError("This model has neither rho nor lambda.")
        null = " = ".join([*names, "0"])
        return block_test(
            f"Joint test of {null}", null, self._fit, blocks.rho, blocks.lam
        )

    def _class_checks(self) -> list[Check]:
        return [Check(self.joint_test, advice.joint, headline=True)]
