"""What the control-function classes share, and what the GS2SLS classes share."""

import pandas as pd

from .._base.typing import Array
from .._estimators.control.terms import ControlEstimate
from .._inference.wald import HypothesisTest, NotApplicableError, block_test
from .._report import summary
from .._tables.coefficients import coefficient_frame
from .base import Model
from .diagnostics import Test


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

    def _stages(self) -> str:
        text, first = "", self.first_stage
        if first is not None:
            names, values, errors = first._with_kappa()
            for j, name in enumerate(first.name_z if names else ()):
                title = f"FIRST STAGE: {name}"
                text += summary.coefficients(title, names, values[:, j], errors[:, j])
        if (implied := self._fit.implied) is not None:
            title = "STRUCTURAL ERROR" + ", FILTERED" * self._data.error_lag
            text += summary.coefficients(
                title, self._moment_names(), implied.values, implied.std_err
            )
        return text

    def _headline_tests(self) -> list[Test]:
        return [self.endogeneity_test, self.lambda_test, self.kappa_test]

    def _own_tests(self) -> list[Test]:
        return [self.lambda_test, self.kappa_test]

    def kappa_test(self) -> dict[str, HypothesisTest]:
        """For each z, the Wald test of kappa = 0: that its residual is independent."""
        first = self.first_stage
        if first is None or first.kappa is None or first.kappa_std_err is None:
            raise NotApplicableError(
                "This model has no kappa. Pass m, with z_lag=True."
            )
        statistics = (first.kappa / first.kappa_std_err) ** 2
        return {
            name: HypothesisTest(
                f"Dependence in {name} (Wald)", "kappa = 0", float(value), 1
            )
            for name, value in zip(first.name_z, statistics, strict=True)
        }

    def _caveat(self) -> str:
        data = self._data
        if self._fit.stage is None or data.z_in_x or data.q.k:
            return ""
        return summary.paragraph(
            "With no instrument for z, its control term works like z as a regressor. "
            "The spatial coefficient allows for both, but the endogeneity test cannot "
            "tell an endogenous z from one that affects y directly, and the other "
            "coefficients are effects only if it does not."
        )

    def _likelihood_line(self) -> str:
        errors = "QML sandwich" if self._data.covariance.robust else "observed Hessian"
        if self.logll is None:
            return "The fit solves the likelihood's score, corrected for the effects\n"
        of = "y and z jointly" if self._joint_with.size else "y given x and z"
        return f"Standard errors: {errors}. The likelihood is of {of}\n"

    def _moment_names(self) -> list[str]:
        assert self._fit.implied is not None
        return [f"{self._fit.implied.kind}_{name}" for name in self.name_z] + [
            "sigma_v"
        ]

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
        if (implied := self._fit.implied) is None:
            raise ValueError(
                "Only a fit with a linear control, and no z_lag or absorb, implies "
                "these moments."
            )
        index = pd.Index(self._moment_names(), name="variable")
        return coefficient_frame(implied.values, implied.std_err, index, level)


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
        names = ["rho"] * (self.rho is not None) + ["lambda"] * (self.lam is not None)
        if not names:
            raise NotApplicableError("This model has neither rho nor lambda.")
        null = " = ".join([*names, "0"])
        return block_test(
            f"Joint test of {null}", null, self._fit, blocks.rho, blocks.lam
        )

    def _own_tests(self) -> list[Test]:
        return [self.joint_test]

    _headline_tests = _own_tests
