"""The moments of the structural error v = eps delta + xi, from a fit's delta.

Qu and Lee (2015), section 2.3: cov(v, eps) = Sigma delta, and
sigma_v^2 = sigma_xi^2 + delta' Sigma delta. With a lambda, v is the filtered error.
"""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..._base.typing import Array
from ..._covariance.kinds import Source
from ..._data.data import Data
from ..._tables.coefficients import standard_errors
from .terms import ControlEstimate, Implied

Fit = TypeVar("Fit", bound=ControlEstimate)


def with_implied(
    data: Data,
    fit: Fit,
    kind: str = "cov",
    ranks: tuple[Array, Array] | None = None,
) -> Fit:
    """Add cov(v, eps), or for "corr" that over sigma_v, and sigma_v.

    Their standard errors are by the delta method. `ranks` holds each unit's effect,
    through the ranks, on the coefficients and on Sigma delta.
    """
    if fit.stage is None or len(fit.delta) != data.z.k or data.absorbed is not None:
        return fit
    eps, xi, delta, blocks = fit.stage.table.u, fit.xi, fit.delta, fit.blocks
    n, h = data.df(), data.z.k
    control, sig2 = eps.dot(delta), data.variance(xi)
    covariance = control @ eps / n
    sigma_v = np.sqrt(sig2 + covariance @ delta)

    # Each unit's part in the sample moments, and their slopes in the coefficients.
    own = np.empty((data.n, h + 1), order="F")
    own[:, :h] = (eps * control[:, None] - covariance) / n
    if ranks is not None:
        own[:, :h] += ranks[1]
    own[:, h] = own[:, :h].dot(delta) + (xi * xi - sig2) / n
    spatial = data.filter(fit.lam, fit.psi_jacobian(data.z.values) * data.wy.values)
    through = np.zeros((h + 1, len(fit.betas)))
    through[:h, blocks.controls] = data.variance(eps)
    through[h, blocks.controls] = 2 * covariance
    through[h, blocks.psi] = -2 * (xi @ spatial) / n
    if data.error_lag:
        through[h, blocks.lam] = -2 * (xi @ data.m.lag(fit.u)) / n
    total = through @ fit.vm @ through.T + data.spread([Source.whole(own)])
    if ranks is not None:
        shared = through @ (ranks[0].T @ own)
        total += shared + shared.T

    chain = np.eye(h + 1)
    chain[h, h] = 0.5 / sigma_v
    if kind == "corr":
        chain[:h] /= sigma_v
        chain[:h, h] = -0.5 * covariance / sigma_v**3
        covariance = covariance / sigma_v
    errors = standard_errors((chain @ total @ chain.T).diagonal())
    return replace(fit, implied=Implied(kind, np.append(covariance, sigma_v), errors))
