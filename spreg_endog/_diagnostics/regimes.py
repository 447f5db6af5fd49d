"""This module tests whether the coefficients differ between regimes."""

import numpy as np

from .._fit.fitted import Fitted
from .._hypotheses.wald import HypothesisTest, NotApplicableError, zero_test
from .record import Check, Diagnostic


def chow_test(fitted: Fitted, variable: str | None = None) -> HypothesisTest:
    """Return the Wald test that the regimes share their coefficients.

    With a `variable`, only that one is tested, together with its spatial lags.
    """
    data, fit = fitted.data, fitted.estimate
    if data.regimes is None:
        raise NotApplicableError("This model has no regimes.")
    names, places = data.effects()
    if variable is not None:
        if variable not in names:
            raise ValueError(f"{variable!r} is not among the variables {list(names)}.")
        places = places[:, names.index(variable)]
    picked = np.eye(len(fit.betas))[places[places >= 0].reshape(data.n_regimes, -1)]
    contrasts = np.vstack(picked[1:] - picked[0])
    if not len(contrasts):
        raise NotApplicableError("No coefficient differs by regime.")
    null = f"the regimes share {'all coefficients' if variable is None else variable}"
    vm = contrasts @ fit.vm @ contrasts.T
    df = fit.df_of(contrasts)
    return zero_test("Regimes (Chow)", null, contrasts @ fit.betas, vm, df)


DIAGNOSTIC = Diagnostic([Check(chow_test)])
