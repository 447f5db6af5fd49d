"""This module computes the average impacts of spreg's fits, with standard errors.

A variable's effects are the matrix S^-1 (b_0 I + b_1 W + ...), where S = I - rho W and
b_s is the coefficient of its s-th spatial lag (LeSage and Pace 2009). These differ from
the impacts that spreg prints by default, whose direct impact is b_0.

spreg's fits do not keep W, but they keep their data. So a candidate for W is accepted
only if it reproduces the fitted values, through every spatial lag in the model.
"""

import re
from collections.abc import Iterable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._base.coefficients import coefficient_frame
from ..._base.typing import Array
from ..._fit.fitted import EDGE
from ..._impacts.shared import KINDS, central_differences, delta_method
from ..._linalg.operator import Operator
from .fit_record import ComparedFit, Term
from .spreg_fits import spreg_class


def _source(name: str, term: Term) -> tuple[str, int]:
    """Return the variable behind a coefficient, and the order of its spatial lag."""
    found = term is not Term.REGRESSOR and re.search(r"W(\d*)_(.+)", name)
    return (found[2], int(found[1] or 1)) if found else (name, 0)


def _is_fitted_with(w: Operator, model: Any, fit: ComparedFit) -> bool:
    """Tell whether lagging the model's own data by W gives its fitted values.

    A panel is stacked by period, and W may be that of one period.
    """
    if fit.n not in (w.n, w.n * fit.periods):
        return False
    # The IV classes keep every regressor in z. The likelihoods leave Wy out of x.
    regressors = sparse.csr_array(getattr(model, "z", model.x)).toarray()
    columns = dict(zip(fit.terms, regressors.T, strict=False)) | {fit.name_y: model.y}
    rest = np.ravel(model.predy)
    for name, term in fit.terms.items():
        if term is not Term.ERROR:
            variable, order = _source(name, term)
            values = columns[variable].reshape(-1, w.n).T
            for _ in range(order):
                values = w.lag(values)
            rest = rest - fit.coefficients.at[name, "estimate"] * values.T.ravel()
    if fit.effects:
        # spreg's classes differ in whether their fitted values hold the effects.
        rest = np.diff(np.diff(rest.reshape(model.t, -1), axis=0), axis=1)
    return np.allclose(rest, 0, atol=1e-7 * np.std(model.y))


def _multipliers(w: Operator | None, lags: int, rho: float) -> Array:
    """Return the direct, indirect and total multipliers of b_0 to b_lags, as 3 rows.

    The direct multiplier of b_s is the mean diagonal of S^-1 W^s, and the total one is
    its mean row sum. A model without any lag needs no W.
    """
    if w is None:
        return np.array([[1.0], [0.0], [1.0]])
    powers = w.powers(lags)
    direct = w.inverse_reader(powers, new_links=lags > 1)(rho)[1].mean(axis=0)
    # The first diagonal is that of G = W S^-1, and S^-1 = I + rho G.
    direct[0] = 1 + rho * direct[0]
    sums = np.column_stack([np.ones(w.n), *(power.sum(axis=1) for power in powers)])
    total = w.solver(rho).solve(sums).mean(axis=0)
    return np.array([direct, total - direct, total])


def spreg_impacts(
    model: Any, fit: ComparedFit, candidates: Iterable[Operator]
) -> dict[str, pd.DataFrame] | str:
    """Return a table of estimates for each kind of impact, or why there are none.

    `candidates` are the weights matrices with which the model may have been fitted.
    Standard errors come from the model's own covariance matrix, by the delta method.
    """
    name = spreg_class(model)
    if not re.search("OLS|TSLS|Error|KKP|Lag|Combo|Panel", name) or "Regimes" in name:
        return "they are not computed for this kind of spreg's models"
    terms = np.array(list(fit.terms.values()))
    sources = [_source(*each) for each in fit.terms.items()]
    variables, orders = map(np.array, zip(*sources, strict=True))
    betas = fit.coefficients["estimate"].to_numpy()
    is_rho = terms == Term.SPILLOVER
    no_variable = r"CONSTANT|time_\d+" if "period" in fit.effects else "CONSTANT"
    regressors = variables[terms == Term.REGRESSOR]
    if not np.isin(variables[terms == Term.LAG_OF_X], regressors).all():
        return "it has the spatial lag of a variable that is not a regressor"

    w = None
    steps = 1 + np.abs(betas)
    if orders.any():
        w = next((v for v in candidates if _is_fitted_with(v, model, fit)), None)
        if w is None:
            return (
                "spreg's fit does not keep its weights, and no weights in this "
                "comparison match it. Pass the fit's own weights to compare as w"
            )
        if not w.spectral_radius(betas @ is_rho) < EDGE:
            return "the estimate is not stable"
        # The impacts are linear in every other coefficient, so any step is exact.
        steps[is_rho] = 1e-4 * w.spectrum.room(betas @ is_rho)
    orders[is_rho] = 0
    multipliers = cache(partial(_multipliers, w, orders.max()))
    index = pd.Index([str(v) for v in regressors if not re.fullmatch(no_variable, v)])
    # Column i marks the coefficients of variable i.
    owned = variables[:, None] == index.to_numpy()

    def impacts(b: Array) -> Array:
        """Return the three impacts of each variable, at the coefficients b."""
        return (multipliers(b @ is_rho)[:, orders] * b) @ owned

    gradients = central_differences(lambda move: impacts(betas + move), steps)
    # The covariance matrix may lack the parameters of the error, which come last.
    size = min(len(model.vm), len(betas))
    errors = delta_method(gradients[..., :size], model.vm[:size, :size])
    df = model.n - model.k if hasattr(model, "t_stat") else None
    return {
        kind: coefficient_frame(values, std_err, index, 0.95, df)
        for kind, values, std_err in zip(KINDS, impacts(betas), errors, strict=True)
    }
