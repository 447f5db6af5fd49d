"""This module is the copula estimator of Lin and Song (2023), section 3.

    y = rho W y + X beta + U gamma + xi,    z* = X* Gamma + U           (19), (22)

A star marks normal scores. The control U comes from the ranks of z and x, so no
instrument for z is needed.

Dense twin: `fit` in tests/dense/lin_song.py.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._base.typing import Array
from ..._covariance.kinds import ResidualSum
from ..._data.data import Columns, Data, join
from ..._linalg.basis import orthonormal
from ..estimate import Estimate, Stage
from ..likelihood.fit import estimate_from
from ..likelihood.function import NormalLikelihood
from ..likelihood.starts import peak_in_rho
from ..z_equation import ZEquation
from .control_terms import Control, ControlNoise
from .filtered_iv import fit_controlled, lagged_instruments, own_terms
from .implied import with_implied
from .qu_lee_iv import forms_for
from .ranks import Copula


def three_stage(
    data: Data,
    inside: Array,
    method: str,
    w_lags: int,
    lag_z: bool,
    corrected: bool,
    logdet: str,
) -> Estimate:
    """Return the three-stage estimate, with "iv" or "ml" as the last stage's `method`.

    `inside` picks the columns of x that enter the copula. With `corrected`, the
    standard errors include the sampling error of the ranks. Without `lag_z`, the
    instruments include no lags of z or of U.
    """
    data.require_rows(data.regressors.k + data.z.k + 1)
    data.require_variation(data.z)
    # Stages 1 and 2: normal scores of z and x, and the residual U of their regression.
    copula = Copula(data, inside)
    forms = forms_for(data) if method == "iv" or data.z_lag else None
    if forms is not None and data.z_lag:
        copula.equation = copula.equation.with_gm_kappa(data, forms)
    equation = copula.equation
    control = Control.of(data)
    controls = control.columns(equation)
    stage = Stage(equation, copula.table(data) if corrected else equation.table(data))

    if method == "iv":
        # Stage 3, section 3.3.2: IV, with lags of X and U as instruments for Wy.
        u = controls.take(slice(data.z.k))
        lagged = join([data.split(data.z), data.z_columns, u]) if data.z_in_x else u
        to_lag = join([lagged, data.wz]) if lag_z else data.excluded
        instruments = lagged_instruments(data, to_lag, w_lags)
        if not lag_z:
            instruments += own_terms(data, stage, control)
        noise = partial(_RankNoise, copula) if corrected else ControlNoise
        fit, influence = fit_controlled(data, stage, control, instruments, forms, noise)
    else:
        # Stage 3, section 3.3.1: the likelihood of y, with U as a known regressor.
        del forms
        regressors = join([data.regressors, controls])
        likelihood = NormalLikelihood(data, regressors, None, Control(0))
        peak = peak_in_rho(likelihood, logdet)
        fit = estimate_from(likelihood, peak, data.wy.names, logdet)
        fit = replace(fit, control=control)
        influence = _influence(data, fit, controls)

    # Not in the paper: the variance that the first two stages add.
    ranks = None
    if corrected:
        shares = copula.influence(control.carried(equation.eps, fit.delta, influence))
        ranks = (shares, copula.covariance_influence(fit.delta[: data.z.k]))
        if method == "ml":
            fit = replace(
                fit,
                vm=fit.vm + data.covariance_of([ResidualSum.of_contributions(shares)]),
            )
    copula.identification = _identification(data, controls)
    return with_implied(data, replace(fit, stage=stage, copula=copula), "corr", ranks)


@dataclass(frozen=True)
class _RankNoise:
    """This is the `Noise` of equation (22): xi + (true U - estimated U) gamma."""

    copula: Copula
    xi: Array
    equation: ZEquation
    control: Control
    delta: Array

    def __call__(self, t: Array) -> list[ResidualSum]:
        shares = self.copula.influence(
            self.control.carried(self.equation.eps, self.delta, t)
        )
        return [ResidualSum.single(t, self.xi), ResidualSum.of_contributions(shares)]


def _influence(data: Data, fit: Estimate, controls: Columns) -> Array:
    """Return T (n by k). A change in xi moves the ML estimate by T' times it."""
    assert fit.ml is not None
    if fit.ml.robust is not None:
        return fit.ml.robust.influence
    x, wy = (data.filter(fit.lam, part.values) for part in (data.regressors, data.wy))
    lagged = [data.m.lag(fit.u)] if data.error_lag else []
    slopes = data.within(np.column_stack([x, controls.values, wy, *lagged]))
    return slopes @ (fit.ml.hessian_vm / data.variance(fit.xi))


def _identification(data: Data, controls: Columns) -> Array:
    """Return for each regressor z the degrees of freedom times its unexplained share.

    The share is that of z's variation, given the other regressors, which the control
    terms do not explain. It is near zero if z is normal, and z's coefficient is then
    not identified.
    """
    out = []
    every_z = data.scaled(data.z)
    for j, z in enumerate(data.within(every_z.values).T if data.z_in_x else ()):
        others = join([data.exogenous, every_z.take(np.arange(data.z.k) != j)])
        before = orthonormal(data.within(others.values)).residual(z)
        after = orthonormal(data.within(join([others, controls]).values)).residual(z)
        out.append(data.df() * (after @ after) / (before @ before))
    return np.array(out)
