"""This module is the optimal GMM estimator of Qu and Lee (2015), section 3.3.

The outcome and z equations are estimated jointly, from the moments

    g = (xi' P_1 xi, xi' P_2 xi, Q' xi, X2' eps)

P_1 and P_2 are W and W^2 less their mean diagonal, or less their whole diagonal under
unequal variances (footnote 5). Here Q holds the instruments of 2SIV. With a lambda, the
same forms in M and M^2 are added.

Clusters and kernels are not in the paper. With them, the forms lose every pair of rows
that may be correlated. The weight ignores that correlation, and the variance is a
sandwich.

Dense twin: `Model.gmm` in tests/dense/qu_lee.py.
"""

from dataclasses import replace

from ..._base.typing import Array
from ..._data.data import Data
from ..estimate import Estimate, GMMDetails
from ..solver import Point, maximise
from .equations import Residuals
from .gmm_moments import GMMMoments
from .implied import with_implied
from .qu_lee_iv import two_stage


def optimal_gmm(data: Data, degree: int, w_lags: int, lag_z: bool = True) -> Estimate:
    """Return the two-step estimate of Theorem 4.

    `degree` is that of the control polynomial. The instruments have `w_lags` lags.
    Without `lag_z`, they include no lags of z.
    """
    # Step 1: a consistent fit by 2SIV, and the moments' covariance Omega there.
    start = two_stage(data, degree, w_lags, lag_z)
    moments = GMMMoments(data, start)
    weight = moments.weight(start.xi, moments.initial())

    # Step 2: minimise g' Omega^-1 g.
    def objective(x: Array) -> Point[tuple[Array, Residuals]]:
        g, slopes, at = moments(x)
        weighted = weight @ g
        hessian = -slopes.T @ weight @ slopes
        return Point(x, -0.5 * g @ weighted, slopes.T @ weighted, hessian, (slopes, at))

    best, converged = maximise(objective, moments.initial(), 1e-7, max_iter=300)

    # With independent rows the variance is (D' Omega^-1 D)^-1, for g's slopes D.
    slopes, at = best.details
    fit = replace(moments.estimate(best.x, slopes, at, weight), converged=converged)
    j = -2 * best.value
    if not data.covariance.independent:
        j = moments.correlated_j(best.x, weight)
    gmm = GMMDetails(start=start, j=j, j_df=len(slopes) - len(best.x))
    return with_implied(data, replace(fit, gmm=gmm))
