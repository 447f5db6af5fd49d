"""This module has Hansen's (1982) two-step GMM, with Windmeijer's (2005) variance.

The moments are B'e, for the instruments' orthonormal basis B and the filtered error e.
Their covariance S is estimated from the residuals of 2SLS, under the model's `robust`
option.

Dense twin: `two_step_gmm` in tests/dense/sarar.py.
"""

import numpy as np

from ..._base.typing import Array
from ..._covariance.kinds import ResidualSum
from ..._data.data import Data
from ..._linalg.basis import combine, symmetric_inverse
from ..iv import fit_iv
from .steps import GS2SLSStep, SARARModel

# A moment has no variance when it has less than this share of the largest.
_SINGULAR = 1e-11


def two_step_gmm(
    system: SARARModel, basis: Array, first: GS2SLSStep, lam: float
) -> GS2SLSStep:
    """Return the GMM fit of the data filtered by `lam`, given their 2SLS fit `first`.

    S depends on the first step, so the second step's error is (T_2 + T_1 D')'e, where D
    is its derivative in the first. The sandwich of that matrix, at the first residuals,
    is Windmeijer's V_2 + D V_2 + V_2 D' + D V_1 D'.
    """
    data = system.data
    design = first.design
    if basis.shape[1] == design.k:
        # Exactly identified: every weight gives 2SLS.
        return first
    first_e = first.innovations(lam)
    covariance = _moment_covariance(data, basis, first_e)
    y = system.y - lam * system.lagged_y
    betas, influence = fit_iv(design, y, basis, covariance)

    moments = basis.T @ (y - design.values @ betas)
    weighted_moments = basis @ (symmetric_inverse(covariance) @ moments)
    slope = _slope_in_first_step(
        data, design.values, influence, weighted_moments, first_e
    )
    return system.at(betas, influence + combine(first.influence, slope.T), design)


def _moment_covariance(data: Data, basis: Array, e: Array) -> Array:
    """Return S, or raise an error that says why it has no inverse."""
    count = basis.shape[1]
    clusters = data.covariance.clusters
    if clusters:
        informative = (
            slice(None) if data.absorbed is None else ~data.absorbed.singletons
        )
        fewest = min(len(np.unique(way.codes[informative])) for way in clusters)
        if fewest <= count:
            raise ValueError(
                f"efficient=True needs more clusters than instruments, to weight them; "
                f"there are {fewest} clusters for {count} instruments, counting x. "
                "Use fewer (w_lags=1, lag_q=False, absorb in place of dummies), or "
                "efficient=False."
            )
    covariance = data.covariance_of([ResidualSum.single(basis, e)])
    values = np.linalg.eigvalsh(covariance)
    if values[0] < -_SINGULAR * abs(values[-1]):
        raise ValueError(
            "efficient=True cannot weight the instruments: some combination of their "
            "moments has a negative variance, as two-way clusters or a kernel that is "
            "not positive definite can give. Use one way of clustering, a triangular "
            "or Parzen kernel, fewer instruments, or efficient=False."
        )
    if values[0] <= _SINGULAR * values[-1]:
        raise ValueError(
            "efficient=True cannot weight the instruments: some combination of their "
            "moments has no variance, as when a dummy marks one row or one cluster. "
            "Use absorb in place of such dummies, or efficient=False."
        )
    return covariance


def _slope_in_first_step(
    data: Data, design: Array, influence: Array, weighted_moments: Array, e: Array
) -> Array:
    """Return Windmeijer's k by k matrix D.

    Column j is -T_2' (d Omega / d delta_j) B S^-1 B'e_2. Omega = K∘(ee') is the errors'
    covariance at the first step, where K weights the pairs of rows that may be
    correlated. The residuals e fall by column j of the design as delta_j rises.
    """
    k = design.shape[1]
    slope = np.empty((k, k))
    weights = np.column_stack([influence, weighted_moments])
    for j, column in enumerate(design.T):
        # Omega is quadratic in e, so a central difference of any size is exact.
        size = np.linalg.norm(e) / np.linalg.norm(column)
        above = data.covariance_of([ResidualSum.single(weights, e - size * column)])
        below = data.covariance_of([ResidualSum.single(weights, e + size * column)])
        slope[:, j] = -(above - below)[:k, k] / (2 * size)
    return slope
