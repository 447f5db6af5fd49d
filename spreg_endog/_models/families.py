"""What the control-function classes share, and what the GS2SLS classes share."""

import inspect
from typing import Any

import numpy as np
import pandas as pd

from .._base.coefficients import coefficient_frame
from .._base.typing import Array
from .._diagnostics.curvature import guarded_heterogeneity
from .._estimators.control.control_terms import ControlEstimate
from .._estimators.control.lin_song import CopulaEstimate
from .._hypotheses.wald import HypothesisTest, NotApplicableError, block_test, zero_test
from .._linalg.operator import REFIT_UP_TO
from .._report import advice, summary
from .arguments import without_z
from .base import Model
from .diagnostics import LEVEL, Check


class ControlModel(Model):
    """The four classes that correct for z with a control function."""

    _z_role = "z"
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

    def _refit_call(
        self, changes: dict[str, Any]
    ) -> tuple[type[Model], dict[str, Any]]:
        kind, arguments = super()._refit_call(changes)
        if "m" in changes and not (self._data.error_lag or self._data.z_lag):
            # Flags that had no m to act on must not silence the new one.
            arguments |= {"error_lag": changes.get("error_lag", True)}
        if "z" not in changes:
            return kind, arguments
        arguments |= without_z(self._prepared)
        if not isinstance(self._fit, CopulaEstimate):
            return kind, arguments
        # Without z, the copula's third stage is the conventional model.
        is_ml = self._fit.ml is not None
        name = "ML_Endog_W" if is_ml else "GM_Endog_W"
        kind = next(k for k in ControlModel.__subclasses__() if k.__name__ == name)
        arguments |= {"method": "2siv", "w_lags": arguments.get("w_lags", 2)}
        accepted = inspect.signature(kind).parameters
        return kind, {k: v for k, v in arguments.items() if k in accepted}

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

    _z_role = "yend"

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
