"""This module warns of a fit that did not converge, or that is not stable.

A spatial coefficient is stable if its product with the weights has a spectral radius
below one. A process with time lags is stable if every shock dies out over time.
"""

import numpy as np

from .._base.notes import Note
from .._data.data import Data
from .._estimators.estimate import Estimate
from .._fit.fitted import EDGE, Fitted
from .._linalg.operator import Operator
from ..exceptions import ConvergenceWarning, StabilityWarning
from .record import Diagnostic

# With T periods, the process is near a unit root if T (1 - persistence) is below this.
_LEAST_TURNOVER = 1.0
# A search that fails at a higher persistence is taken to have met a unit root.
_NEARLY_ONE = 0.8
_NOT_CLAMPED = (
    "It has not been clamped; the model may be misspecified or weakly identified."
)


def _edge(name: str, value: float, w: Operator) -> list[str]:
    """Say so if a coefficient on the weights w is on or past the edge of its range."""
    if w.spectral_radius(value) < EDGE:
        return []
    edge = 1 / w.spectrum.end("LR" if value > 0 else "SR")
    if np.isnan(edge):
        return [
            f"{name} = {value:.5g} may be past the edge of the stable range, which "
            "could not be found for these weights."
        ]
    return [
        f"{name} = {value:.5g} is on or past the edge of the stable range, {edge:.5g}. "
        + _NOT_CLAMPED
    ]


def _in_space(data: Data, fit: Estimate) -> list[str]:
    """Check the coefficients on Wy."""
    spillover = fit.spillover(data)
    if fit.psi_varies:
        texts = _edge("The largest psi", float(np.max(spillover.psi)), data.w)
        return texts + _edge("The smallest psi", float(np.min(spillover.psi)), data.w)
    if len(fit.theta) <= 1:
        return _edge("rho", fit.rho, data.w)
    if spillover.spectral_radius < EDGE:
        return []
    values = ", ".join(f"{rho:.5g}" for rho in fit.theta)
    return [
        f"rho = ({values}) is on or past the edge of the stable region. {_NOT_CLAMPED}"
    ]


def _in_time(fitted: Fitted) -> list[str]:
    """Check that shocks die out, and soon enough for the length of the panel."""
    data, share = fitted.data, fitted.persistence
    if data.past is None:
        return []
    if not share < 1:
        # For several matrices that share is only a bound.
        verb = "may not be" if data.further_w else "is not"
        return [
            f"The process {verb} stable over time: a shock can grow {share:.3f}-fold "
            "in a period. There are no long-run impacts, and the intervals may be "
            "wrong."
        ]
    periods = len(data.past.periods)
    if not data.needs_predetermined or periods * (1 - share) >= _LEAST_TURNOVER:
        return []
    return [
        f"The process is near a unit root for so short a panel: {share:.3f} of a shock "
        f"can survive a period, and {periods} periods are fitted. The data then say "
        "little about where it settles, so do not rely on the intervals of the "
        "long-run impacts."
    ]


def _of_preliminary_fit(data: Data, fit: Estimate) -> list[str]:
    """Check the rho at which the many-instrument bias was estimated."""
    if not (fit.many_iv is not None and fit.many_iv.correction.any()):
        return []
    if data.w.spectral_radius(fit.many_iv.first_rho) < EDGE:
        return []
    return [
        f"The preliminary rho, {fit.many_iv.first_rho:.4g}, is on or past the edge of "
        "the stable range, so the bias correction is unreliable."
    ]


def _instability(fitted: Fitted) -> list[Note]:
    data, fit = fitted.data, fitted.estimate
    texts = _in_space(data, fit) + _in_time(fitted)
    for name, kappa in zip(data.z.names, fitted.kappa, strict=False):
        texts += _edge(f"kappa of {name}", kappa, data.m)
    texts += _edge("lambda", fit.lam, data.m) + _of_preliminary_fit(data, fit)
    return [(StabilityWarning, text) for text in texts]


def _no_convergence(fitted: Fitted) -> list[Note]:
    fit = fitted.estimate
    if fit.converged:
        return []
    text = (
        "The estimation did not converge, or stopped on a bound; do not rely on these "
        "numbers."
    )
    is_recentred = fit.ml is not None and fitted.data.needs_predetermined
    if is_recentred and fitted.persistence > _NEARLY_ONE:
        text += (
            " The recentred scores have no root: the data persist as much as a unit "
            "root would make them, or more, as trends and serially correlated errors "
            "do. The fit stopped where the scores are nearest to zero, and there its "
            "standard "
            "errors mean nothing. Fit the changes in y, x and z instead of their "
            "levels."
        )
    return [(ConvergenceWarning, text)]


DIAGNOSTIC = Diagnostic(warnings=[_instability, _no_convergence])
