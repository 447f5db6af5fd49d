"""What both GS2SLS estimators share: 2SLS on data filtered by I - lambda M."""

from dataclasses import dataclass

import numpy as np

from ..._base.typing import Array
from ..._data.data import Columns, Data, join
from ..estimate import Blocks, Estimate, Instrumented, Stage
from ..iv import Instruments, OwnNoise, fit_iv, strengths
from ..psi import ConstantPsi
from ..z_equation import ZEquation


@dataclass(frozen=True, kw_only=True)
class GS2SLSEstimate(Estimate):
    """An estimate of this family. Its `iv.design` is the filtered one."""


@dataclass(frozen=True)
class Step:
    """2SLS on the data filtered by one lambda."""

    betas: Array
    influence: Array
    design: Columns
    u: Array
    lagged_u: Array

    def innovations(self, lam: float) -> Array:
        """e = (I - lambda M) u."""
        return self.u - lam * self.lagged_u


class System:
    """y = Z delta + u, u = lambda M u + e, with Z = [x, yend, Wy]."""

    def __init__(self, data: Data, lag: bool) -> None:
        self.data, self.lag, self.m = data, lag, data.m
        self.raw = join([data.regressors, data.wy]) if lag else data.regressors
        self.z, self.y = data.project(self.raw), data.within(data.y)
        self.blocks = Blocks(
            data.regressors.names, (), data.wy.names * lag, lam=data.error_lag
        )
        data.require_rows(self.z.k + 1)
        self.mz = np.asfortranarray(data.within(self.m.lag(self.raw.values)))
        self.my = data.within(self.m.lag(data.y))

    def filtered(self, lam: float) -> Columns:
        """(I - lambda M) Z."""
        return Columns(self.z.values - lam * self.mz, self.z.names)

    def at(self, betas: Array, influence: Array, design: Columns) -> Step:
        """The step with these coefficients."""
        u = self.y - self.z.values @ betas
        return Step(betas, influence, design, u, self.my - self.mz @ betas)

    def fit(self, q: Array, lam: float) -> Step:
        """2SLS on the filtered data, with the unfiltered instruments' basis q."""
        design = self.filtered(lam)
        return self.at(*fit_iv(design, self.y - lam * self.my, q), design)

    def with_error_lags(self, parts: list[Columns]) -> list[Columns]:
        """Add M times the instruments, unless lags of W already are that."""
        if not self.data.error_lag or (self.lag and self.m is self.data.w_iv):
            return parts
        return [*parts, *join(parts).lags(self.m, 1, "M")]

    def estimate(
        self, step: Step, lam: float, vm: Array, instruments: Instruments
    ) -> GS2SLSEstimate:
        """The estimate made of this step's coefficients and this lambda."""
        data, xi, stage = self.data, step.innovations(lam), None
        if data.z.k:
            equation = ZEquation(data.project(data.z), instruments)
            stage = Stage(equation, equation.table(data))
        endogenous = range(data.exogenous.k, self.z.k)
        strength = strengths(data, self.z, endogenous, instruments.basis, lag=self.lag)
        return GS2SLSEstimate(
            blocks=self.blocks,
            betas=np.append(step.betas, [lam] * data.error_lag),
            vm=vm,
            u=data.y - self.raw.values @ step.betas,
            xi=xi,
            psi_model=ConstantPsi() if self.lag else None,
            stage=stage,
            iv=Instrumented(
                instruments, self.filtered(lam).values, OwnNoise(xi), strength
            ),
        )


def joint_covariance(own: Array, shared: Array, variance: float) -> Array:
    """Of the coefficients and lambda, from its three blocks."""
    return np.block([[own, shared[:, None]], [shared[None, :], variance]])
