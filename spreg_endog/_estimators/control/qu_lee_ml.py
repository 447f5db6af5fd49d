"""This module is the quasi-maximum likelihood of Qu and Lee (2015), section 3.2.

    y = rho W y + X beta + (z - X2 Gamma) delta + xi                    (2.3)

likelihood/function.py has the function that is maximised, their equation (3.4). Without
a z it is the likelihood of the conventional spatial lag model. Without Wy, and with
lambda, it is that of the spatial error model.

Dense twin: `Model.loglik` in tests/dense/qu_lee.py.
"""

from ..._data.data import Data
from ..estimate import Estimate, NestedRefit
from ..likelihood.fit import estimate_from
from ..likelihood.function import NormalLikelihood
from ..likelihood.starts import peak_in_rho
from .control_terms import Control, z_equation
from .implied import with_implied


def quasi_ml(
    data: Data,
    degree: int,
    logdet: str,
    refit: NestedRefit | None = None,
    *,
    lag_y: bool = True,
) -> Estimate:
    """Return the joint estimate of the outcome and z equations.

    `degree` is that of the control polynomial. `logdet` is "auto", "exact" or "approx".
    Without `lag_y`, rho is held at zero and is not among the coefficients.
    """
    # Equation (2.1) by least squares starts Gamma. With q, the peak lies elsewhere.
    control = Control.of(data, degree)
    equation = z_equation(data, control) if data.z.k else None
    # Equation (3.4): the density of y given z, times that of z.
    likelihood = NormalLikelihood(data, data.regressors, equation, control, lag_y=lag_y)
    # Its peak, with the inverse Hessian or Theorem 3's sandwich as the variance.
    peak = peak_in_rho(likelihood, logdet, refit)
    names = data.wy.names if lag_y else ()
    return with_implied(data, estimate_from(likelihood, peak, names, logdet))


def plain_ml(data: Data, logdet: str, refit: NestedRefit | None = None) -> Estimate:
    """Return the estimate from the likelihood of y alone, with delta = 0."""
    likelihood = NormalLikelihood(data, data.regressors, None, Control())
    peak = peak_in_rho(likelihood, logdet, refit)
    return estimate_from(likelihood, peak, data.wy.names, logdet)
