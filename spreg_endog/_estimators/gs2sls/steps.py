"""This module has the step that both GS2SLS estimators share: filtered 2SLS."""

from dataclasses import dataclass, replace

import numpy as np

from ..._base.typing import Array
from ..._covariance.kinds import CovarianceEstimate
from ..._data.data import Columns, Data, join
from ..._linalg.operator import Operator
from ..estimate import Blocks, Estimate, IVDetails, Stage
from ..iv import Instruments, OwnNoise, Strength, fit_iv, strengths
from ..psi import ConstantPsi
from ..z_equation import ZEquation


@dataclass(frozen=True)
class GS2SLSStep:
    """This is an IV fit of the data filtered by one lambda."""

    betas: Array
    # This is the n by k matrix T. The coefficients have the error T'e.
    influence: Array
    # The filtered regressors, (I - lambda M) Z.
    design: Columns
    # The unfiltered residuals y - Z delta, and M times them.
    u: Array
    lagged_u: Array

    def innovations(self, lam: float) -> Array:
        """Return e = (I - lambda M) u."""
        return self.u - lam * self.lagged_u


class SARARModel:
    """This is the model y = Z delta + u, u = lambda M u + e, with Z = [x, yend, Wy].

    Without `lag`, Z has no Wy. `raw` is Z as given, n by k. Every other column is net
    of any fixed effects, which are removed after M has been applied.
    """

    def __init__(self, data: Data, lag: bool) -> None:
        self.data = data
        self.lag = lag
        self.raw = join([data.regressors, data.wy]) if lag else data.regressors
        data.require_rows(self.raw.k + 1)
        if lag:
            data.require_lag_to_differ()
        self.blocks = Blocks(
            data.regressors.names, (), data.wy.names if lag else (), lam=data.error_lag
        )
        self.y = data.within(data.y)
        self.z = data.project(self.raw)
        self.lagged_y = data.within(data.m.lag(data.y))
        self.lagged_z = np.asfortranarray(data.within(data.m.lag(self.raw.values)))

    def filtered(self, lam: float) -> Columns:
        """Return (I - lambda M) Z."""
        return Columns(self.z.values - lam * self.lagged_z, self.z.names)

    def at(self, betas: Array, influence: Array, design: Columns) -> GS2SLSStep:
        """Return the fit that has these coefficients, with its residuals."""
        u = self.y - self.z.values @ betas
        lagged_u = self.lagged_y - self.lagged_z @ betas
        return GS2SLSStep(betas, influence, design, u, lagged_u)

    def fit(self, basis: Array, lam: float) -> GS2SLSStep:
        """Fit the filtered data by 2SLS. `basis` spans the unfiltered instruments."""
        design = self.filtered(lam)
        betas, influence = fit_iv(design, self.y - lam * self.lagged_y, basis)
        return self.at(betas, influence, design)

    def with_error_lags(self, parts: list[Columns]) -> list[Columns]:
        """Add M times the instruments, unless the lags by W already are those."""
        data = self.data
        if not data.error_lag or (self.lag and data.m is data.w_iv):
            return parts
        return [*parts, *join(parts).lags(data.m, 1, "M")]

    def estimate(
        self,
        step: GS2SLSStep,
        lam: float,
        covariance: CovarianceEstimate,
        instruments: Instruments,
        e: Array,
    ) -> Estimate:
        """Assemble the estimate from this step's coefficients and this lambda.

        `e` holds the innovations behind `covariance`. They also weight Hansen's J.
        """
        data = self.data
        instrumented = IVDetails(
            instruments,
            self.filtered(lam).values,
            OwnNoise(e),
            self._strengths(instruments),
        )
        return Estimate(
            blocks=self.blocks,
            betas=np.append(step.betas, lam) if data.error_lag else step.betas,
            vm=covariance.vm,
            df=covariance.df,
            effective_clusters=covariance.effective_clusters,
            u=data.y - self.raw.values @ step.betas,
            xi=step.innovations(lam),
            psi_model=ConstantPsi() if self.lag else None,
            stage=self._first_stage(instruments),
            iv=instrumented,
        )

    def _first_stage(self, instruments: Instruments) -> Stage | None:
        """Regress yend on the instruments. The result is None if there is no yend."""
        data = self.data
        if not data.z.k:
            return None
        equation = ZEquation(data.project(data.scaled(data.z)), instruments)
        return Stage(equation, equation.table(data))

    def _strengths(self, instruments: Instruments) -> tuple[Strength, ...]:
        """Return the first-stage F of each endogenous column of Z."""
        data = self.data
        basis = instruments.basis
        lags_of_x = [
            replace(strength, is_lag=True)
            for j in np.flatnonzero(data.is_endogenous[: data.exogenous.k])
            for strength in strengths(data, self.z, range(j, j + 1), basis, lag=False)
        ]
        time_lags = range(self.z.k)[data.instrumented_lags]
        others = [*time_lags, *range(data.exogenous.k, self.z.k)]
        return (*lags_of_x, *strengths(data, self.z, others, basis, lag=self.lag))


def with_exogenous_w(data: Data, further_w_iv: tuple[Operator, ...]) -> Data:
    """Return data whose instruments are lagged by w_iv and these further matrices."""
    if not further_w_iv:
        return data
    names = tuple(f"Wiv{j}" for j in range(1, len(further_w_iv) + 2))
    return replace(data, w=data.w_iv, further_w=further_w_iv, w_names=names)


def x_lag_instruments(data: Data) -> list[Columns]:
    """Return instruments for the spatially lagged regressors, if W is endogenous.

    They are the same lags of x, taken by w_iv instead.
    """
    if data.w_iv is data.w:
        return []
    return data.lags(data.x.take(data.lagged), data.slx_lags)


def joint_covariance(of_delta: Array, between: Array, of_lambda: float) -> Array:
    """Assemble the covariance of (delta, lambda) from its three blocks."""
    return np.block([[of_delta, between[:, None]], [between[None, :], of_lambda]])
