"""This module finds the moments of the structural error v = eps delta + xi.

With Sigma the covariance of eps, Qu and Lee (2015), section 2.3, give

    cov(v, eps) = Sigma delta,    sigma_v^2 = sigma_xi^2 + delta' Sigma delta

If the model has a lambda, v is the filtered error.
"""

from dataclasses import replace

import numpy as np

from ..._base.coefficients import standard_errors
from ..._base.typing import Array
from ..._covariance.kinds import ResidualSum
from ..._data.data import Data
from ..estimate import Estimate, Implied


def with_implied(
    data: Data,
    fit: Estimate,
    kind: str = "cov",
    ranks: tuple[Array, Array] | None = None,
) -> Estimate:
    """Return the fit with cov(v, eps) and sigma_v, and their standard errors.

    With `kind` "corr", the covariances are divided by sigma_v. The standard errors are
    by the delta method. For the copula, `ranks` holds each unit's effect through the
    ranks on the coefficients (n by k) and on Sigma delta (n by h). The fit is returned
    unchanged if it has fixed effects, or any control but one linear term for each z.
    With observation weights, the moments are those of a row of the typical weight.
    """
    if fit.stage is None or len(fit.delta) != data.z.k or data.absorbed is not None:
        return fit
    if kind == "corr" and data.scale:
        # Normal scores have one variance and xi has not, so each row has its own.
        return fit
    eps = fit.stage.table.u
    n_z = data.z.k
    control = eps.dot(fit.delta)
    covariance = control @ eps / data.df()
    sigma_v = np.sqrt(data.variance(fit.xi) + covariance @ fit.delta)

    # Each unit's share of the sample moments Sigma delta and sigma_v^2.
    shares = np.empty((data.n, n_z + 1), order="F")
    shares[:, :n_z] = (eps * control[:, None] - covariance) / data.df()
    if ranks is not None:
        shares[:, :n_z] += ranks[1]
    of_xi = (fit.xi**2 - data.variance(fit.xi)) / data.df()
    shares[:, n_z] = shares[:, :n_z].dot(fit.delta) + of_xi
    slopes = _slopes(data, fit, eps, covariance)
    vm = slopes @ fit.vm @ slopes.T + data.covariance_of(
        [ResidualSum.of_contributions(shares)]
    )
    if ranks is not None:
        # The ranks move the coefficients and the moments together.
        both = np.hstack([ranks[0] @ slopes.T, shares])
        shared = data.covariance_of([ResidualSum.of_contributions(both)])[
            : n_z + 1, n_z + 1 :
        ]
        vm += shared + shared.T

    # From those moments to what is reported.
    chain = np.eye(n_z + 1)
    chain[n_z, n_z] = 0.5 / sigma_v
    if kind == "corr":
        chain[:n_z] /= sigma_v
        chain[:n_z, n_z] = -0.5 * covariance / sigma_v**3
        covariance = covariance / sigma_v
    errors = standard_errors((chain @ vm @ chain.T).diagonal())
    return replace(fit, implied=Implied(kind, np.append(covariance, sigma_v), errors))


def _slopes(data: Data, fit: Estimate, eps: Array, covariance: Array) -> Array:
    """Return the Jacobian of (Sigma delta, sigma_v^2) in the k coefficients."""
    blocks = fit.blocks
    spatial = data.filter(fit.lam, fit.spillover(data).slopes_of_y)
    slopes = np.zeros((data.z.k + 1, len(fit.betas)))
    slopes[:-1, blocks.controls] = data.variance(eps)
    slopes[-1, blocks.controls] = 2 * covariance
    # GMM leaves xi correlated with the regressors, even with the constant.
    regressors = data.filter(fit.lam, data.regressors.values)
    slopes[-1, blocks.regressors] = -2 * (fit.xi @ regressors) / data.df()
    slopes[-1, blocks.psi] = -2 * (fit.xi @ spatial) / data.df()
    if data.error_lag:
        slopes[-1, blocks.lam] = -2 * (fit.xi @ data.m.lag(fit.u)) / data.df()
    return slopes
