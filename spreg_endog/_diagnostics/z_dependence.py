"""This module deals with spatial dependence in the residual of z.

The model allows for it by eps = kappa M eps + eta. Without that, the control terms miss
the part of the error that is related to the residuals of the neighbours.
"""

import numpy as np

from .._fit.fitted import Fitted
from .._hypotheses.wald import HypothesisTest, NotApplicableError
from .._inputs.weights.error_weights import links_of
from .._linalg.operator import Operator
from .record import Check, Diagnostic, Problem
from .residual_dependence import NO_DEPENDENCE, beyond_kappa, moran_of_z


def _exogenous_links(fitted: Fitted) -> Operator:
    """Return the links of W without its weights, which may be functions of z."""
    w = fitted.data.w_iv
    if not fitted.uninformative_links:
        links = links_of(w.sparse)
        same = np.array_equal(links.data, w.unscaled.sparse.data)
        return w if same else Operator(links, like=w).scaled(w.scale)
    if fitted.family.control:
        raise NotApplicableError(fitted.uninformative_links)
    return w


def first_stage_dependence_test(fitted: Fitted) -> dict[str, HypothesisTest]:
    """Test the residual of each z for spatial dependence beyond any kappa."""
    data, fit = fitted.data, fitted.estimate
    if fit.stage is None:
        raise NotApplicableError("This model has no first stage.")
    equation = fit.stage.equation
    if equation.kappa is None:
        null = NO_DEPENDENCE
        statistics = moran_of_z(data, equation, _exogenous_links(fitted))
    else:
        null = "none beyond kappa"
        statistics = [
            beyond_kappa(data, equation.basis.q, eps, kappa)
            for eps, kappa in zip(equation.eps.T, equation.kappa, strict=True)
        ]
    return {
        name: HypothesisTest(f"First-stage dependence: {name}", null, statistic, 1)
        for name, statistic in zip(data.z.names, statistics, strict=True)
    }


def _problem(fitted: Fitted) -> Problem | None:
    # Without a control term, only the first-stage F is affected.
    name = "spatial dependence in z" + " beyond kappa" * fitted.data.z_lag
    return Problem(name) if fitted.family.control else None


DIAGNOSTIC = Diagnostic(
    [Check(first_stage_dependence_test, _problem, is_essential=True)]
)
