"""Qu and Lee (2015), section 3.2: quasi-maximum likelihood.

    y = rho W y + X beta + (z - X2 Gamma) delta + xi                    (2.3)

likelihood.py has the function that is maximised, their equation (3.4).
Dense twin: `Model.loglik` in tests/dense/qu_lee.py.
"""

from ..._data.data import Data
from ..psi import ConstantPsi
from .dynamic import recentred_root
from .implied import with_implied
from .likelihood import Likelihood
from .search_rho import search_rho
from .terms import Control, ControlEstimate, z_equation


def quasi_ml(data: Data, degree: int, logdet: str) -> ControlEstimate:
    """The joint estimate of the outcome and z equations."""
    # Equation (2.1) by least squares starts Gamma. With q, the peak lies elsewhere.
    control = Control.of(data, degree)
    equation = z_equation(data, control)
    # Equation (3.4): the density of y given z, times that of z.
    likelihood = Likelihood(data, data.regressors, equation, control, logdet)
    # Its peak, with the inverse Hessian or Theorem 3's sandwich as the variance.
    return with_implied(data, fit_one_rho(likelihood))


def plain_ml(data: Data, logdet: str) -> ControlEstimate:
    """The likelihood of y alone, with delta = 0."""
    return fit_one_rho(Likelihood(data, data.regressors, None, Control(), logdet))


def fit_one_rho(likelihood: Likelihood) -> ControlEstimate:
    """Maximise a likelihood in which psi = rho for every unit."""
    data, peak, vm = likelihood.data, search_rho(likelihood), None
    if data.past is not None and data.absorbed is not None:
        peak, vm = recentred_root(likelihood, peak)
    return likelihood.estimate(ConstantPsi(), data.z.values, peak, data.wy.names, vm)
