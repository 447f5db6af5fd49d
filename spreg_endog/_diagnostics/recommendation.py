"""This module warns of what a recommended fit should allow for, and does not."""

import numpy as np

from .._base.notes import Note
from .._covariance.kinds import ResidualSum
from .._fit.fitted import Fitted
from .._hypotheses.wald import zero_test
from ..exceptions import SpecificationWarning
from .record import WARNING_LEVEL, Diagnostic


def _shortfalls(fitted: Fitted) -> list[Note]:
    record = fitted.specification.recommendation
    texts = () if record is None else record.shortfalls
    return [(SpecificationWarning, text) for text in texts]


def _varying_slope(fitted: Fitted) -> list[Note]:
    """Warn where the slope of the control term varies with a unit's feedback.

    A likelihood's score for rho has the term sum of G_ii eps_i xi_i. Its mean is zero
    only if that slope does not vary with G_ii, and robust scores do not remove it. This
    tests the sum, with the centred diagonal of W^2 in place of G_ii.
    """
    data, fit = fitted.data, fitted.estimate
    is_recommended = fitted.specification.recommendation is not None
    if not (
        is_recommended and fitted.has_rho and fit.ml and fit.stage and fit.delta.size
    ):
        return []
    feedback = data.w.sparse.multiply(data.w.sparse.T).sum(axis=1)
    feedback -= feedback[data.in_use].mean()
    if np.abs(feedback).max() < 1e-9 * data.w.spectrum.bound**2:
        return []
    terms = fit.stage.table.u * (feedback * fit.xi)[:, None]
    vm = data.covariance_of([ResidualSum.of_contributions(terms)])
    pvalue = zero_test("", "", terms.sum(axis=0), vm).pvalue
    if not pvalue < WARNING_LEVEL:
        return []
    text = (
        "The relation between z and the error changes with a unit's links (p = "
        f"{pvalue:.1g}). The likelihood takes it to be the same for all, so rho may be "
        "biased. The recommended fit of GM_Endog_W does not need that assumption."
    )
    return [(SpecificationWarning, text)]


DIAGNOSTIC = Diagnostic(warnings=[_shortfalls, _varying_slope])
