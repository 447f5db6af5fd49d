"""Warnings of an estimate on or past the edge of its stable range."""

import numpy as np

from .._base.notes import Note
from .._data.data import Data
from .._estimators.estimate import Estimate
from .._estimators.gs2sls.jin_lee import ManyIVEstimate
from .._estimators.process import persistence
from .._linalg.operator import Operator
from ..exceptions import StabilityWarning

# The share of the stable range from which an estimate counts as on its edge.
_EDGE = 0.999
_NOT_CLAMPED = (
    "It has not been clamped; the model may be misspecified or weakly identified."
)


def _edge(name: str, value: float, w: Operator) -> list[str]:
    if w.spectral_radius(value) < _EDGE:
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
    spillover = fit.spillover(data)
    if fit.psi_varies:
        texts = _edge("The largest psi", float(np.max(spillover.psi)), data.w)
        return texts + _edge("The smallest psi", float(np.min(spillover.psi)), data.w)
    if len(fit.theta) <= 1:
        return _edge("rho", fit.rho, data.w)
    if spillover.spectral_radius < _EDGE:
        return []
    values = ", ".join(f"{rho:.5g}" for rho in fit.theta)
    return [
        f"rho = ({values}) is on or past the edge of the stable region. {_NOT_CLAMPED}"
    ]


def _in_time(data: Data, fit: Estimate) -> list[str]:
    if data.past is None:
        return []
    share = persistence(data, fit)
    if share < 1:
        return []
    # For several matrices that share is only a bound.
    verb = "may not be" if data.further_w else "is not"
    return [
        f"The process {verb} stable over time: a shock can grow {share:.3f}-fold in a "
        "period. There are no long-run impacts, and the intervals may be wrong."
    ]


def _of_filters(data: Data, fit: Estimate) -> list[str]:
    texts = []
    if fit.stage is not None and fit.stage.table.kappa is not None:
        for name, kappa in zip(data.z.names, fit.stage.table.kappa, strict=True):
            texts += _edge(f"kappa of {name}", kappa, data.m)
    return texts + _edge("lambda", fit.lam, data.m)


def _of_preliminary_fit(data: Data, fit: Estimate) -> list[str]:
    if not (isinstance(fit, ManyIVEstimate) and fit.correction.any()):
        return []
    if data.w.spectral_radius(fit.first_rho) < _EDGE:
        return []
    return [
        f"The preliminary rho, {fit.first_rho:.4g}, is on or past the edge of the "
        "stable range, so the bias correction is unreliable."
    ]


def stability(data: Data, fit: Estimate) -> list[Note]:
    checks = (_in_space, _in_time, _of_filters, _of_preliminary_fit)
    return [(StabilityWarning, text) for check in checks for text in check(data, fit)]
